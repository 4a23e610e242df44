"""Measures one config on one pair. All configs are judged over the same stretches of it."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from echocanceller.config.loading import load_config
from echocanceller.config.settings import Config
from echocanceller.engine.dsp.decibels import ratio_db
from echocanceller.engine.metering.stats import TalkState
from echocanceller.offline.alignment import AlignedPair
from echocanceller.offline.batch import Tick
from echocanceller.offline.replay import canceller_for, diagnose
from echocanceller.offline.score import ProbeVoice, score
from echocanceller.offline.steps import BULK_STEP_S, STEP_S, Blocks, cancel_blocks
from echocanceller.simulation.speech import load_speech

MIN_FAR_ALONE_S = 1.0
CONVERGED_DB = 10.0
CURVE_WINDOW_S = 0.5
PROBE_S = 30
PASSES = 3


@dataclass(frozen=True)
class Survey:
    """Who talks in each step of a pair, as the default canceller hears it."""

    aligned: AlignedPair
    far_active: np.ndarray
    far_alone: np.ndarray
    mic_energy: np.ndarray
    has_echo: bool
    warnings: list[str]

    @property
    def can_be_scored(self) -> bool:
        return self.has_echo and self.far_alone.sum() * STEP_S >= MIN_FAR_ALONE_S


@dataclass(frozen=True)
class Trial:
    score: float
    erle_db: float
    """The mean of the curve. A ratio of total energies would tell only of the first, unlearned second."""
    filter_erle_db: float
    voice_db: float
    converge_s: float | None
    """Seconds of far-end sound until the filter alone first removes CONVERGED_DB. None if it never does."""
    cpu_percent: float
    erle_curve_db: np.ndarray
    """A value for each step where the far end talks alone."""
    filter_curve_db: np.ndarray


def survey(aligned: AlignedPair, config: Config, tick: Tick) -> Survey:
    """Of `config` only the delay settings count, so that the judge can find the echo."""
    judge = canceller_for(aligned, load_config(None, {"delay": config.delay.model_dump()}))
    states, energies, mic_peak = [], [], 0.0
    for step in cancel_blocks(judge, aligned.blocks(STEP_S)):
        states.append(step.stats.talk_state)
        energies.append(_energy(step.mic))
        mic_peak = max(mic_peak, np.fmax.reduce(np.abs(step.mic)))
        tick(aligned.share_done(step.end_s))
    far, both, near = (
        np.array([s is state for s in states]) for state in (TalkState.FAR, TalkState.BOTH, TalkState.NEAR)
    )
    # A voice is noticed a moment after it starts.
    voice_follows = np.append((both | near)[1:], False)
    has_echo = aligned.match is not None or step.stats.delay_ms is not None
    warnings = aligned.warnings + diagnose(aligned, step.stats, mic_peak)
    return Survey(aligned, far | both, far & ~voice_follows, np.array(energies), has_echo, warnings)


def run_trial(survey: Survey, config: Config, tick: Tick) -> Trial:
    """Three passes: as it is, without the suppressor, and with the probe voice."""
    aligned, far_alone = survey.aligned, survey.far_alone

    step_frames, loads = round(STEP_S * aligned.sample_rate), [0.0] * PASSES

    def one_pass(number: int, settings: Config, blocks: Blocks) -> Iterator[np.ndarray]:
        """The output for each block."""
        for step in cancel_blocks(canceller_for(aligned, settings), _in_bulk(blocks)):
            tick((number + aligned.share_done(step.end_s)) / PASSES)
            loads[number] = step.load
            yield from (step.out[at : at + step_frames] for at in range(0, len(step.out), step_frames))

    energies = [
        np.fromiter(map(_energy, one_pass(number, settings, aligned.blocks(STEP_S))), float)[far_alone]
        for number, settings in enumerate((config, load_config(config, {"suppressor.enabled": False})))
    ]
    mic, (out, filtered) = survey.mic_energy[far_alone], energies

    echo_dbfs = ratio_db(mic.mean(), STEP_S * aligned.sample_rate)
    probe = ProbeVoice(_probe_speech(aligned.sample_rate), aligned.sample_rate, far_alone, echo_dbfs)
    for index, out_block in enumerate(one_pass(2, config, probe.laid_over(aligned.blocks(STEP_S)))):
        probe.listen(index, out_block)

    erle_curve_db, filter_curve_db = _curve_db(mic, out), _curve_db(mic, filtered)
    converged = np.flatnonzero(far_alone)[filter_curve_db >= CONVERGED_DB]
    return Trial(
        score=score(erle_curve_db, probe.voice_db),
        erle_db=float(erle_curve_db.mean()),
        filter_erle_db=float(filter_curve_db.mean()),
        voice_db=probe.voice_db,
        converge_s=float(survey.far_active[: converged[0] + 1].sum() * STEP_S) if len(converged) else None,
        cpu_percent=float(100 * loads[0]),
        erle_curve_db=erle_curve_db,
        filter_curve_db=filter_curve_db,
    )


def _in_bulk(blocks: Blocks) -> Blocks:
    rest = iter(blocks)
    while several := list(itertools.islice(rest, round(BULK_STEP_S / STEP_S))):
        mics, references = zip(*several, strict=True)
        yield np.concatenate(mics), np.concatenate(references)


@functools.lru_cache(maxsize=4)
def _probe_speech(sample_rate: int) -> np.ndarray:
    return load_speech("near", sample_rate, PROBE_S)


def _energy(samples: np.ndarray) -> float:
    return float(np.sum(np.square(samples, dtype=np.float64), where=np.isfinite(samples)))


def _curve_db(mic_energy: np.ndarray, out_energy: np.ndarray) -> np.ndarray:
    window = np.ones(round(CURVE_WINDOW_S / STEP_S))
    mic, out = (np.convolve(energy, window)[: len(energy)] + 1e-12 for energy in (mic_energy, out_energy))
    return (10 * np.log10(mic / out)).astype(np.float32)
