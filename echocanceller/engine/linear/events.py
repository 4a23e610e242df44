"""What the delay estimator asks of the reference and the adaptive filters, at the end of a frame."""

from typing import NamedTuple

# SAVE copies the weights to a backup. RESTORE goes back to that backup, and RELEARN starts from zero.
# JUMP goes back to the backup too, but keeps the covariance: the main filter has not learned since the echo
# moved.
UNCHANGED, SAVE, RESTORE, RELEARN, JUMP = range(5)


class Event(NamedTuple):
    kind: int
    delay: float
    """For all but SAVE: the delay to read the reference at, in samples."""
    shift_taps: int
    """For RESTORE: how many frames earlier in the filter the echo path lies at that delay."""
