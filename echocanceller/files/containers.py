"""Decodes one audio track of an MP4, M4A, WebM, MKV or similar file, through PyAV.

Import this module only when such a file turns up: PyAV takes a while to load.
"""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import BinaryIO

import av
import numpy as np

from echocanceller.files.decoder import Decoder, UnreadableError

# Playlists are left out, because they would make FFmpeg open other files and addresses.
_FORMATS = "mov,matroska,ogg,mp3,aac,ac3,eac3,wav,caf,avi,asf,flv,mpegts,mpeg,amr,wv"
# Only these store a length. For the others FFmpeg guesses one from the bit rate.
_FORMATS_WITH_LENGTH = ("mov", "matroska")
_LENGTH_SLACK_S = 0.5
# Timestamps jitter, so a shorter gap between two of them is not taken for missing sound.
_SHORTEST_GAP_S = 0.1
MAX_FILLED_S = 4 * 3600
_SUBTYPES = {"u8": "PCM_U8", "s16": "PCM_16", "s32": "PCM_24", "flt": "FLOAT", "dbl": "DOUBLE"}


class ContainerDecoder(Decoder):
    """Sound that is missing or cannot be decoded becomes silence, so that the rest keeps its time."""

    def __init__(self, file: BinaryIO | io.RawIOBase, track: int = 0) -> None:
        self._file, self._track = file, track
        self._filled_s = 0.0
        # The first decoded frame gives the format, because headers misstate it, as for HE-AAC.
        with self._open() as container:
            self.tracks = len(container.streams.audio)
            if track >= self.tracks:
                raise UnreadableError(
                    f"has no audio track {track + 1}, only {self.tracks}" if self.tracks else "has no audio"
                )
            stream = container.streams.audio[track]
            if stream.codec_context is None:
                raise UnreadableError("its audio is in an encoding that cannot be read")
            first = next(filter(None, (frame for frame, _ in _decode(container, stream))), None)
            if first is None:
                raise UnreadableError("is damaged: none of its audio can be decoded")
            self.sample_rate, self.channels = first.sample_rate, first.layout.nb_channels
            self.start_s = first.time or 0.0
            self._layout = first.layout
            if "FL" in (speakers := tuple(channel.name for channel in first.layout.channels)):
                self.speakers = speakers
            codec = stream.codec_context.codec
            self.subtype = codec.name.upper()
            if codec.lossless and not codec.lossy:
                self.subtype = _SUBTYPES.get(first.format.packed.name, "FLOAT")
            duration_s = _stated_duration_s(container, stream, self.start_s)
        self.frames = round((duration_s or self._counted_duration_s()) * self.sample_rate) or first.samples
        self.slack_frames = round(_LENGTH_SLACK_S * self.sample_rate)
        self._container = self._open()

    def blocks(self, frames: int) -> Iterator[np.ndarray]:
        pieces, count = [], 0
        for piece in self._pieces(frames):
            pieces.append(piece)
            count += len(piece)
            if count >= frames:
                yield np.concatenate(pieces)
                pieces, count = [], 0
        if pieces:
            yield np.concatenate(pieces)

    def close(self) -> None:
        self._container.close()

    def _open(self) -> av.container.InputContainer:
        self._file.seek(0)
        try:
            return av.open(self._file, "r", options={"format_whitelist": _FORMATS}, metadata_errors="ignore")
        except (av.FFmpegError, OSError) as error:
            raise UnknownContainerError(error.strerror) from None

    def _counted_duration_s(self) -> float:
        """From the packets, without decoding them."""
        ticks = 0
        with self._open() as container:
            stream = container.streams.audio[self._track]
            with suppress(av.FFmpegError, IndexError):
                for packet in container.demux(stream):
                    ticks += packet.duration or 0
            return float(ticks * (stream.time_base or 0))

    def _pieces(self, frames: int) -> Iterator[np.ndarray]:
        converter, converts, due_s = None, None, None
        for frame, lost_s in _decode(self._container, self._container.streams.audio[self._track]):
            if frame is None:
                self.damage = "some of its audio is damaged, and counts as silence"
                if due_s is not None:
                    due_s += lost_s
                    yield from self._silence(lost_s, frames)
                continue
            if frame.time is not None:
                if due_s is not None and frame.time - due_s > _SHORTEST_GAP_S:
                    yield from self._silence(frame.time - due_s, frames)
                due_s = frame.time + frame.samples / frame.sample_rate
            # Files that were joined end to end can change their format on the way.
            if (form := (frame.format.name, frame.layout.name, frame.sample_rate)) != converts:
                yield from self._convert(converter, None)
                converter, converts = av.AudioResampler("flt", self._layout, self.sample_rate), form
            frame.pts = None
            yield from self._convert(converter, frame)
        yield from self._convert(converter, None)

    def _convert(self, converter: av.AudioResampler | None, frame: av.AudioFrame | None) -> list[np.ndarray]:
        """No frame drains the converter."""
        try:
            converted = converter.resample(frame) if converter else []
        except av.FFmpegError:
            self.damage = "some of its audio is damaged, and is left out"
            return []
        return [part.to_ndarray().reshape(-1, self.channels) for part in converted]

    def _silence(self, duration_s: float, frames: int) -> Iterator[np.ndarray]:
        if self._filled_s + duration_s > MAX_FILLED_S:
            self.damage = f"its timestamps leave gaps of over {MAX_FILLED_S // 3600} hours, which are closed"
            return
        self._filled_s += duration_s
        for left in range(round(duration_s * self.sample_rate), 0, -frames):
            yield np.zeros((min(left, frames), self.channels), np.float32)


class UnknownContainerError(Exception):
    """FFmpeg cannot open the file at all."""


def _decode(
    container: av.container.InputContainer, stream: av.AudioStream
) -> Iterator[tuple[av.AudioFrame | None, float]]:
    """Each frame, or None and the length of a packet that cannot be decoded. Ends where the file breaks."""
    # PyAV raises IndexError when a stream that the header did not list turns up.
    with suppress(av.FFmpegError, IndexError):
        for packet in container.demux(stream):
            try:
                frames = packet.decode()
            except av.FFmpegError:
                # The tags between two joined MP3 files are no damage.
                if not bytes(packet).startswith((b"ID3", b"TAG")):
                    yield None, float((packet.duration or 0) * (stream.time_base or 0))
            else:
                yield from ((frame, 0.0) for frame in frames)


def _stated_duration_s(
    container: av.container.InputContainer, stream: av.AudioStream, start_s: float
) -> float:
    """0 if the file states none."""
    if not container.format.name.startswith(_FORMATS_WITH_LENGTH):
        return 0.0
    if stream.duration and stream.time_base:
        return max(0.0, float(stream.duration * stream.time_base))
    # Matroska gives the time at which a track ends: in a tag, or only for the longest one.
    if end := re.fullmatch(r"(\d{1,4}):(\d\d):(\d\d(?:\.\d+)?)", stream.metadata.get("DURATION", "")):
        return max(0.0, 3600 * int(end[1]) + 60 * int(end[2]) + float(end[3]) - start_s)
    if container.duration and len(container.streams) == 1:
        return max(0.0, container.duration / av.time_base - start_s)
    return 0.0
