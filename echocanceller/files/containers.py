"""Decodes one audio track of an MP4, M4A, WebM, MKV or similar file, through PyAV.

Import this module only when such a file turns up: PyAV takes a while to load.
"""

import re
from collections.abc import Iterator

import av
import numpy as np

from echocanceller.files.decoder import Decoder, Hole, UnreadableError
from echocanceller.files.gaps import Span, with_gaps
from echocanceller.files.packets import TrackSpans, demuxed, open_container
from echocanceller.files.splice import File

# Only these store a length. For the others FFmpeg guesses one from the bit rate.
_FORMATS_WITH_LENGTH = ("mov", "matroska", "avi", "wv")
_LENGTH_SLACK_S = 0.5
# A track may begin this late by its codec's priming. One that begins much later is from a running stream.
_LONGEST_PRIMING_S, _LONGEST_LOST_START_S = 0.05, 30
_LONGEST_DELAY_S = 0.5
MAX_FILLED_S = 4 * 3600
_SUBTYPES = {"u8": "PCM_U8", "s16": "PCM_16", "s32": "PCM_24", "flt": "FLOAT", "dbl": "DOUBLE"}


class ContainerDecoder(Decoder):
    """Sound that is missing or cannot be decoded becomes silence, so that the rest keeps its time."""

    def __init__(
        self,
        file: File,
        track: int = 0,
        *,
        has_holes: bool = False,
        sample_rate: int | None = None,
        stated_packets: int | None = None,
    ) -> None:
        """`has_holes` makes a late start count as a loss. `TrackSpans` explains `stated_packets`."""
        self._holes: list[Hole] = []
        self.holes = self._holes
        self._filled_s = 0.0
        self._track_spans = TrackSpans(file, track, stated_packets)
        with open_container(file) as container:
            self.tracks = len(container.streams.audio)
            self.titles = [track_title(stream) for stream in container.streams.audio]
            if track >= self.tracks:
                raise UnreadableError(
                    f"has no audio track {track + 1}, only {self.tracks}" if self.tracks else "has no audio"
                )
            stream = container.streams.audio[track]
            if stream.codec_context is None:
                raise UnreadableError("its audio is in an encoding that cannot be read")
            # The first decoded frame gives the format, because headers misstate it, as for HE-AAC.
            first, self.start_s = self._first_frame()
            if has_holes and _LONGEST_PRIMING_S < self.start_s < _LONGEST_LOST_START_S:
                self.start_s = 0.0
            self.sample_rate, self.channels = sample_rate or first.sample_rate, first.layout.nb_channels
            # A fragmented MP4 delays a track by stretching its first frame. That gap is no loss.
            may_be_delayed = "mov" in container.format.name and not has_holes
            self._priming_s = first.samples / first.sample_rate if may_be_delayed else None
            self._tick_s = float(stream.time_base or 0)
            self._layout = first.layout
            if "FL" in (speakers := tuple(channel.name for channel in first.layout.channels)):
                self.speakers = speakers
            codec = stream.codec_context.codec
            self.subtype = codec.name.upper()
            if codec.lossless and not codec.lossy:
                self.subtype = _SUBTYPES.get(first.format.packed.name, "FLOAT")
            duration_s = _stated_duration_s(container, stream, self.start_s)
            if not duration_s:
                duration_s = sum(packet.duration or 0 for packet in demuxed(container, track)) * self._tick_s
        self.frames = round(duration_s * self.sample_rate) or first.samples
        self.slack_frames = round(_LENGTH_SLACK_S * self.sample_rate)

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

    def _first_frame(self) -> tuple[av.AudioFrame, float]:
        """The first that decodes, and when the track begins."""
        lost_s = 0.0
        for span in self._track_spans:
            if span.sound is not None:
                return span.sound, 0.0 if span.time_s is None else span.time_s - lost_s
            lost_s += span.duration_s
        raise UnreadableError("is damaged: none of its audio can be decoded")

    def _spans(self) -> Iterator[Span[av.AudioFrame]]:
        """With one span for each lost stretch, and none for a lost end."""
        lost_s = None
        for span in with_gaps(self._track_spans, self.start_s, self._tick_s):
            if span.sound is None:
                lost_s = (lost_s or 0.0) + span.duration_s
                continue
            if lost_s is not None:
                yield Span(None, lost_s)
            lost_s = None
            yield span
        self.is_cut_off |= lost_s is not None

    def _pieces(self, frames: int) -> Iterator[np.ndarray]:
        converter, converts, time_s = None, None, 0.0
        for frame, duration_s, timestamp_s in self._spans():
            if frame is None:
                # What the converter holds belongs before the silence.
                yield from self._convert(converter, None)
                converter = converts = None
                if self._filled_s + duration_s > MAX_FILLED_S:
                    self.damage = f"its gaps come to over {MAX_FILLED_S // 3600} hours, and are closed"
                    continue
                self._filled_s += duration_s
                if time_s != self._priming_s or duration_s > _LONGEST_DELAY_S:
                    self._holes.append(Hole(time_s, duration_s))
                for left in range(round(duration_s * self.sample_rate), 0, -frames):
                    yield np.zeros((min(left, frames), self.channels), np.float32)
                time_s += duration_s
                continue
            if timestamp_s is not None:
                self.timestamp_lead_s = timestamp_s - self.start_s - time_s
            time_s += duration_s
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


def track_title(stream: av.stream.Stream) -> str:
    """Matroska has a title. MP4 has a name, or else names the track's handler."""
    tags = {key.lower(): value for key, value in stream.metadata.items()}
    handler = tags.get("handler_name", "")
    is_generic = re.search("handler|core media|iso media", handler, re.IGNORECASE)
    return tags.get("title") or tags.get("name") or ("" if is_generic else handler)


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
