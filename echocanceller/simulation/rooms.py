"""Seeded impulse responses from a loudspeaker to a microphone: direct sound, reflections, and a tail."""

import numpy as np

EARLY_REFLECTIONS = 10  # Single arrivals, from the desk and the nearest walls.
EARLY_SPAN_S = (0.001, 0.025)  # When they come, after the direct sound.
# Air and furnishings absorb treble sooner: (frequency in Hz, ratio to the nominal reverberation time).
DECAY_BANDS = ((250, 1.15), (1000, 1.0), (4000, 0.8), (12000, 0.5))
SINC_HALF_WIDTH = 16  # Of a fractional delay, in samples.
NEXT_DOOR_DB = -18  # The level of the slow decay that adjoining rooms add.


def room_response(
    sample_rate: int,
    seed: int = 0,
    *,
    rt60_s: float = 0.25,
    delay_ms: float = 40,
    gain_db: float = -6,
    direct_to_reverberant_db: float = 6,
) -> np.ndarray:
    """A float32 impulse response whose direct sound arrives after `delay_ms`.

    It ends `rt60_s` later, when the tail has fallen by 60 dB. `gain_db` is its gain for white noise. Another
    seed gives another position in a similar room.
    """
    random = np.random.default_rng(seed)
    start = delay_ms * sample_rate / 1000
    length = int(start + max(rt60_s, EARLY_SPAN_S[1]) * sample_rate) + SINC_HALF_WIDTH + 1

    early = np.zeros(length)
    for lag_s in random.uniform(*EARLY_SPAN_S, EARLY_REFLECTIONS):
        strength = random.choice([-1, 1]) * random.uniform(0.4, 1) * 10 ** (-3 * lag_s / rt60_s)
        early += strength * _arrival(start + lag_s * sample_rate, length)
    tail = _diffuse_tail(random, (np.arange(length) - start) / sample_rate, sample_rate, rt60_s)

    reverberation = _unit_energy(_unit_energy(early) + _unit_energy(tail))
    response = _arrival(start, length) + reverberation * 10 ** (-direct_to_reverberant_db / 20)
    return (_unit_energy(response) * 10 ** (gain_db / 20)).astype(np.float32)


def ringing_room_response(
    sample_rate: int, seed: int = 0, *, rt60_s: float = 0.6, delay_ms: float = 40, gain_db: float = -6
) -> np.ndarray:
    """As measured living rooms ring: with as much reverberation as direct sound, and a decay that slows down.

    The faint, slow part is that of the rooms next door.
    """
    common = {"delay_ms": delay_ms, "gain_db": gain_db}
    near = room_response(sample_rate, seed, rt60_s=rt60_s, direct_to_reverberant_db=0, **common)
    next_door = room_response(
        sample_rate, seed + 1000, rt60_s=2 * rt60_s, direct_to_reverberant_db=-60, **common
    )
    return np.pad(near, (0, len(next_door) - len(near))) + np.float32(10 ** (NEXT_DOOR_DB / 20)) * next_door


def convolve(signal: np.ndarray, response: np.ndarray) -> np.ndarray:
    """The signal as heard through the response: float32, and as long as the signal."""
    size = 1 << (4 * len(response)).bit_length()
    step = size - len(response) + 1
    spectrum = np.fft.rfft(np.asarray(response, np.float64), size)
    heard = np.zeros(len(signal) + size)
    for start in range(0, len(signal), step):
        piece = np.asarray(signal[start : start + step], np.float64)
        heard[start : start + size] += np.fft.irfft(np.fft.rfft(piece, size) * spectrum, size)
    return heard[: len(signal)].astype(np.float32)


def _arrival(position: float, length: int) -> np.ndarray:
    """A fractional delay: a sinc under a Hann window."""
    offset = np.clip(np.arange(length) - position, -SINC_HALF_WIDTH, SINC_HALF_WIDTH)
    return np.sinc(offset) * np.cos(np.pi * offset / (2 * SINC_HALF_WIDTH)) ** 2


def _diffuse_tail(
    random: np.random.Generator, time_s: np.ndarray, sample_rate: int, rt60_s: float
) -> np.ndarray:
    """Noise that builds up over the first reflections, then decays at each band's own rate."""
    length, time_s = len(time_s), np.maximum(time_s, 0)
    noise = np.fft.rfft(random.standard_normal(length))
    octave = np.log2(np.maximum(np.fft.rfftfreq(length, 1 / sample_rate), 1))
    centres = np.log2([centre_hz for centre_hz, _ in DECAY_BANDS])
    tail = np.zeros(length)
    for weights, (_, rt60_ratio) in zip(np.eye(len(DECAY_BANDS)), DECAY_BANDS, strict=True):
        band = np.fft.irfft(noise * np.interp(octave, centres, weights), length)
        tail += band * 10 ** (-3 * time_s / (rt60_ratio * rt60_s))
    return tail * np.minimum(time_s / 0.01, 1)


def _unit_energy(response: np.ndarray) -> np.ndarray:
    return response / np.linalg.norm(response)
