"""What the linear stage hands on."""

from typing import NamedTuple

from echocanceller.jit.kernel import Spectrum


class FilterOutput(NamedTuple):
    """One frame's spectra. An echo estimate is the microphone less an error."""

    mic: Spectrum
    error: Spectrum
    """Of the selected filter: this goes on to the output."""
    subband_error: Spectrum
    """The blend of the next two."""
    main_error: Spectrum
    shadow_error: Spectrum
