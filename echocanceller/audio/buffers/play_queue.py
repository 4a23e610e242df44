"""Audio that waits to be played, in chunks of any size and rate, and how much of each item was heard."""

import queue
import threading
from collections import OrderedDict, deque
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from echocanceller.audio.buffers.mixer import MIX_RATE, MOST_TRACKS, Mixer, create_mixer, stop_track
from echocanceller.audio.buffers.resampling_reader import ResamplingReader, create_reader
from echocanceller.audio.buffers.ring import Samples, create_ring
from echocanceller.errors import InputError
from echocanceller.jit.calls import read_system_time_s

SPEECH = "speech"  # The default track.
_CAPACITY_S = 60.0  # Of each track.
_AHEAD_S = 0.4  # Resampled in advance, so that playback survives a stall of the thread that tops up.
_PIECE_S = 0.05  # Resampled at a time.
_LOW_WATER_S = 0.03  # With less left, a track is about to run out.
_REMEMBERED_ITEMS = 10_000  # The oldest are forgotten, so that memory stays bounded.


def playable(audio: np.ndarray) -> Samples:
    """A copy as float32 of shape (frames, channels), within full scale."""
    if audio.dtype != np.int16 and audio.dtype.kind != "f":
        raise InputError(f"Audio to play must be floats, int16 or bytes, not {audio.dtype}.")
    if audio.ndim not in (1, 2) or (audio.ndim == 2 and not 1 <= audio.shape[1] <= 8):
        raise InputError(f"Audio to play must have shape (frames,) or (frames, channels), not {audio.shape}.")
    samples = audio / np.float32(32768) if audio.dtype == np.int16 else np.nan_to_num(audio).clip(-1, 1)
    return (samples[:, None] if samples.ndim == 1 else samples).astype(np.float32, copy=False)


class _Span(NamedTuple):
    """A piece of an item, and the frame of its track at which it ends."""

    item: Hashable
    length_s: float
    end_frame: float

    def played_s(self, frame: int) -> float:
        """How much of it lies before a frame."""
        return min(max(self.length_s - (self.end_frame - frame) / MIX_RATE, 0.0), self.length_s)


class _Track:
    """Chunks wait here, and are resampled piece by piece into one of the mixer's rings."""

    def __init__(self, mixer: Mixer, number: int) -> None:
        self.chunks: deque[tuple[Samples, int, Hashable]] = deque()
        self.chunks_s = 0.0
        self.spans: deque[_Span] = deque()
        """What has gone into the ring, and has not been heard to its end."""
        self._heard_frames = 0
        self.number, self._mixer, self._ring = number, mixer, mixer.ring(number)
        self._reader: ResamplingReader | None = None

    @property
    def queued_s(self) -> float:
        return self.chunks_s + self._resampling_s + self._ahead_s

    @property
    def heard_frames(self) -> int:
        """It never falls, although the device's latency wavers."""
        self._heard_frames = max(
            self._heard_frames, self._mixer.heard_frames(self.number, read_system_time_s())
        )
        return self._heard_frames

    @property
    def _resampling_s(self) -> float:
        return max(self._reader.backlog_s, 0) if self._reader else 0

    @property
    def _ahead_s(self) -> float:
        taken, skip_to, *_ = self._mixer.tracks[self.number].item()
        return (self._ring.written - max(taken, skip_to)) / MIX_RATE

    def top_up(self) -> None:
        while self.chunks and self._ahead_s < _AHEAD_S:
            samples, sample_rate, item = self.chunks.popleft()
            piece = samples[: round(_PIECE_S * sample_rate)]
            if len(piece) < len(samples):
                self.chunks.appendleft((samples[len(piece) :], sample_rate, item))
            self.chunks_s = self.chunks_s - len(piece) / sample_rate if self.chunks else 0.0
            self._resample(piece, sample_rate)
            end_frame = self._ring.written + self._resampling_s * MIX_RATE
            self.spans.append(_Span(item, len(piece) / sample_rate, end_frame))
        if self._ahead_s < _LOW_WATER_S:
            self._flush()

    def stop(self) -> int:
        """Returns the frame at which it was cut."""
        self.chunks, self.chunks_s, self.spans, self._reader = deque(), 0.0, deque(), None
        return stop_track(self._mixer.tracks, self.number, self._ring.written)

    def _resample(self, piece: Samples, sample_rate: int) -> None:
        if self._reader is None or self._reader.ring.sample_rate != sample_rate:
            self._flush()
            self._reader = create_reader(
                create_ring(sample_rate, self._ring.channels, 4 * _PIECE_S), MIX_RATE
            )
        self._reader.ring.write(piece)
        self._ring.write(self._reader.read_available())

    def _flush(self) -> None:
        """Pass on the last millisecond or so, which the resampler keeps as its look-ahead."""
        if self._reader and self._resampling_s:
            self._ring.write(self._reader.read_available(to_the_end=True))


class PlayQueue:
    """Named tracks, each with its own queue and volume. Any thread may use it; one keeps calling `top_up`."""

    def __init__(self, channels: int) -> None:
        self.mixer = create_mixer(channels)
        self._tracks: dict[str, _Track] = {}
        self._heard_s: OrderedDict[Hashable, float] = OrderedDict()
        """Of each item, apart from its spans that a track still holds."""
        self._changed = threading.Condition()

    def put(
        self,
        samples: Samples,
        sample_rate: int,
        item: Hashable = None,
        track: str = SPEECH,
        block: bool = True,
    ) -> None:
        """Waits, or raises queue.Full, while a full queue is ahead of this chunk."""
        try:
            hash(item)
        except TypeError:
            raise InputError(f"item is {item!r}, but must be a name, such as a string or a number.") from None
        with self._changed:
            chosen, length_s = self._track(track), len(samples) / sample_rate
            if chosen.chunks_s >= _CAPACITY_S and not block:
                raise queue.Full(f"{_CAPACITY_S:.0f} s of audio is already waiting to be played.")
            if len(samples):
                chosen.chunks.append((samples, sample_rate, item))
                chosen.chunks_s += length_s
            self._changed.wait_for(lambda: not block or chosen.chunks_s - length_s < _CAPACITY_S)

    def set_gain(self, gain: float, track: str) -> None:
        with self._changed:
            self.mixer.tracks["wanted_gain"][self._track(track).number] = gain

    def stop(self, track: str = SPEECH) -> dict[Hashable, float]:
        """Returns the seconds heard of each item that is cut short, with what the device still holds."""
        with self._changed:
            if not (stopped := self._tracks.get(track)):
                return {}
            spans, unplayed = stopped.spans, [item for *_, item in stopped.chunks]
            cut_frame = stopped.stop()
            for span in spans:
                self._count(span.item, span.played_s(cut_frame))
            cut = [span.item for span in spans if span.end_frame >= cut_frame + 1]
            self._changed.notify_all()
            return {item: self.heard_s(item) for item in dict.fromkeys(cut + unplayed) if item is not None}

    def stop_all(self) -> None:
        for track in list(self._tracks):
            self.stop(track)

    def queued_s(self, track: str = SPEECH) -> float:
        """What has not yet gone to the device."""
        with self._changed:
            return self._tracks[track].queued_s if track in self._tracks else 0.0

    def heard_s(self, item: Hashable) -> float:
        with self._changed:
            heard_s = self._heard_s.get(item, 0.0)
            for track in self._tracks.values():
                frame = track.heard_frames
                heard_s += sum(span.played_s(frame) for span in track.spans if span.item == item)
            return heard_s

    def top_up(self) -> None:
        with self._changed:
            for track in self._tracks.values():
                track.top_up()
                frame = track.heard_frames
                while track.spans and track.spans[0].end_frame < frame + 1:
                    span = track.spans.popleft()
                    self._count(span.item, span.length_s)
            self._changed.notify_all()

    def _track(self, name: str) -> _Track:
        if not isinstance(name, str):
            raise InputError(f"track is {name!r}, but must be a name, such as 'music'.")
        if name not in self._tracks:
            if len(self._tracks) == MOST_TRACKS:
                raise InputError(f"There is no room for a track {name!r} beside {', '.join(self._tracks)}.")
            self._tracks[name] = _Track(self.mixer, len(self._tracks))
            self.mixer.now["tracks_in_use"] = len(self._tracks)
        return self._tracks[name]

    def _count(self, item: Hashable, seconds: float) -> None:
        self._heard_s[item] = self._heard_s.pop(item, 0.0) + seconds
        if len(self._heard_s) > _REMEMBERED_ITEMS:
            self._heard_s.popitem(last=False)
