"""Prepares sound at about 8 kHz for correlation, so that every band and every syllable counts alike."""

import numpy as np

from echocanceller.jit.kernel import Floats, Spectrum

HOP = 128
# About 160 Hz to 3.6 kHz: above mains hum, and within what a telephone line carries.
BINS = slice(5, 114)
SILENT_POWER = 1e-9
# Frames this far below a band's mean power count for less, so that the noise in pauses adds little.
WHITENING_FLOOR_RATIO = 0.05
_WINDOW = np.sin(np.pi * (np.arange(2 * HOP) + 0.5) / (2 * HOP)).astype(np.float32)


def spectrogram(samples: Floats) -> Spectrum:
    """Half-overlapping frames of `BINS`, the first centred on the first sample."""
    # The ends are mirrored, because an abrupt edge is a click that would match any other edge.
    hops = np.pad(samples, (HOP, HOP + -len(samples) % HOP), "reflect").reshape(-1, HOP)
    return np.asarray(np.fft.rfft(np.hstack([hops[:-1], hops[1:]]) * _WINDOW)[:, BINS], np.complex64)


def powers_of(spectra: Spectrum) -> Floats:
    return spectra.real**2 + spectra.imag**2


def whitened(spectra: Spectrum) -> Floats:
    """The sound of a spectrogram with one magnitude in every bin. Its RMS is about 0.9 where it is loud."""
    powers, white = powers_of(spectra), np.zeros((len(spectra), HOP + 1), np.complex64)
    white[:, BINS] = spectra * np.sqrt(
        2 * HOP / (powers + WHITENING_FLOOR_RATIO * powers.mean(axis=0) + SILENT_POWER)
    )
    frames = np.fft.irfft(white) * _WINDOW
    return np.asarray(frames[:-1, HOP:] + frames[1:, :HOP], np.float32).ravel()
