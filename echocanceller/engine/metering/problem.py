"""Why the echo is not being removed, and what to do about it."""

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
