"""Finds a second of microphone in the reference, by correlating their whitened waveforms.

The score is the correlation's peak over its RMS by chance. Unrelated speech or music gives 3 to 5.
"""

from collections.abc import Generator, Sequence

import numpy as np

from echocanceller.engine.compiled.kernel import Floats, Spectrum
from echocanceller.engine.slips.low_band import (
    BINS,
    HOP,
    NO_MATCH,
    RATE,
    SILENT_POWER,
    WINDOW,
    Matches,
    Seconds,
    improve,
    spectrogram,
)
from echocanceller.engine.slips.reference_queue import ReferenceQueue

# Frames this far below a band's mean power count for less, so that pauses add little noise.
_QUIET_SHARE = 0.05
# The correlation's mean square against unrelated speech, as a share of the whitened microphone's energy.
_SPEECH_CHANCE = 0.7
_SECONDS_A_STEP = 6
# Delays a second by its own length, in a transform of two seconds.
_ONE_SECOND_LATER = np.resize(np.array([1, -1], np.complex64), RATE)
LAGS = RATE // 2
"""In a second of `correlate`'s result."""


def _whiten(samples: Floats) -> Floats:
    """The signal with the same magnitude in each band of each frame where it sounds."""
    spectra = spectrogram(samples)
    band, white = spectra[:, BINS], np.zeros_like(spectra)
    powers = band.real**2 + band.imag**2
    white[:, BINS] = band * np.sqrt(HOP / (powers + _QUIET_SHARE * powers.mean(axis=0) + SILENT_POWER))
    frames = np.fft.irfft(white) * WINDOW
    return np.asarray(frames[:-1, HOP:] + frames[1:, :HOP], np.float32).ravel()[: len(samples)]


def white_spectrum(samples: Floats) -> Spectrum:
    """Of a second at most, whitened and padded to two."""
    return np.asarray(np.fft.rfft(_whiten(samples), 2 * RATE)[:RATE], np.complex64)


def least_chance(mic: Spectrum) -> float:
    """The correlation's mean square if the reference were unrelated speech."""
    return _SPEECH_CHANCE * float(np.vdot(mic, mic).real) / RATE + 1


def correlate(mics: Spectrum, spectra: Seconds, seconds: Sequence[int]) -> Generator[None, None, Spectrum]:
    """A row for each of `seconds`: the correlation with a microphone that begins within it.

    `mics` is one spectrum, or one for each row. Only positive frequencies go in, so the result is analytic,
    at half the rate. Transforms cost far less together than one by one.
    """
    references = np.empty((len(seconds), RATE), np.complex64)
    for reference, second in zip(references, seconds, strict=True):
        np.multiply((yield from spectra.get(second + 1)), _ONE_SECOND_LATER, out=reference)
        reference += yield from spectra.get(second)
    references *= mics.conj()
    return np.asarray(np.fft.ifft(references)[:, :LAGS], np.complex64)


def sounding(spectra: Seconds, seconds: range) -> Generator[None, None, list[int]]:
    """Those of `seconds` in which a second of microphone could begin and meet any sound."""
    heard = set()
    for second in range(seconds.start, seconds.stop + 1):
        if (yield from spectra.get(second)) is not spectra.silence:
            heard |= {second - 1, second}
    return [second for second in seconds if second in heard]


def search(
    queue: ReferenceQueue, spectra: Seconds, mic: Spectrum, expected: range
) -> Generator[None, None, Matches]:
    """`mic` is a `white_spectrum`. It yields after each fraction of a millisecond."""
    rate, least, matches = queue.sample_rate, least_chance(mic), Matches(NO_MATCH, NO_MATCH)
    seconds = yield from sounding(spectra, range(queue.start // rate - 1, queue.end // rate + 1))
    seconds.sort(key=lambda second: abs(second - expected.stop // rate))
    for first in range(0, len(seconds), _SECONDS_A_STEP):
        group = seconds[first : first + _SECONDS_A_STEP]
        envelopes = np.abs((yield from correlate(mic, spectra, group)))
        for second, envelope in zip(group, envelopes, strict=True):
            # Tones correlate at every lag, and so raise the mean square as much as the peak.
            chance = max(float(envelope @ envelope) / LAGS, least)
            positions = range(second * rate, (second + 1) * rate)
            matches = improve(matches, envelope / chance**0.5, positions, expected)
        yield
    return matches
