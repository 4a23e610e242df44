"""Makes one signal of a microphone's channels, without letting them cancel each other."""

from collections.abc import Iterator, Sequence

import numpy as np

from echocanceller.offline.tracks.source import Track
from echocanceller.offline.tracks.stream import Reading, TrackStream

MOST_MIXED = 32
_RATE, _FRAME, _FRAMES_AT_ONCE = 8000, 256, 16
# From 125 Hz to 3.5 kHz, in bands of 125 Hz.
_SPEECH_BINS, _BAND_BINS = slice(4, 112), 4
_DEAD_POWER = 1e-3
_INVERTED_CORRELATION = -0.3
# |Σx|² / Σ|x|² is 1 for unrelated channels and more for alike ones. Well under 1, they cancel.
_CANCELLING_RATIO = 0.4
_MOST_CANCELLED_FRACTION = 0.05


def mic_mix(
    track: Track, picked: Sequence[int], channels: int, rate_hz: int
) -> tuple[np.ndarray, str | None]:
    """The weight of each of the file's channels, as a column, and a note if there was a choice."""
    mix = np.zeros((channels, 1), np.float32)
    if not 1 < len(picked) <= MOST_MIXED:
        mix[picked[0]] = 1
        too_many = (
            f"The microphone has {len(picked)} channels, too many to mix, so channel {picked[0] + 1} is used"
        )
        return mix, too_many if len(picked) > 1 else None
    selection = np.zeros((channels, len(picked)), np.float32)
    selection[picked, range(len(picked))] = 1
    reading = Reading(track, selection, rate_hz)

    covariance = np.zeros((len(picked), len(picked)))
    for spectra in _spectra(reading):
        flat = spectra.reshape(-1, len(picked))
        covariance += (flat.conj().T @ flat).real
    powers = np.diag(covariance)
    loudest = int(powers.argmax())
    correlations = covariance[loudest] / (np.sqrt(powers * powers[loudest]) + 1e-30)
    signs = np.where(correlations < _INVERTED_CORRELATION, -1.0, 1.0) * (powers >= _DEAD_POWER * powers.max())
    signs *= signs[np.flatnonzero(signs)[0]]  # The first channel keeps its polarity.

    if _cancelled_fraction(reading, signs) > _MOST_CANCELLED_FRACTION:
        mix[picked[loudest]] = 1
        return mix, (
            f"The microphone's {len(picked)} channels would partly cancel each other in a mix, "
            f"so only channel {picked[loudest] + 1} is used"
        )
    mix[list(picked), 0] = signs / np.count_nonzero(signs)
    note = f"The microphone's {len(picked)} channels are mixed"
    for sign, remark in (
        (-1, "Inverted, and turned back so that the voice does not cancel"),
        (0, "Silent, and left out"),
    ):
        if numbers := [str(channel + 1) for channel in np.array(picked)[signs == sign]]:
            note += f". {remark}: channel{'s' * (len(numbers) > 1)} {', '.join(numbers)}"
    return mix, note


def _cancelled_fraction(reading: Reading, signs: np.ndarray) -> float:
    """Of the sound, the part that the mix would lose, as spaced microphones do in some bands."""
    lost = total = 0.0
    for spectra in _spectra(reading):
        apart = (np.abs(spectra * signs) ** 2).sum(axis=(0, 2)).reshape(-1, _BAND_BINS).sum(axis=1)
        mixed = (np.abs(spectra @ signs) ** 2).sum(axis=0).reshape(-1, _BAND_BINS).sum(axis=1)
        # By amplitude, so that a loud echo does not outweigh a quiet voice.
        lost += np.sqrt(apart[mixed < _CANCELLING_RATIO * apart]).sum()
        total += np.sqrt(apart).sum()
    return lost / total if total else 0.0


def _spectra(reading: Reading) -> Iterator[np.ndarray]:
    """Of shape (frames, bins, channels), for each half second."""
    window = np.hanning(_FRAME)[:, None]
    with TrackStream(reading, _RATE) as stream:
        for piece in stream.pieces(_FRAME * _FRAMES_AT_ONCE):
            piece = np.nan_to_num(piece[: len(piece) // _FRAME * _FRAME], posinf=0, neginf=0)
            frames = piece.reshape(-1, _FRAME, reading.channels) * window
            yield np.fft.rfft(frames, axis=1)[:, _SPEECH_BINS]
