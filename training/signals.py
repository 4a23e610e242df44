"""Small operations on the 16 kHz float32 signals that scenes are made of."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import fft, signal

RATE = 16000
Signal = NDArray[np.float32]
_WINDOW = np.sqrt(signal.get_window("hann", 320)).astype(np.float32)


def chance(random: Generator, probability: float) -> bool:
    return random.random() < probability


def log_uniform(random: Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def amplitude(db: float) -> float:
    return float(10 ** (db / 20))


def white(random: Generator, length: int) -> Signal:
    return random.standard_normal(length, np.float32)


def active_rms(x: Signal) -> float:
    """The level of the loud stretches: pauses do not lower it."""
    powers = np.square(x[: len(x) // 1600 * 1600], dtype=np.float64).reshape(-1, 1600).mean(axis=1)
    return float(np.sqrt(powers[powers >= 0.02 * powers.max()].mean())) + 1e-12


def at_level(x: Signal, dbfs: float) -> Signal:
    return x * np.float32(amplitude(dbfs) / active_rms(x))


def quantised(x: Signal) -> Signal:
    """To 16 bits."""
    return np.asarray(np.rint(x * 32768) / 32768, np.float32)


def convolve(x: Signal, response: Signal) -> Signal:
    return np.asarray(signal.oaconvolve(x, response.astype(np.float32))[: len(x)])


def to_spectra(x: Signal) -> np.ndarray:
    """Frames of 20 ms, every 10 ms."""
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(x, 160), 320)[::160]
    return np.asarray(fft.rfft(frames * _WINDOW))


def from_spectra(spectra: np.ndarray) -> Signal:
    frames = fft.irfft(spectra) * _WINDOW
    return np.asarray((frames[1:, :160] + frames[:-1, 160:]).ravel(), np.float32)


def butterworth(x: Signal, order: int, corner_hz: float, kind: str) -> Signal:
    return np.asarray(signal.sosfilt(signal.butter(order, corner_hz, kind, fs=RATE, output="sos"), x), "f4")


def colouring(random: Generator, spread_db: float, tilt_db_per_octave: float = 0) -> Signal:
    """A minimum-phase filter with a random, smooth frequency response."""
    octaves = np.log2(np.maximum(fft.rfftfreq(1024, 1 / RATE), 30) / 1000)
    knots = np.sort(random.uniform(-4, 3, random.integers(3, 12)))
    db = np.interp(octaves, knots, random.normal(0, spread_db, len(knots))) + tilt_db_per_octave * octaves
    cepstrum = fft.irfft(db * np.log(10) / 20)
    cepstrum[1:512] *= 2
    cepstrum[513:] = 0
    return np.asarray(fft.irfft(np.exp(fft.rfft(cepstrum)))[:512], np.float32)


def per_sample(values: NDArray[np.floating], length: int) -> Signal:
    """Values at even steps over a signal, joined by straight lines."""
    step = -(-length // max(len(values) - 1, 1))
    points = np.asarray(values, np.float32)
    ramp = np.arange(step, dtype=np.float32) / step
    return np.asarray(points[:-1, None] + np.diff(points)[:, None] * ramp, np.float32).ravel()[:length]


def wander(random: Generator, length: int, period_s: float) -> Signal:
    """A slow random curve of about unit size."""
    return per_sample(random.standard_normal(int(length / RATE / period_s) + 2), length)


def switch(random: Generator, length: int, on_s: float, off_s: float, first_on_s: float) -> Signal:
    """1 and 0 in turn, for random times around the given ones, with 10 ms ramps."""
    steps = np.zeros(length // 160 + 1)
    start = int(first_on_s * 100)
    while start < len(steps):
        end = start + int(100 * on_s * random.uniform(0.3, 1.7)) + 1
        steps[start:end] = 1
        start = end + int(100 * off_s * random.uniform(0.1, 1.9))
    return per_sample(steps, length)


def envelope(x: Signal, release_s: float, attack_s: float = 0.002) -> NDArray[np.float64]:
    """The peak level every 2 ms, as a compressor follows it."""
    peaks = np.abs(x).reshape(-1, 32).max(axis=1).astype(np.float64) + 1e-9
    fall = np.arange(len(peaks)) * 0.002 / release_s
    held = np.exp(np.maximum.accumulate(np.log(peaks) + fall) - fall)
    share = min(0.002 / attack_s, 1)
    followed = signal.lfilter([share], [1, share - 1], held)
    return np.append(followed, followed[-1])
