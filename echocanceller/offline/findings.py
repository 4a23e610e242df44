"""What was wrong during a replay: the canceller's typed problems, and those that only a whole run shows."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from echocanceller.engine.problems.problem import Problem, ProblemCause
from echocanceller.engine.stats import ChannelUse, Stats, describe_channels
from echocanceller.offline.alignment import SHIFTED_DELAY_S, AlignedPair
from echocanceller.offline.tracks.roles import one_microphone_error
from echocanceller.offline.tracks.source import ArrayTrack

# -80 dBFS: under the noise of any working microphone.
SILENT_PEAK = 1e-4
# A reference with less sound than this, about a syllable, counts as silent.
MIN_FAR_S = 0.2
# A shorter recording is too short to judge.
MIN_JUDGED_S = 2.0
# A smaller fraction of clipped samples is only single peaks, which do the filter no harm.
CLIPPED_FRACTION = 1e-3

# The canceller's own advice is for a program that is still running.
_WORDING = {
    ProblemCause.MIC_SILENT: "The microphone is silent. Was it muted, or are the inputs swapped?",
    ProblemCause.NO_REFERENCE: "The reference is silent, so there is no echo to cancel",
    ProblemCause.MIC_CLIPS: "The microphone clips, which distorts the echo beyond what a filter can learn",
    ProblemCause.REFERENCE_LATE: "The reference comes after its echo. Give --offset {offset_s:.2f}",
    ProblemCause.DELAY_TOO_LONG: "The echo comes too long after the reference. Give --offset {offset_s:.2f}",
    ProblemCause.WRONG_RATE: (
        "The reference's echo comes as if it were at {rate_hz} Hz. Without --offset and delay.fixed_ms, "
        "replay corrects a wrong rate"
    ),
    ProblemCause.WRONG_SCALE: (
        "A track's samples are far beyond full scale. Export it again, with floats from -1 to 1"
    ),
    ProblemCause.BAD_REFERENCE: (
        "The reference is not sound: it holds NaN, or noise at full scale, as when a header names the wrong "
        "encoding or byte order. Listen to it, and export it again"
    ),
    ProblemCause.REFERENCE_IS_MIC: (
        "The reference seems to be a second microphone, or a copy of this one, so the talker is removed with "
        "the echo. Give what the loudspeaker played, or remove only the noise with --no-reference"
    ),
    ProblemCause.UNKNOWN: (
        "Echo remains, and the cause is unknown. Check that the reference is exactly what was played, and "
        "that no effect, such as a compressor or a noise gate, was applied to either track"
    ),
}
_FALLS_SILENT = "The microphone falls silent for a while. Was it muted, or is a noise gate on?"
_NO_ECHO = (
    "No echo of the reference is in the microphone, as with headphones. If there should be one, the files "
    "are unrelated or more than 30 s apart; --offset gives the distance"
)


@dataclass(frozen=True)
class ProblemPeriod:
    """From a problem's first appearance to its last."""

    problem: Problem
    from_s: float
    to_s: float

    def as_summary(self) -> dict[str, Any]:
        return {**asdict(self.problem), "from_s": self.from_s, "to_s": self.to_s}


class Findings:
    """Call `add` after every step, so that a problem which comes and goes is not missed."""

    def __init__(self, aligned: AlignedPair) -> None:
        self._aligned = aligned
        self._seen: dict[ProblemCause, ProblemPeriod] = {}
        self._has_sounded = self._is_sounding = False
        self._stats: Stats

    def add(self, stats: Stats, mic_peak: float) -> None:
        self._stats, self._is_sounding = stats, mic_peak >= SILENT_PEAK
        self._has_sounded |= self._is_sounding
        if (problem := stats.problem) and not self._is_explained(problem.cause):
            pair = self._aligned.pair
            # A hardware loopback is as close to its echo as a second microphone is to the first.
            cues = self._aligned.timing.cues
            may_be_one_microphone = pair.is_guess and not (cues and cues.is_unlike_a_second_microphone)
            if problem.cause is ProblemCause.REFERENCE_IS_MIC and may_be_one_microphone:
                raise one_microphone_error(pair.mic, pair.reference)
            earlier = self._seen.get(problem.cause)
            problem = self._for_files(problem)
            self._seen[problem.cause] = ProblemPeriod(
                problem, earlier.from_s if earlier else stats.time_s, stats.time_s
            )

    def _is_explained(self, cause: ProblemCause) -> bool:
        """What looks wrong to the canceller, but not to one who has the whole recording."""
        aligned = self._aligned
        if cause is ProblemCause.MIC_SILENT:  # It is a lead-in, or has just ended.
            return self._is_sounding or not self._has_sounded
        if cause is ProblemCause.REFERENCE_LATE:
            return aligned.timing.sent_back_s is not None
        if cause is ProblemCause.REFERENCE_IS_MIC:
            return aligned.is_second_microphone
        if cause is ProblemCause.MIC_CLIPS:  # It only matters to the filter.
            return not aligned.pair.has_reference
        if cause is ProblemCause.NO_REFERENCE:  # It is not wanted, or the far end only speaks later.
            return (
                not aligned.pair.has_reference or aligned.ignores_reference or aligned.timing.echo is not None
            )
        return False

    @property
    def spells(self) -> list[ProblemPeriod]:
        """One for each cause, in the order of their appearance."""
        whole_run = {
            cause: ProblemPeriod(Problem(cause, _WORDING[cause]), 0.0, self._stats.time_s)
            for cause in self._causes_of_whole_run()
        }
        return sorted((self._seen | whole_run).values(), key=lambda spell: spell.from_s)

    @property
    def problem(self) -> Problem | None:
        """The one that lasted longest."""
        longest = max(self.spells, key=lambda spell: spell.to_s - spell.from_s, default=None)
        return longest.problem if longest else None

    @property
    def warnings(self) -> list[str]:
        warnings = []
        if self._stats.time_s < MIN_JUDGED_S:
            warnings.append(
                f"The recording is under {MIN_JUDGED_S:.0f} s long, too short to learn much of the echo"
            )
        for spell in self.spells:
            when = f", seen from {spell.from_s:.0f} to {spell.to_s:.0f} s" if spell.from_s else ""
            warnings.append(f"{spell.problem.message} ({spell.problem.cause}{when})")
        return warnings

    @property
    def notes(self) -> list[str]:
        """No echo at all is a state, and no problem."""
        stats, timing = self._stats, self._aligned.timing
        has_no_echo = timing.echo is None and stats.delay_ms is None and stats.time_s >= MIN_JUDGED_S
        has_no_echo &= self._aligned.pair.has_reference
        has_no_echo &= timing.sent_back_s is None and not self.spells
        return self.channel_notes + ([_NO_ECHO] if has_no_echo else [])

    @property
    def channel_notes(self) -> list[str]:
        """Of the microphone's channels that were faulty at the end, by their numbers in the file."""
        uses = [microphone.use for microphone in self._stats.microphones]
        if not {ChannelUse.DEAD, ChannelUse.NOISY, ChannelUse.FAINT} & set(uses):
            return []
        numbers = (self._aligned.mic_columns.argmax(axis=0) + 1).tolist()
        return [f"The microphone has {describe_channels(uses, numbers)}"]

    def _for_files(self, problem: Problem) -> Problem:
        if isinstance(self._aligned.pair.mic, ArrayTrack):  # The wording for files names options.
            return problem
        # The canceller sees the reference resampled to its own rate.
        to_file_rate = self._aligned.reference.rate_hz / self._aligned.sample_rate
        rate_hz = problem.rate_hz and round(problem.rate_hz * to_file_rate)
        offset_s = self._aligned.offset_s + (problem.delay_ms or 0) / 1000 - SHIFTED_DELAY_S
        if (
            wording := _FALLS_SILENT
            if problem.cause is ProblemCause.MIC_SILENT
            else _WORDING.get(problem.cause)
        ):
            message = wording.format(offset_s=offset_s, rate_hz=rate_hz)
            return replace(problem, message=message, rate_hz=rate_hz)
        return problem

    def _causes_of_whole_run(self) -> list[ProblemCause]:
        """The canceller waits for more evidence than a short recording gives."""
        stats, causes = self._stats, []
        if not self._has_sounded:
            causes.append(ProblemCause.MIC_SILENT)
        elif stats.time_s >= MIN_JUDGED_S and stats.far_active_s < MIN_FAR_S:
            causes.append(ProblemCause.NO_REFERENCE)
        if stats.clipped_samples > CLIPPED_FRACTION * stats.time_s * self._aligned.sample_rate:
            causes.append(ProblemCause.MIC_CLIPS)
        return [
            cause for cause in causes if cause is ProblemCause.MIC_SILENT or not self._is_explained(cause)
        ]
