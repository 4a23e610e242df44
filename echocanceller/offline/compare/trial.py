"""Measures one config on one pair. All configs get the same probe voice in the same places."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from echocanceller.config.loading import load_config
from echocanceller.config.settings import Config
from echocanceller.engine.dsp.decibels import ratio_db
from echocanceller.engine.stats import TalkState
from echocanceller.offline.alignment import AlignedPair
from echocanceller.offline.batch import Tick
from echocanceller.offline.compare.score import ProbeVoice, score
from echocanceller.offline.findings import Findings
from echocanceller.offline.replay import canceller_for
from echocanceller.offline.steps import BULK_STEP_S, STEP_S, Blocks, cancel_blocks
from echocanceller.simulation.speech import load_speech

MIN_FAR_ALONE_S = 1.0
CONVERGED_DB = 10.0
PROBE_S = 30
PASSES = 2


@dataclass(frozen=True)
class Survey:
    """Who talks in each step of a pair, as the default canceller hears it."""

    aligned: AlignedPair
    far_active: np.ndarray
    far_alone: np.ndarray
    mic_energy: np.ndarray
    has_echo: bool
    notes: list[str]
    warnings: list[str]

    @property
    def can_be_scored(self) -> bool:
        return self.has_echo and self.far_alone.sum() * STEP_S >= MIN_FAR_ALONE_S


@dataclass(frozen=True)
class Trial:
    score: float
    erle_db: float
    """The canceller's own figure, as `replay` reports it. Likewise the next two."""
    filter_erle_db: float
    mic_to_output_db: float
    median_filter_erle_db: float
    """Of the running figure. In a short recording `filter_erle_db` tells mostly of the learning."""
    voice_db: float
    converge_s: float | None
    """Seconds of far-end sound until the filter alone first removes CONVERGED_DB. None if it never does."""
    cpu_percent: float
    erle_curve_db: np.ndarray
    """The running ERLE after each step, or NaN where it was not measured."""
    filter_curve_db: np.ndarray


def survey(aligned: AlignedPair, config: Config, tick: Tick) -> Survey:
    """Of `config` only the delay settings count, so that the judge can find the echo."""
    judge = canceller_for(aligned, load_config(None, {"delay": config.delay.model_dump()}))
    states, energies, findings = [], [], Findings(aligned)
    for step in cancel_blocks(judge, aligned.blocks(STEP_S)):
        states.append(step.stats.talk_state)
        energies.append(_energy(step.mic))
        findings.add(step.stats, np.fmax.reduce(np.abs(step.mic)))
        tick(aligned.share_done(step.end_s))
    far, both, near = (
        np.array([s is state for s in states]) for state in (TalkState.FAR, TalkState.BOTH, TalkState.NEAR)
    )
    # A voice is noticed a moment after it starts.
    voice_follows = np.append((both | near)[1:], False)
    has_echo = aligned.match is not None or step.stats.delay_ms is not None
    notes, warnings = aligned.notes + findings.notes, aligned.warnings + findings.warnings
    return Survey(aligned, far | both, far & ~voice_follows, np.array(energies), has_echo, notes, warnings)


def run_trial(survey: Survey, config: Config, tick: Tick) -> Trial:
    """Two passes: the recording as it is, and with the probe voice."""
    aligned, running_db = survey.aligned, []
    for step in cancel_blocks(canceller_for(aligned, config), aligned.blocks(STEP_S)):
        stats = step.stats
        running_db.append((stats.erle_db, stats.filter_erle_db) if stats.erle_is_current else (None, None))
        tick(aligned.share_done(step.end_s) / PASSES)
    erle_curve_db, filter_curve_db = np.array(running_db, np.float32).T
    measured_db = filter_curve_db[np.isfinite(filter_curve_db)]
    converged = np.flatnonzero(filter_curve_db >= CONVERGED_DB)
    voice_db = _voice_db(survey, config, lambda share: tick((1 + share) / PASSES))
    # A config that finds no echo has no ERLE. It is credited with what it took off the microphone.
    plain_db = stats.mic_to_output_db or 0.0
    erle_db = plain_db if stats.mean_erle_db is None else stats.mean_erle_db
    return Trial(
        score=score(erle_db, voice_db),
        erle_db=erle_db,
        filter_erle_db=stats.mean_filter_erle_db or 0.0,
        mic_to_output_db=plain_db,
        median_filter_erle_db=float(np.median(measured_db)) if len(measured_db) else 0.0,
        voice_db=voice_db,
        converge_s=float(survey.far_active[: converged[0] + 1].sum() * STEP_S) if len(converged) else None,
        cpu_percent=100 * step.load,
        erle_curve_db=erle_curve_db,
        filter_curve_db=filter_curve_db,
    )


def _voice_db(survey: Survey, config: Config, tick: Tick) -> float:
    aligned, rate = survey.aligned, survey.aligned.sample_rate
    echo_dbfs = ratio_db(survey.mic_energy[survey.far_alone].mean(), STEP_S * rate)
    probe = ProbeVoice(_probe_speech(rate), rate, survey.far_alone, echo_dbfs)
    blocks, step_frames, index = probe.laid_over(aligned.blocks(STEP_S)), round(STEP_S * rate), 0
    for step in cancel_blocks(canceller_for(aligned, config), _in_bulk(blocks)):
        for start in range(0, len(step.out), step_frames):
            probe.listen(index, step.out[start : start + step_frames])
            index += 1
        tick(aligned.share_done(step.end_s))
    return probe.voice_db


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
