"""Reads a `Stats`, and the spectra for a display, out of a canceller's state."""

import math
from statistics import fmean
from typing import NamedTuple

import numpy as np

from echocanceller.engine.array.state import COPY, FIRST, IN_USE, NOT_CHOSEN
from echocanceller.engine.dsp.decibels import power_db
from echocanceller.engine.linear.selected import SUBBAND_HINF
from echocanceller.engine.linear.tail import reverberation_time_s
from echocanceller.engine.metering import erle
from echocanceller.engine.metering.meters import MIC, OUT, REFERENCE, RESIDUAL_ECHO
from echocanceller.engine.state import State
from echocanceller.engine.stats import ChannelUse, Microphone, Stats, TalkState, Tone
from echocanceller.jit.lanes import LANES

_TALK_STATES = (TalkState.SILENCE, TalkState.FAR, TalkState.NEAR, TalkState.BOTH)
_CHANNEL_USES = tuple(ChannelUse)
# About 500 Hz to 3.7 kHz, where speech teaches the filter well.
_PATH_BLOCKS = slice(1, 7)


def _echo_path_db(state: State) -> tuple[float, ...]:
    """The power gain of each hop's worth of taps, from the filter whose estimate is subtracted."""
    selected, channels = state.selected, state.subband.channels
    if selected.kind >= 0:
        weights, hop = selected.time_domain.foreground, len(selected.time_domain.mic)
        powers = np.add.reduceat(np.square(weights, dtype=np.float64), np.arange(0, len(weights), hop))
    elif selected.kind == SUBBAND_HINF:
        main = state.subband.main
        planar = main.weights[_PATH_BLOCKS, : main.rows.max()]
        by_tap = planar.reshape(len(planar), -1, channels * 2 * LANES)
        powers = np.einsum("btl,btl->t", by_tap, by_tap) / (len(planar) * channels * LANES)
    else:
        bands = selected.subband_nlms.weights[:, _PATH_BLOCKS.start * LANES : _PATH_BLOCKS.stop * LANES]
        powers = np.square(np.abs(bands), dtype=np.float64).reshape(len(bands) // channels, -1).mean(axis=1)
    return tuple(map(power_db, powers.tolist()))


def _tones(state: State) -> tuple[Tone, ...]:
    stage, hz_per_radian = state.line_canceller, state.framing.sample_rate / (2 * math.pi)
    found = sorted(zip(stage.notches.tones["angle"].tolist(), stage.watch["level"].tolist(), strict=True))
    return tuple(Tone(angle * hz_per_radian, power_db(level)) for angle, level in found if angle > 0)


def _microphones(state: State) -> tuple[Microphone, ...]:
    array, lead = state.array, state.array.selection.now["lead"][0]
    if array.now["is_awake"][0]:
        uses = array.selection.channels["use"].tolist()
    elif len(array.mics):
        # Before the first sound, equal channels are only silent.
        uses = [COPY if array.now["has_sounded"][0] else IN_USE] * len(array.input)
    else:
        uses = [NOT_CHOSEN if array.combine == FIRST else IN_USE] * len(array.input)
    uses[lead] = IN_USE  # If all are faulty, one is used all the same.
    return tuple(Microphone(_CHANNEL_USES[use], bool(index == lead)) for index, use in enumerate(uses))


def take_snapshot(state: State) -> Stats:
    """Short rows are summed in Python: in a call, each of NumPy's functions first has to be fetched."""
    meters, samples_per_ms = state.meters, state.framing.sample_rate / 1000
    counts, talk, far, placement = (
        part.now[0] for part in (meters, state.double_talk, state.far, state.placement)
    )
    has_delay = state.health.now[0]["found"] and placement["placed"]
    levels_dbfs = [power_db(fmean(powers)) for powers in meters.powers.T.tolist()]
    sums, is_measurable = meters.erle, erle.is_measurable(meters.erle)

    def erle_db(counted: np.ndarray, signal: int) -> float | None:
        return erle.ratio_db(counted, signal) if is_measurable else None

    path_db = _echo_path_db(state)
    return Stats(
        time_s=float(state.hops.now[0]["samples"] / state.framing.sample_rate),
        reference_dbfs=levels_dbfs[REFERENCE],
        mic_dbfs=levels_dbfs[MIC],
        out_dbfs=levels_dbfs[OUT],
        residual_echo_dbfs=levels_dbfs[RESIDUAL_ECHO],
        erle_db=erle_db(sums.recent, erle.OUT),
        filter_erle_db=erle_db(sums.recent, erle.ERROR),
        mean_erle_db=erle_db(sums.overall, erle.OUT),
        mean_filter_erle_db=erle_db(sums.overall, erle.ERROR),
        erle_is_current=is_measurable and bool(sums.now[0]["frames_since_counted"] < erle.CURRENT_FRAMES),
        mic_to_output_db=erle.ratio_db(sums.playing, erle.OUT),
        talk_state=_TALK_STATES[int(talk["far"]) + 2 * int(talk["near"])],
        near_probability=float(talk["near_probability"]),
        adaptation=fmean(meters.step_fractions.tolist()),
        far_active_s=float(counts["far_active_s"]),
        delay_ms=float((far["delay"] + placement["lead"]) / samples_per_ms) if has_delay else None,
        drift_ppm=float(far["drift"] * 1e6),
        delay_jumps=int(state.placement.jumps.now["count"][0]),
        clipped_samples=int(counts["clipped_samples"]),
        recoveries=int(counts["recoveries"]),
        echo_path_db=path_db,
        echo_path_start_ms=float(far["delay"] / samples_per_ms),
        echo_path_step_ms=state.framing.hop_s * 1000,
        tones=_tones(state),
        microphones=_microphones(state),
        health=state.health_state,
        tail_ms=len(path_db) * state.framing.hop_s * 1000,
        reverberation_time_s=reverberation_time_s(state.subband.tail, state.framing.hop_s)
        if has_delay
        else None,
    )


class Spectra(NamedTuple):
    """One frame. The powers of a spectrum's bins add up to its mean square."""

    bin_hz: float
    mic: np.ndarray
    out: np.ndarray


def take_spectra(state: State) -> Spectra:
    """Copies of the last frame's, which the state holds anyway, up to the Nyquist frequency."""
    sample_rate, window = state.framing.sample_rate, state.framing.window
    return Spectra(sample_rate / window, state.mic[: window // 2].copy(), state.out[: window // 2].copy())
