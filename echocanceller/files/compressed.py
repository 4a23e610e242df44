"""Decodes one audio track of a compressed file or a video: PyAV's packets, placed by their timestamps.

Import this module only when such a file turns up: PyAV takes a while to load.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, groupby

import av
import numpy as np
from av.container import InputContainer

from echocanceller.files import containers
from echocanceller.files.blocks import silence
from echocanceller.files.containers import FilePart
from echocanceller.files.decoder import Decoder, Hole, UnreadableError
from echocanceller.files.file_view import File, FileView
from echocanceller.files.gaps import Span, with_gaps
from echocanceller.files.speakers import ogg_speakers

MAX_FILLED_S = 4 * 3600  # Of silence in all, so that damaged timestamps cannot fill the disk.
_LENGTH_SLACK_S = 0.5  # Containers round the length that they state, and count the codec's padding.
_TIGHTER_SLACK_S = {"flac": 0.0, "ogg": 0.1, "mp3": 0.15}  # These count samples, with at most their priming.
_LONGEST_PRIMING_S = 0.05  # A track may begin this late by its codec's priming.
_LONGEST_LOST_START_S = 30  # A track that begins later was recorded from a running stream.
_LONGEST_TRACK_DELAY_S = 0.5  # A fragmented MP4 delays a track by stretching its first frame.
_NOTABLE_UNREAD_FRACTION = 0.05  # Of the file's bytes. Less may be only the packet in which it was cut off.
# These are bare rows of frames. FFmpeg makes their timestamps up, by counting the frames that it finds.
_FORMATS_WITHOUT_TIMESTAMPS = ("mp3", "aac", "ac3", "eac3", "wav")
_CODECS_WITH_CHECKSUMS = ("flac", "ac3", "eac3", "wavpack")
_TAGS = (b"ID3", b"TAG", b"APETAGEX", b"LYRICS")  # They turn up as packets between files that were joined.
_OPUS_RATES_HZ = (8000, 12000, 16000, 24000, 48000)
_SUBTYPES = {"u8": "PCM_U8", "s16": "PCM_16", "s32": "PCM_24", "flt": "FLOAT", "dbl": "DOUBLE"}

FrameSpan = Span[av.AudioFrame]
PositionedSpan = tuple[int, FrameSpan]
"""With the position of its packet in the file, or in Ogg of its page."""


class CompressedDecoder(Decoder):
    """Sound that is missing or cannot be decoded becomes silence, so that the rest keeps its time."""

    def __init__(self, file: File, track: int | None) -> None:
        """With no `track`, the first that can be decoded."""
        self._file, self._parts = file, containers.find_parts(file)
        self._holes: list[Hole] = []
        self.holes = self._holes
        with containers.open_container(self._view(self._parts[0])) as container:
            tracks = dict(enumerate(container.streams.audio))
            self.titles = [containers.track_title(stream) for stream in tracks.values()]
            self.undecodable_tracks = [number for number in tracks if tracks[number].codec_context is None]
            self.track = min(tracks.keys() - self.undecodable_tracks, default=0) if track is None else track
            stream = self._stream(container)
            self.has_timestamps = container.format.name not in _FORMATS_WITHOUT_TIMESTAMPS
            self._is_mp4 = container.format.name.startswith("mov")
            self.start_s, spans = self._timed(container, self._parts[0])
            # The first decoded frame gives the format, because headers misstate it, as for HE-AAC.
            first = next(span.sound for span in spans if span.sound)
            slack_s = _TIGHTER_SLACK_S.get(container.format.name, _LENGTH_SLACK_S)
            self._take_format(container.format.name, stream, first)
        durations_s = [self._duration_s(part) for part in self._parts]
        self.frames = round(sum(durations_s) * self.sample_rate) or first.samples
        self.slack_frames = round(len(self._parts) * slack_s * self.sample_rate)
        if not all(part.is_finished for part in self._parts[:-1]):
            self.damage = "one of its chained streams was cut off, and is read as far as it goes"

    def blocks(self, frames: int) -> Iterator[np.ndarray]:
        # Files that were joined end to end can change their format on the way.
        for form, spans in groupby(self._placed(), lambda span: span.sound and _form(span.sound)):
            if form is None:
                lost_s = sum(span.duration_s for span in spans)
                yield from silence(round(lost_s * self.sample_rate), self.channels)
                continue
            converter = av.AudioResampler("flt", self._layout, self.sample_rate, frames)
            try:
                for frame in chain((span.sound for span in spans), [None]):
                    for converted in converter.resample(frame):
                        yield converted.to_ndarray().reshape(-1, self.channels)[:, self._channel_order]
            except av.FFmpegError:
                self.damage = "some of its audio is damaged, and is left out"

    def _take_format(self, format_name: str, stream: av.AudioStream, first: av.AudioFrame) -> None:
        codec = stream.codec_context.codec
        self.sample_rate, self.channels = first.sample_rate, first.layout.nb_channels
        self._layout = first.layout
        self.subtype = codec.name.upper()
        if codec.lossless and not codec.lossy:
            self.subtype = _SUBTYPES.get(first.format.packed.name, "FLOAT")
        names = [channel.name for channel in first.layout.channels]
        self.speakers = tuple(names) if "FL" in names else ()
        self._channel_order: slice | list[int] = slice(None)
        if format_name != "ogg" or self.subtype == "FLAC":
            return
        # Users count channels in the file's own order, which FFmpeg changes.
        if self.channels > 2 and set(names) == set(ogg_speakers(self.channels)):
            self.speakers = ogg_speakers(self.channels)
            self._channel_order = [names.index(name) for name in self.speakers]
        # FFmpeg decodes all Opus at 48 kHz. The header gives the rate that it was recorded at.
        if (header := stream.codec_context.extradata or b"").startswith(b"OpusHead"):
            recorded_hz = int.from_bytes(header[12:16], "little")
            self.sample_rate = next((rate for rate in _OPUS_RATES_HZ if rate >= recorded_hz), 48000)

    def _duration_s(self, part: FilePart) -> float:
        """As the file states it, or else as its packets add up."""
        with suppress(UnreadableError), containers.open_container(view := self._view(part)) as container:
            stream = self._stream(container)
            if part.last_granule and len(container.streams) == 1:
                # FFmpeg's own figure leaves out a damaged last page, and may count the time before the start.
                end_s = float(part.last_granule * (stream.time_base or 0))
                return max(0.0, end_s - self._timed(container, part)[0])
            if stated_s := containers.stated_duration_s(view, container, stream):
                return stated_s
            if container.format.name == "flac":
                self.wrong_claim = "gives no length"
            packets = (packet for packet in containers.packets_of(container) if packet.stream is stream)
            return float(sum(packet.duration or 0 for packet in packets) * (stream.time_base or 0))
        return 0.0

    def _placed(self) -> Iterator[FrameSpan]:
        """The frames of all parts, with one span for each hole, and none for a lost end."""
        time_s = lost_s = filled_s = 0.0
        for index, span in enumerate(self._spans()):
            if span.sound is None:
                lost_s += span.duration_s
                continue
            if filled_s + lost_s > MAX_FILLED_S:
                self.damage = f"its gaps come to over {MAX_FILLED_S // 3600} hours, and are closed"
            elif lost_s:
                if not self.has_timestamps:  # Only whole frames can have been lost.
                    lost_s = max(round(lost_s / span.duration_s), 1) * span.duration_s
                is_after_first_frame = index == 2 and time_s > 0
                if not (self._is_mp4 and is_after_first_frame and lost_s <= _LONGEST_TRACK_DELAY_S):
                    self._holes.append(Hole(time_s, lost_s))
                yield Span(None, lost_s)
                time_s, filled_s = time_s + lost_s, filled_s + lost_s
            if span.time_s is not None and len(self._parts) == 1:
                self.timestamp_lead_s = span.time_s - self.start_s - time_s
            span.sound.pts = None  # The converter would fill gaps by rules of its own.
            yield span
            time_s, lost_s = time_s + span.duration_s, 0.0
        self.is_cut_off |= (lost_s > 0 and not self.damage) or not self._parts[-1].is_finished

    def _spans(self) -> Iterator[FrameSpan]:
        for part in self._parts:
            try:
                with containers.open_container(self._view(part)) as container:
                    yield from self._timed(container, part)[1]
            except UnreadableError:
                self.damage = "one of its chained streams cannot be read, and is left out"

    def _timed(self, container: InputContainer, part: FilePart) -> tuple[float, Iterator[FrameSpan]]:
        """When the track begins, and its frames with a lost span for each gap in their timestamps."""
        stream, format_name = self._stream(container), container.format.name
        decoded = self._decoded(container, part)
        if format_name == "ogg":
            decoded = _timed_by_page_ends(decoded)
        lost_s = 0.0
        for position, first in decoded:  # noqa: B007
            if first.sound:
                break
            lost_s += first.duration_s
        else:
            raise UnreadableError("is damaged: none of its audio can be decoded")
        start_s = 0.0 if first.time_s is None else first.time_s - lost_s
        # A late start is a hole if a page was skipped, and in FLAC, whose frames count from 0.
        skipped_a_page = len(container.streams) == 1 and position > (part.first_sound_at or position)
        if (format_name == "flac" or skipped_a_page) and _LONGEST_PRIMING_S < start_s < _LONGEST_LOST_START_S:
            start_s = 0.0
        spans = chain([Span(None, lost_s), first] if lost_s else [first], (span for _, span in decoded))
        return start_s, with_gaps(spans, start_s, float(stream.time_base or 0))

    def _decoded(self, container: InputContainer, part: FilePart) -> Iterator[PositionedSpan]:
        """Each frame, and a lost span for each damaged packet."""
        stream, last = self._stream(container), None
        if stream.codec_context.name in _CODECS_WITH_CHECKSUMS:
            # Otherwise a frame that fails its checksum is played, as a burst of noise.
            stream.codec_context.options = {"err_detect": "crccheck+explode"}
        for packet in containers.packets_of(container):
            if last is None or (packet.pos or 0) >= (last.pos or 0):
                last = packet
            if packet.stream is stream:
                yield from ((packet.pos or 0, span) for span in self._spans_in(packet, container.format.name))
        with suppress(av.FFmpegError):  # Some decoders hold the last frames back.
            for frame in stream.codec_context.decode(None):
                yield 0, Span(frame, frame.samples / frame.sample_rate)
        if last is not None and containers.breaks_off(self._view(part), container, last):
            if (unread := 1 - ((last.pos or part.end) + last.size) / part.end) > _NOTABLE_UNREAD_FRACTION:
                self.damage = f"cannot be read past a damaged place, so its last {unread:.0%} is left out"
            else:
                self.is_cut_off = True

    def _spans_in(self, packet: av.Packet, format_name: str) -> list[FrameSpan]:
        try:
            frames = packet.decode()
        except av.FFmpegError:
            if self.has_timestamps:
                return [Span(None, max(0.0, float((packet.duration or 0) * (packet.time_base or 0))))]
            if bytes(packet).lstrip(b"\0").startswith(_TAGS):
                return []
            return [Span(None, 8 * packet.size / (packet.stream.codec_context.bit_rate or np.inf))]
        # Before damage, FLAC's parser joins several frames, and gives them the timestamp of another.
        is_timed = self.has_timestamps and (len(frames) == 1 or format_name != "flac")
        return [
            Span(frame, frame.samples / frame.sample_rate, frame.time if is_timed else None)
            for frame in frames
        ]

    def _stream(self, container: InputContainer) -> av.AudioStream:
        tracks = len(container.streams.audio)
        if self.track >= tracks:
            cause = f"has no audio track {self.track + 1}, only {tracks}" if tracks else "has no audio"
            raise UnreadableError(cause)
        if (stream := container.streams.audio[self.track]).codec_context is None:
            raise UnreadableError(f"its audio track {self.track + 1} is in an encoding that cannot be read")
        return stream

    def _view(self, part: FilePart) -> File:
        return self._file if len(self._parts) == 1 else FileView(self._file, part.start, part.end)


def _form(frame: av.AudioFrame) -> tuple[str, str, int]:
    return frame.format.name, frame.layout.name, frame.sample_rate


def _timed_by_page_ends(decoded: Iterable[PositionedSpan]) -> Iterator[PositionedSpan]:
    """An Ogg page states only when it ends. FFmpeg starts it where the last one ended, even across a hole."""
    held: list[PositionedSpan] = []
    for _, same_page in groupby(decoded, lambda positioned: positioned[0]):
        page = list(same_page)
        end_s, left_s = page[0][1].time_s, sum(span.duration_s for _, span in held)
        for position, span in held:
            yield position, span if end_s is None else span._replace(time_s=end_s - left_s)
            left_s -= span.duration_s
        held = page
    yield from held
