"""Which of a file's channels the canceller gets, and which one the search for the echo listens to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from echocanceller.engine.array.state import MOST_MIC_CHANNELS
from echocanceller.offline.tracks.source import Track
from echocanceller.offline.tracks.stream import Reading, TrackStream

_RATE_HZ = 8000
_FRAME = 400  # Levels are taken over 50 ms.
_PIECE_FRAMES = 40
_SILENT_POWER = 1e-10  # -100 dBFS
_LIVELY_SWING_DB = 1.5  # A level that moves this much from frame to frame holds sound. Hiss moves 0.5 dB.
_LIVELY_SWING_RATIO = 0.6  # It must also move this much of what the liveliest does.
# The levels of an array's channels move together, with a correlation above 0.8. Separate talkers' do not.
_SAME_SOUND_CORRELATION = 0.3


class MicChannels(NamedTuple):
    """Both matrices have a row for each of the file's channels."""

    to_canceller: np.ndarray
    to_search: np.ndarray
    note: str | None


def mic_channels(
    track: Track, picked: Sequence[int], channels: int, rate_hz: int, is_session: bool
) -> MicChannels:
    """A session's channels go to the canceller as they did when it was recorded."""
    columns = np.zeros((channels, min(len(picked), MOST_MIC_CHANNELS)), np.float32)
    columns[picked[:MOST_MIC_CHANNELS], range(columns.shape[1])] = 1
    if len(picked) == 1:
        return MicChannels(columns, columns, None)
    covariance = _swing_covariance(Reading(track, columns, rate_hz))
    swings_db = np.sqrt(np.diag(covariance))
    is_lively = swings_db >= _LIVELY_SWING_RATIO * swings_db.max()
    first = int(is_lively.argmax())
    is_lively &= swings_db > _LIVELY_SWING_DB
    is_unlike_first = covariance[first] < _SAME_SOUND_CORRELATION * swings_db[first] * swings_db
    if (is_lively & is_unlike_first).any() and not is_session:
        # A beam would keep only the talker of one channel.
        mix = columns[:, is_lively].mean(axis=1, keepdims=True)
        return MicChannels(mix, mix, "The microphone's channels hold different sounds, so they are mixed")
    too_many = (
        f"The microphone has {len(picked)} channels, and the limit is {MOST_MIC_CHANNELS}: the first are used"
    )
    return MicChannels(columns, columns[:, [first]], too_many if len(picked) > MOST_MIC_CHANNELS else None)


def _swing_covariance(reading: Reading) -> np.ndarray:
    """Of the change in each channel's level from frame to frame, in dB²."""
    sums, count = np.zeros((reading.channels, reading.channels)), 0
    with TrackStream(reading, _RATE_HZ) as stream:
        for piece in stream.pieces(_FRAME * _PIECE_FRAMES):
            frames = piece[: len(piece) // _FRAME * _FRAME].reshape(-1, _FRAME, reading.channels)
            # The difference takes out offset and rumble.
            steps = np.diff(np.nan_to_num(frames, posinf=0, neginf=0).astype(np.float64), axis=1)
            swings_db = np.diff(10 * np.log10(np.square(steps).sum(axis=1) / _FRAME + _SILENT_POWER), axis=0)
            sums, count = sums + swings_db.T @ swings_db, count + len(swings_db)
    return sums / max(count, 1)
