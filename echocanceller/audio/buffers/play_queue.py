"""Audio that waits to be played, in chunks of any size and rate."""

import queue
import threading
from collections import deque

import numpy as np

from echocanceller.audio.buffers.device_buffers import Playback
from echocanceller.audio.buffers.resampling_reader import ResamplingReader, create_reader
from echocanceller.audio.buffers.ring import Samples, create_ring, fit_channels
from echocanceller.errors import InputError

CAPACITY_S = 60.0
_AHEAD_S = 0.4  # Resampled in advance, so that playback survives a stall of the thread that pumps.
_PIECE_S = 0.05
_LOW_WATER_S = 0.03


def playable(audio: np.ndarray) -> Samples:
    """A copy as float32 of shape (frames, channels), within full scale."""
    if audio.dtype != np.int16 and audio.dtype.kind != "f":
        raise InputError(f"Audio to play must be floats, int16 or bytes, not {audio.dtype}.")
    if audio.ndim not in (1, 2) or (audio.ndim == 2 and not 1 <= audio.shape[1] <= 8):
        raise InputError(f"Audio to play must have shape (frames,) or (frames, channels), not {audio.shape}.")
    samples = audio / np.float32(32768) if audio.dtype == np.int16 else np.nan_to_num(audio).clip(-1, 1)
    return (samples[:, None] if samples.ndim == 1 else samples).astype(np.float32, copy=False)


class PlayQueue:
    """Any thread may put and clear; one pumps."""

    def __init__(self, channels: int) -> None:
        self._channels = channels
        self._chunks: deque[tuple[Samples, int]] = deque()
        self._chunks_s = 0.0
        self._changed = threading.Condition()
        self._clear_count = 0
        self._output: Playback | None = None
        self._reader: ResamplingReader | None = None

    @property
    def queued_s(self) -> float:
        """What has not yet gone to the device."""
        with self._changed:
            converting_s = max(self._reader.backlog_s, 0) if self._reader else 0
            return self._chunks_s + converting_s + self._pending_s()

    def put(self, samples: Samples, sample_rate: int, *, block: bool = True) -> None:
        """Waits, or raises queue.Full, while the queue is full. A `clear` meanwhile drops this chunk too."""
        with self._changed:
            clear_count = self._clear_count
            while self._chunks_s >= CAPACITY_S:
                if not block:
                    raise queue.Full(f"{CAPACITY_S:.0f} s of audio is already waiting to be played.")
                self._changed.wait()
                if self._clear_count != clear_count:
                    return
            if len(samples):
                self._chunks.append((samples, sample_rate))
                self._chunks_s += len(samples) / sample_rate

    def clear(self) -> None:
        with self._changed:
            self._chunks.clear()
            self._chunks_s, self._reader = 0.0, None
            self._clear_count += 1
            if self._output:
                self._output.discard()
            self._changed.notify_all()

    def pump(self, output: Playback) -> None:
        with self._changed:
            if output is not self._output:
                self._output, self._reader = output, None
            while self._chunks and self._pending_s() < _AHEAD_S:
                self._convert_piece(output)
                self._changed.notify_all()
            # The resampler needs a millisecond of look-ahead. Flush that when the output is about to run out.
            if self._pending_s() < _LOW_WATER_S:
                self._drain(output)

    def _pending_s(self) -> float:
        return self._output.pending_frames / self._output.pending.sample_rate if self._output else 0

    def _convert_piece(self, output: Playback) -> None:
        samples, sample_rate = self._chunks.popleft()
        piece = samples[: round(_PIECE_S * sample_rate)]
        if len(piece) < len(samples):
            self._chunks.appendleft((samples[len(piece) :], sample_rate))
        self._chunks_s = self._chunks_s - len(piece) / sample_rate if self._chunks else 0.0
        if self._reader is None or self._reader.ring.sample_rate != sample_rate:
            self._drain(output)
            self._reader = create_reader(
                create_ring(sample_rate, self._channels, 4 * _PIECE_S), output.pending.sample_rate
            )
        self._reader.ring.write(fit_channels(piece, self._channels))
        output.pending.write(self._reader.read(self._reader.available()))

    def _drain(self, output: Playback) -> None:
        if self._reader and (frames := self._reader.available(to_the_end=True)):
            output.pending.write(self._reader.read(frames))
