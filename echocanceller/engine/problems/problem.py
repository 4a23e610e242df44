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
    CANCELLER_FAILED = "canceller-failed"
    WRONG_SCALE = "wrong-scale"
    BAD_REFERENCE = "bad-reference"
    REFERENCE_IS_MIC = "reference-is-mic"
    DEVICE_LOST = "device-lost"
    UNKNOWN = "unknown"
    BAD_CAPTURE_TIME = "bad-capture-time"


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
    "The microphone is clipping. Turn down the speakers, or the microphone's own gain.",
)
QUEUE_GROWS = Problem(
    ProblemCause.QUEUE_GROWS,
    "The reference's queue only grows. Pass the microphone to process() all the time, queue only what is "
    "played, and check the reference's rate and channels.",
)
_SCALE_ADVICE = (
    "samples are far beyond full scale. Floats must run from -1 to 1: divide by 32768 if they were int16, or "
    "by 2**31 if they were int32."
)
MIC_SCALE = Problem(ProblemCause.WRONG_SCALE, f"The microphone's {_SCALE_ADVICE}")
REFERENCE_SCALE = Problem(ProblemCause.WRONG_SCALE, f"The reference's {_SCALE_ADVICE}")
REFERENCE_NOT_A_NUMBER = Problem(
    ProblemCause.BAD_REFERENCE,
    "The reference holds NaN or infinite samples. Check what computes it, and the type that its bytes are "
    "read as.",
)
REFERENCE_UNDECODED = Problem(
    ProblemCause.BAD_REFERENCE,
    "The reference is noise at full scale, as wrongly decoded sound is. Bytes must be 16-bit little-endian "
    "PCM: decode mu-law, A-law, MP3 or Opus first, and check the sample size and the byte order.",
)
REFERENCE_IS_MIC = Problem(
    ProblemCause.REFERENCE_IS_MIC,
    "The reference seems to be a microphone, or a copy of this one, so the talker is being removed. It must "
    "be the signal that is sent to the loudspeakers.",
)
MIC_LEAKS_INTO_REFERENCE = Problem(
    ProblemCause.REFERENCE_IS_MIC,
    "The microphone leaks into the reference, so the talker is being removed. Switch off direct monitoring "
    "and sidetone, or take the reference before the sound card.",
)
BAD_CAPTURE_TIME = Problem(
    ProblemCause.BAD_CAPTURE_TIME,
    "at_s does not keep pace with the microphone, and is being ignored. It must be the capture time of each "
    "chunk's first sample, in seconds.",
)
UNKNOWN = Problem(
    ProblemCause.UNKNOWN,
    "The echo is not being removed, and the cause is unknown. Check that the reference is exactly what is "
    "played: at its stated rate, without gaps or padding, and not resampled chunk by chunk. Then switch off "
    "any sound effects of the speakers and the microphone.",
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
