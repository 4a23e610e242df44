"""Finds a second of microphone in the reference, by correlating their whitened waveforms.

The score is the correlation's peak over its RMS by chance. Unrelated speech or music gives 3 to 5.
"""

from collections.abc import Generator

import numpy as np

from echocanceller.engine.compiled.kernel import Floats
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
_SECONDS_A_STEP = 3


def whiten(samples: Floats) -> Floats:
    """The signal with the same magnitude in each band of each frame where it sounds."""
    spectra = spectrogram(samples)
    band, white = spectra[:, BINS], np.zeros_like(spectra)
    powers = band.real**2 + band.imag**2
    white[:, BINS] = band * np.sqrt(HOP / (powers + _QUIET_SHARE * powers.mean(axis=0) + SILENT_POWER))
    frames = np.fft.irfft(white) * WINDOW
    return np.asarray(frames[:-1, HOP:] + frames[1:, :HOP], np.float32).ravel()[: len(samples)]


def search(
    queue: ReferenceQueue, whitened: Seconds, mic: Floats, expected: range
) -> Generator[None, None, Matches]:
    """`mic` is decimated, and a second long at most. It yields after each fraction of a millisecond."""
    rate, mic, matches = queue.sample_rate, whiten(mic), Matches(NO_MATCH, NO_MATCH)
    spectrum, least_chance = np.fft.rfft(mic, 2 * RATE)[:RATE].conj(), _SPEECH_CHANCE * float(mic @ mic) + 1
    seconds = range(queue.start // rate - 1, queue.end // rate + 1)
    for step, second in enumerate(sorted(seconds, key=lambda second: abs(second - expected.stop // rate))):
        if step % _SECONDS_A_STEP == 0:
            yield
        reference = yield from whitened.get(second, 2)
        if reference.any():
            # Only positive frequencies go in, so this is the correlation's envelope, at half the rate.
            envelope = np.abs(np.fft.ifft(spectrum * np.fft.rfft(reference)[:RATE])[: RATE // 2])
            # Tones correlate at every lag, and so raise the mean square as much as the peak.
            chance = max(float(envelope @ envelope) / len(envelope), least_chance)
            positions = range(second * rate, (second + 1) * rate)
            matches = improve(matches, envelope / chance**0.5, positions, expected)
    return matches
