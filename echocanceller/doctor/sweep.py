"""The test signal, and its inverse.

Deconvolving an exponential sine sweep gives the impulse response. Each harmonic of the loudspeaker's
distortion appears as a separate response, ahead of the linear one (Farina's method).
"""

import numpy as np

LEVEL_DBFS = -18.0  # The peak level: about as loud as speech in a call.
SILENCE_S = 1.0  # Before the first sweep, to measure the noise in.
SWEEP_S = 1.5  # The length of one sweep.
PERIOD_S = 2.5  # From one sweep's start to the next, so that its echo can die away.
REPEATS = 3  # Two delays give the drift, and the third shows whether it is steady.
_LAST_ECHO_S = 2.0  # After the last sweep, for its delay and its echo.
_FADE_S = 0.02  # At both ends of a sweep, against clicks.
_LOW_HZ = 100.0  # Where a sweep starts.


def _high_hz(sample_rate: int) -> float:
    return min(12000, 0.45 * sample_rate)


def _rise_s(sample_rate: int) -> float:
    """The time in which the frequency grows by a factor of e."""
    return SWEEP_S / np.log(_high_hz(sample_rate) / _LOW_HZ)


def sweep(sample_rate: int) -> np.ndarray:
    time_s, rise_s = np.arange(round(SWEEP_S * sample_rate)) / sample_rate, _rise_s(sample_rate)
    fade = np.sin(np.pi / 2 * np.minimum(np.minimum(time_s, SWEEP_S - time_s) / _FADE_S, 1)) ** 2
    return 10 ** (LEVEL_DBFS / 20) * fade * np.sin(2 * np.pi * _LOW_HZ * rise_s * np.expm1(time_s / rise_s))


def probe(sample_rate: int) -> np.ndarray:
    """Silence for the noise floor, the sweeps, and time for the last one's echo."""
    length_s = SILENCE_S + (REPEATS - 1) * PERIOD_S + SWEEP_S + _LAST_ECHO_S
    signal, one = np.zeros(round(length_s * sample_rate), np.float32), sweep(sample_rate)
    for repeat in range(REPEATS):
        start = round((SILENCE_S + repeat * PERIOD_S) * sample_rate)
        signal[start : start + len(one)] = one
    return signal


def harmonic_lead_s(order: float, sample_rate: int) -> float:
    return _rise_s(sample_rate) * np.log(order)


def deconvolve(
    signal: np.ndarray, sample_rate: int, band_hz: tuple[float, float] | None = None
) -> np.ndarray:
    """Each sweep in the signal becomes the response of its path, starting where the sweep starts."""
    low, high = band_hz or (_LOW_HZ, _high_hz(sample_rate))
    one = sweep(sample_rate)
    size = 1 << (len(signal) + len(one)).bit_length()
    spectrum = np.fft.rfft(one, size)
    octave = np.log2(np.maximum(np.fft.rfftfreq(size, 1 / sample_rate), 1))
    # Soft edges, inside the band, keep the filter's own ringing short.
    edges = np.minimum((octave - np.log2(low)) / 0.7, (np.log2(high) - octave) / 0.25)
    passed = np.sin(np.pi / 2 * np.clip(edges, 0, 1)) ** 2
    inverse = passed * spectrum.conj() / (np.abs(spectrum) ** 2 + 1e-9)
    return np.fft.irfft(np.fft.rfft(signal, size) * inverse, size)
