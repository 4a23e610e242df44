"""What the linear stage is told by the delay estimator, and what it hands on to the later stages."""

from typing import NamedTuple

from echocanceller.jit.kernel import Spectrum

# The kinds of `Event`.
UNCHANGED = 0  # Nothing to do.
SAVE = 1  # Copy the weights to a backup.
RESTORE = 2  # Go back to the backup, with a small covariance.
RELEARN = 3  # Start from zero weights.


class Event(NamedTuple):
    """What the reference and the adaptive filters are to do at the end of a frame."""

    kind: int
    delay: float
    """For all but SAVE: the delay to read the reference at, in samples."""
    shift_taps: int
    """For RESTORE: how many frames earlier in the filter the echo path lies at that delay."""


class FilterOutput(NamedTuple):
    """One frame's spectra. An echo estimate is the microphone less an error."""

    mic: Spectrum
    error: Spectrum
    """Of the selected filter: this goes on to the output."""
    subband_error: Spectrum
    """The blend of the next two."""
    main_error: Spectrum
    shadow_error: Spectrum
