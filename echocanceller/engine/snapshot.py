"""Reads a `Stats` out of a canceller's state."""

import math

import numpy as np

from echocanceller.engine.dsp.decibels import power_db, powers_db
from echocanceller.engine.linear.selected import SUBBAND_HINF
from echocanceller.engine.metering import erle
from echocanceller.engine.metering.meters import MIC, OUT, REFERENCE, RESIDUAL_ECHO
from echocanceller.engine.metering.stats import Stats, TalkState, Tone
from echocanceller.engine.state import State

_TALK_STATES = (TalkState.SILENCE, TalkState.FAR, TalkState.NEAR, TalkState.BOTH)
# About 270 Hz to 3.5 kHz, where speech teaches the filter well.
_PATH_BINS = slice(8, 104)


def _echo_path_db(state: State) -> tuple[float, ...]:
    """The power gain of each hop's worth of taps, from the filter whose estimate is subtracted."""
    selected = state.selected
    taps = len(state.subband.saved_weights) // state.subband.channels
    if selected.kind >= 0:
        weights, hop = selected.time_domain.weights, len(selected.time_domain.mic)
        powers = np.add.reduceat(np.square(weights, dtype=np.float64), np.arange(0, len(weights), hop))
    else:
        member = state.subband.main if selected.kind == SUBBAND_HINF else selected.subband_nlms
        powers = (
            np.square(np.abs(member.weights[:, _PATH_BINS]), dtype=np.float64).reshape(taps, -1).mean(axis=1)
        )
    return tuple(powers_db(powers).tolist())


def _tones(state: State) -> tuple[Tone, ...]:
    stage, hz_per_radian = state.line_canceller, state.framing.sample_rate / (2 * math.pi)
    found = sorted(zip(stage.notches.tones["angle"].tolist(), stage.watch["level"].tolist(), strict=True))
    return tuple(Tone(angle * hz_per_radian, power_db(level)) for angle, level in found if angle > 0)


def take_snapshot(state: State) -> Stats:
    meters, samples_per_ms = state.meters, state.framing.sample_rate / 1000
    counts, talk, far, placement = (
        part.now[0] for part in (meters, state.double_talk, state.far, state.placement)
    )
    has_delay = state.health.now[0]["found"] and placement["placed"]
    levels_dbfs = powers_db(meters.powers.mean(axis=0)).tolist()
    sums, echo_seen = meters.erle, bool(meters.erle.now[0]["echo_seen"])

    def erle_db(counted: np.ndarray, signal: int) -> float | None:
        return erle.ratio_db(counted, signal) if echo_seen else None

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
        erle_is_current=echo_seen and bool(sums.now[0]["frames_since_counted"] < erle.CURRENT_FRAMES),
        mic_to_output_db=erle.ratio_db(sums.playing, erle.OUT),
        talk_state=_TALK_STATES[int(talk["far"]) + 2 * int(talk["near"])],
        near_probability=float(talk["near_probability"]),
        far_active_s=float(counts["far_active_s"]),
        delay_ms=float((far["delay"] + placement["lead"]) / samples_per_ms) if has_delay else None,
        drift_ppm=float(far["drift"] * 1e6),
        delay_jumps=int(placement["jumps"]),
        clipped_samples=int(counts["clipped_samples"]),
        recoveries=int(counts["recoveries"]),
        echo_path_db=_echo_path_db(state),
        echo_path_start_ms=float(far["delay"] / samples_per_ms),
        echo_path_step_ms=state.framing.hop_s * 1000,
        tones=_tones(state),
        health=state.health_state,
    )
