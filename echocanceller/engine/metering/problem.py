"""Why the echo is not being removed, and what to do about it."""

import math
from dataclasses import dataclass
from enum import StrEnum


class ProblemCause(StrEnum):
    NO_REFERENCE = "no-reference"
    REFERENCE_LATE = "reference-late"
    WRONG_RATE = "wrong-rate"
    DELAY_TOO_LONG = "delay-too-long"
    MIC_SILENT = "mic-silent"
    MIC_CLIPS = "mic-clips"
    QUEUE_GROWS = "queue-grows"
    FRAMEWORK_UNSUPPORTED = "framework-unsupported"


@dataclass(frozen=True)
class Problem:
    cause: ProblemCause
    message: str
    """What is wrong and what to do, for a person. The wording may change; `cause` will not."""
    delay_ms: float | None = None
    """From the reference to its echo, for DELAY_TOO_LONG and (negative) for REFERENCE_LATE."""
    rate_hz: int | None = None
    """The reference's true sample rate, for WRONG_RATE."""

    def __str__(self) -> str:
        return self.message


NO_REFERENCE = Problem(
    ProblemCause.NO_REFERENCE,
    "No reference is arriving. If the loudspeakers are playing, hand the canceller all that they play.",
)
MIC_SILENT = Problem(
    ProblemCause.MIC_SILENT,
    "The microphone is silent. Check its mute switch, its volume and the permission to use it.",
)
MIC_CLIPS = Problem(
    ProblemCause.MIC_CLIPS,
    "The microphone is clipping. Turn down the speakers or the microphone.",
)
QUEUE_GROWS = Problem(
    ProblemCause.QUEUE_GROWS,
    "The reference's queue only grows. Pass the microphone to process() all the time, queue only what is "
    "played, and check the reference's rate and channels.",
)
_LONGEST_SETTING_MS = 5000


def reference_late(lateness_ms: float) -> Problem:
    return Problem(
        ProblemCause.REFERENCE_LATE,
        f"The reference comes {lateness_ms:.0f} ms after its echo. Hand it over before it is played, or "
        "delay the microphone. (Harmless if it is the microphone's own sound, sent back.)",
        delay_ms=-lateness_ms,
    )


def wrong_rate(true_hz: int, declared_hz: int) -> Problem:
    return Problem(
        ProblemCause.WRONG_RATE,
        f"The reference is at {true_hz} Hz, and not {declared_hz}. Resample it, or pass "
        f"reference_rate={true_hz}.",
        rate_hz=true_hz,
    )


def delay_too_long(delay_ms: float, max_ms: float) -> Problem:
    enough_ms = min(100 * math.ceil(delay_ms / 100 + 1), _LONGEST_SETTING_MS)
    advice = (
        f"Set delay.max_ms to {enough_ms}" if delay_ms < enough_ms else "Delay the reference by that much"
    )
    return Problem(
        ProblemCause.DELAY_TOO_LONG,
        f"The echo comes {delay_ms:.0f} ms after the reference, later than delay.max_ms ({max_ms:g}). "
        f"{advice}.",
        delay_ms=delay_ms,
    )
