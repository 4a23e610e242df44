"""Measures one config on one recording. All configs get the same known voice in the same places."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from echocanceller.config.loading import load_config
from echocanceller.config.settings import Config
from echocanceller.engine.dsp.decibels import ratio_db
from echocanceller.engine.stats import TalkState
from echocanceller.offline.alignment import AlignedPair
from echocanceller.offline.batch import Tick
from echocanceller.offline.compare.score import ENOUGH_ECHO_DB, KnownVoice, score
from echocanceller.offline.findings import Findings
from echocanceller.offline.replay import canceller_for
from echocanceller.offline.steps import STEP_S, Blocks, Step, cancel_blocks
from echocanceller.simulation.speech import load_speech

# A trial runs over the recording twice: as it is, and with the known voice.
PASSES = 2
# The filter has converged once it removes this much.
CONVERGED_DB = 10.0
# With less of the far end alone there is no room for both echo and the known voice.
_MIN_FAR_ALONE_S = 1.0
# The length of the known voice's speech. It then repeats.
_SPEECH_S = 30

UNSCORED_REASON = "it has no echo, or the far end hardly talks alone"


@dataclass(frozen=True)
class Survey:
    """A recording, or a part of one, and who talks in each of its steps as the default canceller hears it."""

    aligned: AlignedPair
    far_active: np.ndarray
    far_alone: np.ndarray
    mic_energy: np.ndarray
    has_echo: bool
    notes: list[str]
    warnings: list[str]
    first_step: int = 0
    speech_from_s: float = 0.0
    """Where in its speech the known voice begins."""

    @property
    def name(self) -> str:
        return self.aligned.pair.name

    @property
    def can_be_scored(self) -> bool:
        return self.has_echo and self.far_alone.sum() * STEP_S >= _MIN_FAR_ALONE_S

    @property
    def duration_s(self) -> float:
        return len(self.far_alone) * STEP_S

    def part(self, start: int, stop: int | None = None) -> "Survey":
        """The steps from `start` to before `stop`."""
        return replace(
            self,
            far_active=self.far_active[start:stop],
            far_alone=self.far_alone[start:stop],
            mic_energy=self.mic_energy[start:stop],
            first_step=self.first_step + start,
        )

    def known_voice(self) -> KnownVoice:
        rate = self.aligned.sample_rate
        echo_dbfs = ratio_db(self.mic_energy[self.far_alone].mean(), STEP_S * rate)
        speech = np.roll(_known_speech(rate), -round(self.speech_from_s * rate))
        return KnownVoice(speech, rate, self.far_alone, echo_dbfs)

    def cancel(self, config: Config, voice: KnownVoice | None = None) -> Iterator[Step]:
        last_step = self.first_step + len(self.far_alone)
        blocks: Blocks = itertools.islice(self.aligned.blocks(STEP_S), self.first_step, last_step)
        return cancel_blocks(
            canceller_for(self.aligned, config), voice.laid_over(blocks) if voice else blocks
        )


@dataclass(frozen=True)
class Trial:
    erle_db: float | None
    """The canceller's own figure, or None where `replay` says "not measured". Likewise the next two."""
    filter_erle_db: float | None
    mic_to_output_db: float | None
    median_filter_erle_db: float | None
    """Of the running figure. In a short recording `filter_erle_db` tells mostly of the learning."""
    voice_db: float
    converge_s: float | None
    """Seconds of far-end sound until the filter alone first removes CONVERGED_DB. None if it never does."""
    cpu_percent: float
    filter_curve_db: np.ndarray
    """The filter's running ERLE after each step, or NaN where it was not measured."""
    far_alone_db: float
    """The microphone over the output in the survey's steps of the far end alone."""
    counts_erle: bool
    """If not, `far_alone_db` counts as the echo removed. `mic_to_output_db` would reward removing a voice."""

    @property
    def uncapped_echo_db(self) -> float:
        return (self.erle_db if self.counts_erle else self.far_alone_db) or 0.0

    @property
    def echo_db(self) -> float:
        return min(self.uncapped_echo_db, ENOUGH_ECHO_DB)

    @property
    def score(self) -> float:
        return score(self.echo_db, self.voice_db)


def on_equal_terms(trials: Sequence[Trial]) -> list[Trial]:
    """Trials on one recording are scored by the same meter: ERLE only if all of them have it."""
    counts_erle = all(trial.erle_db is not None for trial in trials)
    return [replace(trial, counts_erle=counts_erle) for trial in trials]


def survey(aligned: AlignedPair, config: Config, tick: Tick, max_far_alone_s: float = math.inf) -> Survey:
    """Of `config` only the delay settings count, so that the default canceller can find the echo."""
    aligned = aligned.on_one_channel()  # How the other channels would hear the known voice is not known.
    canceller = canceller_for(aligned, load_config(None, {"delay": config.delay.model_dump()}))
    states, energies, findings, far_alone_s = [], [], Findings(aligned), 0.0
    for step in cancel_blocks(canceller, aligned.blocks(STEP_S)):
        states.append(step.stats.talk_state)
        energies.append(_energy(step.mic))
        findings.add(step.stats, np.fmax.reduce(np.abs(step.mic)))
        tick(aligned.fraction_done(step.end_s))
        far_alone_s += STEP_S * (step.stats.talk_state is TalkState.FAR)
        if far_alone_s > max_far_alone_s:
            break
    far, both, near = (
        np.array([s is state for s in states]) for state in (TalkState.FAR, TalkState.BOTH, TalkState.NEAR)
    )
    # A voice is noticed a moment after it starts.
    voice_follows = np.append((both | near)[1:], False)
    has_echo = aligned.match is not None or step.stats.delay_ms is not None
    notes, warnings = aligned.notes + findings.notes, aligned.warnings + findings.warnings
    return Survey(aligned, far | both, far & ~voice_follows, np.array(energies), has_echo, notes, warnings)


def run_trial(survey: Survey, config: Config, tick: Tick) -> Trial:
    # A voice that was lifted on purpose would count as harmed.
    config = load_config(config, {"gain_control.enabled": False})
    voice = survey.known_voice()
    for index, step in enumerate(survey.cancel(config, voice)):
        voice.listen(index, step.out)
        tick(step.end_s / survey.duration_s / PASSES)
    running_db, out_energy = [], []
    for step in survey.cancel(config):
        stats = step.stats
        running_db.append(stats.filter_erle_db if stats.erle_is_current else None)
        out_energy.append(_energy(step.out))
        tick((1 + step.end_s / survey.duration_s) / PASSES)
    curve_db = np.array(running_db, np.float32)
    measured_db, converged = curve_db[np.isfinite(curve_db)], np.flatnonzero(curve_db >= CONVERGED_DB)
    return Trial(
        erle_db=stats.mean_erle_db,
        filter_erle_db=stats.mean_filter_erle_db,
        mic_to_output_db=stats.mic_to_output_db,
        median_filter_erle_db=float(np.median(measured_db)) if len(measured_db) else None,
        voice_db=voice.voice_db,
        converge_s=float(survey.far_active[: converged[0] + 1].sum() * STEP_S) if len(converged) else None,
        cpu_percent=100 * step.load,
        filter_curve_db=curve_db,
        far_alone_db=ratio_db(survey.mic_energy @ survey.far_alone, out_energy @ survey.far_alone),
        counts_erle=stats.mean_erle_db is not None,
    )


@functools.lru_cache(maxsize=4)
def _known_speech(sample_rate: int) -> np.ndarray:
    return load_speech("near", sample_rate, _SPEECH_S)


def _energy(samples: np.ndarray) -> float:
    return float(np.sum(np.square(samples, dtype=np.float64), where=np.isfinite(samples)))
