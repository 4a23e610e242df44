"""Chooses the one problem to report."""

from echocanceller.engine.dsp.sample_history import SampleHistory
from echocanceller.engine.health.states import Health
from echocanceller.engine.problems import problem as problems
from echocanceller.engine.problems.input_checks import CHECK_S, MicChecks, ReferenceChecks
from echocanceller.engine.problems.problem import Problem
from echocanceller.engine.problems.second_microphone import LeakTest, SecondMicrophoneTest
from echocanceller.engine.slips.aligner import Aligner, LateReference, Misalignment, WrongRate
from echocanceller.engine.slips.engine_status import EngineStatus
from echocanceller.engine.slips.reference_store import ReferenceStore


def _as_problem(misalignment: Misalignment | None) -> Problem | None:
    if isinstance(misalignment, WrongRate):
        return problems.wrong_rate(*misalignment)
    if isinstance(misalignment, LateReference):
        return problems.reference_late(*misalignment)
    return problems.delay_too_long(*misalignment) if misalignment else None


class ProblemDetector:
    def __init__(self, store: ReferenceStore, mic: SampleHistory) -> None:
        self._store, self._mic, self._leak = store, mic, LeakTest(mic.sample_rate)
        self._mic_checks, self._reference_checks = MicChecks(), ReferenceChecks(store)
        self._second_microphone = SecondMicrophoneTest(store, mic)

    def check(self, engine: EngineStatus, aligner: Aligner) -> Problem | None:
        """Call after each `CHECK_S` of microphone."""
        mic, reference = self._mic_checks, self._reference_checks
        count = round(CHECK_S * self._mic.sample_rate)
        heard = self._mic.read(self._mic.end - count, count)
        self._leak.update(heard, self._store.read(self._store.position - count, count))
        mic.update(heard, is_playing=engine.far_silent_s < CHECK_S)
        reference.update(mic.has_sound, engine.health)
        self._second_microphone.update(engine)
        # The first that holds is reported, so each stands before the symptoms that it can cause.
        in_order = (
            (problems.MIC_SCALE, mic.is_out_of_scale),
            (problems.REFERENCE_SCALE, reference.is_out_of_scale),
            (problems.MIC_SILENT, mic.is_silent),
            (problems.REFERENCE_NOT_A_NUMBER, reference.is_not_a_number),
            (problems.REFERENCE_UNDECODED, reference.is_undecoded),
            (_as_problem(aligner.misalignment), aligner.misalignment is not None),
            (problems.QUEUE_GROWS, reference.queue_grows and not aligner.is_in_step),
            (problems.NO_REFERENCE, reference.is_missing),
            (problems.REFERENCE_IS_MIC, self._second_microphone.is_detected),
            (problems.MIC_LEAKS_INTO_REFERENCE, self._leak.is_detected),
            (problems.MIC_CLIPS, mic.clips),
            (_as_problem(aligner.suspected_lateness) or problems.UNKNOWN, engine.health == Health.LEAKING),
        )
        return next((problem for problem, holds in in_order if holds), None)
