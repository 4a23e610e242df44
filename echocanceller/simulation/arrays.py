"""Seeded responses from a source to several microphones: plane waves, direct and from all round."""

import numpy as np

from echocanceller.simulation.rooms import convolve, room_response

SPEED_OF_SOUND_M_S = 343.0
DIRECTIONS = 16  # The reverberation comes from this many.
ONE_PART_DB = 100  # A ratio of direct to reverberant sound that leaves only one of the two.


def line(spacing_m: float, count: int = 2) -> np.ndarray:
    """Positions (x, y) across a laptop's lid. Azimuth 0 is straight ahead."""
    return np.c_[spacing_m * (np.arange(count) - (count - 1) / 2), np.zeros(count)]


def ring(diameter_m: float, count: int = 4) -> np.ndarray:
    angles = 2 * np.pi * np.arange(count) / count
    return diameter_m / 2 * np.c_[np.sin(angles), np.cos(angles)]


def array_response(
    sample_rate: int,
    positions_m: np.ndarray,
    azimuth_degrees: float,
    seed: int = 0,
    *,
    rt60_s: float = 0.3,
    delay_ms: float = 3,
    gain_db: float = 0,
    direct_to_reverberant_db: float = 8,
) -> np.ndarray:
    """As `room_response`, with a column for each microphone."""
    random = np.random.default_rng(seed)
    directions = random.standard_normal((1 + DIRECTIONS, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    directions[0] = np.sin(np.radians(azimuth_degrees)), np.cos(np.radians(azimuth_degrees)), 0
    ratios_db = [ONE_PART_DB, *[-ONE_PART_DB] * DIRECTIONS]
    waves = np.array(
        [
            room_response(
                sample_rate, int(own), rt60_s=rt60_s, delay_ms=delay_ms, direct_to_reverberant_db=db
            )
            for own, db in zip(random.integers(2**31, size=len(ratios_db)), ratios_db, strict=True)
        ]
    )
    waves[1:] *= np.sqrt(10 ** (-direct_to_reverberant_db / 10) / DIRECTIONS)
    earlier_s = directions[:, :2] @ positions_m.T / SPEED_OF_SOUND_M_S
    hertz = np.fft.rfftfreq(waves.shape[1], 1 / sample_rate)
    spectra = np.einsum("wf,wmf->fm", np.fft.rfft(waves), np.exp(2j * np.pi * earlier_s[..., None] * hertz))
    response = np.fft.irfft(spectra, waves.shape[1], axis=0)
    return (response * 10 ** (gain_db / 20) / np.linalg.norm(response[:, 0])).astype(np.float32)


def heard_by_each(signal: np.ndarray, response: np.ndarray) -> np.ndarray:
    return np.stack([convolve(signal, column) for column in response.T], axis=1)
