"""Finds the tracks of one file that are silent, copies of another, or mixes of others.

A mixer adds tracks sample by sample, while an echo comes later. The correlation at lag 0 tells them apart.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import count

import numpy as np

from echocanceller.offline.tracks.source import Track
from echocanceller.offline.tracks.stream import Reading, TrackStream

_RATE_HZ = 8000
# Reading stops after a multiple of this, once two tracks hold sounds of their own.
_ENOUGH_S = 60
# -90 dBFS.
_SILENT_POWER = 1e-9
# Tracks that correlate by more are copies. A second sound 30 dB down takes the correlation under this.
_COPY_CORRELATION = 0.9995
# A lossy codec leaves up to this fraction of a mix's power unexplained by its parts.
_CODEC_NOISE_FRACTION = 0.1
# A track counts as a part of a mix from this weight, which is -40 dB.
_FAINTEST_PART_GAIN = 0.01
# A voice and its echo correlate by under 0.1 at lag 0. A part 12 dB under the rest of its mix gives this.
_SAME_SOUND_CORRELATION = 0.25


@dataclass(frozen=True)
class TrackContent:
    covariance: np.ndarray
    left_out: dict[int, str]
    """What each track is that holds no sound of its own."""

    def share_sound(self, first: int, second: int) -> bool:
        return bool(abs(_correlations(self.covariance)[first, second]) > _SAME_SOUND_CORRELATION)


def survey_content(tracks: Sequence[Track], preferred: Sequence[int | None] = ()) -> TrackContent:
    """Of several copies, one of the `preferred` counts as the original."""
    order = sorted(range(len(tracks)), key=lambda number: number not in preferred)
    for covariance in _covariances(tracks):
        content = TrackContent(covariance, _left_out(covariance, order))
        if len(tracks) - len(content.left_out) >= 2:
            break
    return content


def _covariances(tracks: Sequence[Track]) -> Iterator[np.ndarray]:
    """Of all the sound so far, after each `_ENOUGH_S` and at the end."""
    with ExitStack() as stack:
        streams = [stack.enter_context(TrackStream(reading, _RATE_HZ)) for reading in _readings(tracks)]
        sums, frames = np.zeros((len(tracks), len(tracks))), 0
        for seconds in count(1):
            pieces = np.array([stream.take_padded(_RATE_HZ) for stream in streams], np.float64)
            # The difference flattens the spectrum, so that hum and long vowels do not correlate by chance.
            steps = np.diff(np.nan_to_num(pieces, posinf=0, neginf=0))
            sums, frames = sums + steps @ steps.T, frames + _RATE_HZ
            has_ended = all(stream.padded_frames for stream in streams)
            if has_ended or seconds % _ENOUGH_S == 0:
                yield sums / frames
            if has_ended:
                return


def _readings(tracks: Sequence[Track]) -> Iterator[Reading]:
    """In mono, and placed by their timestamps."""
    first_start_s = None
    for track in tracks:
        with track.open() as reader:
            if first_start_s is None and reader.frames:
                first_start_s = reader.start_s
        mix = np.zeros((reader.channels, 1), np.float32)
        picked = [
            channel for channel in track.channels or range(reader.channels) if channel < reader.channels
        ]
        # The weights are unequal, so that channels in opposite phase do not cancel.
        mix[picked, 0] = np.linspace(1, 0.8, len(picked))
        yield Reading(track, mix, reader.sample_rate, shift_s=reader.start_s - (first_start_s or 0.0))


def _left_out(covariance: np.ndarray, order: list[int]) -> dict[int, str]:
    correlations, left_out, kept = _correlations(covariance), {}, list[int]()
    for number in order:
        if covariance[number, number] < _SILENT_POWER:
            left_out[number] = "silent"
        elif originals := [other for other in kept if abs(correlations[number, other]) > _COPY_CORRELATION]:
            left_out[number] = f"a copy of track {originals[0] + 1}"
        else:
            kept.append(number)
    for number in sorted(kept, key=lambda number: -covariance[number, number]):
        if parts := _parts(correlations, number, [other for other in kept if other != number]):
            left_out[number] = f"a mix of tracks {' and '.join(str(part + 1) for part in sorted(parts))}"
            kept.remove(number)
    return left_out


def _parts(correlations: np.ndarray, number: int, others: list[int]) -> list[int]:
    """The two or more tracks that add up to this one, by least squares.

    The weights must be positive. Otherwise a part would pass too, as the mix less the other parts.
    """
    if len(others) < 2:
        return []
    shared = correlations[others, number]
    weights = np.linalg.lstsq(correlations[np.ix_(others, others)], shared, rcond=1e-4)[0]
    parts = [other for other, weight in zip(others, weights, strict=True) if weight > _FAINTEST_PART_GAIN]
    is_sum = 1 - weights @ shared < _CODEC_NOISE_FRACTION and weights.min() > -_FAINTEST_PART_GAIN
    return parts if is_sum and len(parts) > 1 else []


def _correlations(covariance: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(np.diag(covariance)) + 1e-30
    return covariance / np.outer(sizes, sizes)
