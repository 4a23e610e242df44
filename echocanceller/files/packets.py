"""Decodes a track's packets through PyAV, reads on past damage, and says how long each lost stretch is."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import groupby

import av

from echocanceller.files.gaps import Span
from echocanceller.files.ogg import find_links
from echocanceller.files.splice import File, find, patched, read_at

# Playlists are left out, because they would make FFmpeg open other files and addresses.
_FORMATS = "mov,matroska,ogg,flac,mp3,aac,ac3,eac3,wav,caf,avi,asf,flv,mpegts,mpeg,amr,wv"
# `sortdts` makes FFmpeg go by an AVI file's index, and so keep time across damage.
_OPTIONS = {"format_whitelist": _FORMATS, "fflags": "+sortdts"}
# These are bare rows of frames. FFmpeg makes their timestamps up, by counting the frames that it finds.
_FORMATS_WITHOUT_TIMESTAMPS = ("mp3", "aac", "ac3", "eac3", "wav")
_CODECS_WITH_CHECKSUMS = ("flac", "ac3", "eac3", "wavpack")
_TAGS = (b"ID3", b"TAG", b"APETAGEX", b"LYRICS")
# Earlier releases fail on a tag that is not UTF-8 unless told otherwise. Later ones have no such argument.
_OPEN_ARGUMENTS: dict = {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}

Decoded = tuple[av.Packet, list[av.AudioFrame] | None]
"""A packet with its frames, or with None if it is damaged."""


class UnknownContainerError(Exception):
    """FFmpeg cannot open the file at all."""


def open_container(file: File) -> av.container.InputContainer:
    # With plain `options`, PyAV 14 crashes on a file whose header lists no streams, such as FLV.
    try:
        return av.open(patched(file, {}), "r", container_options=_OPTIONS, **_OPEN_ARGUMENTS)
    except (av.FFmpegError, OSError) as error:
        raise UnknownContainerError(error.strerror) from None


def demuxed(container: av.container.InputContainer, track: int) -> Iterator[av.Packet]:
    """Ends where the file breaks."""
    # PyAV raises IndexError when a stream that the header did not list turns up.
    with suppress(av.FFmpegError, IndexError):
        yield from container.demux(container.streams.audio[track])


class TrackSpans:
    """`stated_packets` is how many packets the track had, if that is known and the file's end is there."""

    def __init__(self, file: File, track: int, stated_packets: int | None) -> None:
        self._file, self._track, self._stated_packets = file, track, stated_packets

    def __iter__(self) -> Iterator[Span[av.AudioFrame]]:
        with open_container(self._file) as container:
            if container.format.name in _FORMATS_WITHOUT_TIMESTAMPS:
                yield from self._by_bytes(container)
            elif container.format.name == "ogg":
                yield from self._by_pages(container)
            else:
                yield from _by_timestamps(self._decoded(container), container.format.name)

    def _by_pages(self, container: av.container.InputContainer) -> Iterator[Span[av.AudioFrame]]:
        """An Ogg page states only when it ends. FFmpeg starts it where the last ended, even across a loss."""
        stream = container.streams.audio[self._track]
        header = stream.codec_context.extradata or b""
        skipped = int.from_bytes(header[10:12], "little") if header.startswith(b"OpusHead") else 0
        for position, packets in groupby(self._decoded(container), lambda decoded: decoded[0].pos):
            spans = list(_by_timestamps(packets, "ogg"))
            if (granule := self._resumed_pages.get(position or 0, -1)) < 0:
                yield from spans
                continue
            time_s = float((granule - skipped) * (stream.time_base or 0)) - sum(s.duration_s for s in spans)
            for span in spans:
                yield span._replace(time_s=time_s)
                time_s += span.duration_s

    @cached_property
    def _resumed_pages(self) -> dict[int, int]:
        return {start: end for link in find_links(self._file) for start, end in link.resumed_pages.items()}

    def _by_bytes(self, container: av.container.InputContainer) -> Iterator[Span[av.AudioFrame]]:
        owed_packets = 0.0
        for size, frames in self._stretches(container):
            if frames is None:
                packet_s, packets_per_byte = self._loss_rate
                owed_packets += size * packets_per_byte
                yield Span(None, (lost_packets := max(0, round(owed_packets))) * packet_s)
                owed_packets -= lost_packets
            yield from (Span(frame, _duration_s(frame)) for frame in frames or ())

    @cached_property
    def _loss_rate(self) -> tuple[float, float]:
        """A packet's length, and how many packets a lost byte stands for.

        The lost bytes share the packets that are missing. With no count of those, the mean bit rate is used.
        """
        lost_bytes = kept_bytes = 0
        durations_s: Counter[float] = Counter()
        with open_container(self._file) as container:
            for size, frames in self._stretches(container):
                if frames is None:
                    lost_bytes += size
                else:
                    kept_bytes += size
                    durations_s[sum(map(_duration_s, frames))] += 1
        if not kept_bytes:
            return 0.0, 0.0
        packet_s, kept_packets = durations_s.most_common(1)[0][0], durations_s.total()
        if self._stated_packets:
            return packet_s, (self._stated_packets - kept_packets) / lost_bytes
        return packet_s, kept_packets / kept_bytes

    def _stretches(
        self, container: av.container.InputContainer
    ) -> Iterator[tuple[int, list[av.AudioFrame] | None]]:
        """The size and the frames of each sound packet, and the size and None for the junk between two."""
        held: tuple[int, list[av.AudioFrame]] | None = None
        kept_until = end = None
        for packet, frames in self._decoded(container):
            # Decoders pass over leading zeros.
            if not (data := bytes(packet).lstrip(b"\0") or bytes(packet)):
                continue
            # FFmpeg drops some junk without a trace, even in the packets' positions. So they are looked up.
            start = max(packet.pos or 0, 0) if end is None else end
            if read_at(self._file, start, len(data)) != data:
                start = find(self._file, data, start) or start
            kept_until, end = start if kept_until is None else kept_until, start + len(data)
            if frames is None:
                container.streams.audio[self._track].codec_context.flush_buffers()
                continue
            yield from self._up_to(start, kept_until, held)
            held, kept_until = (len(data), frames), end
        yield from self._up_to(end or 0, kept_until or 0, held)

    def _up_to(
        self, position: int, kept_until: int, held: tuple[int, list[av.AudioFrame]] | None
    ) -> Iterator[tuple[int, list[av.AudioFrame] | None]]:
        # The tags between two joined files are no damage.
        if position > kept_until and not read_at(self._file, kept_until, 8).startswith(_TAGS):
            # The junk almost always begins inside the packet before it, which would be a burst of noise.
            yield position - kept_until + (held[0] if held else 0), None
        elif held:
            yield held

    def _decoded(self, container: av.container.InputContainer) -> Iterator[Decoded]:
        context = container.streams.audio[self._track].codec_context
        if context.name in _CODECS_WITH_CHECKSUMS:
            # Otherwise a frame that fails its checksum is played, as a burst of noise.
            context.options = {"err_detect": "crccheck+explode"}
        for packet in demuxed(container, self._track):
            try:
                frames = packet.decode()
            except av.FFmpegError:
                frames = None
            yield packet, frames


def _by_timestamps(packets: Iterable[Decoded], format_name: str) -> Iterator[Span[av.AudioFrame]]:
    for packet, frames in packets:
        if frames is None:
            yield Span(None, max(0.0, float((packet.duration or 0) * (packet.time_base or 0))))
            continue
        # Before damage, FLAC's parser joins several frames, and gives them the timestamp of another.
        is_timed = len(frames) == 1 or format_name != "flac"
        yield from (Span(frame, _duration_s(frame), frame.time if is_timed else None) for frame in frames)


def _duration_s(frame: av.AudioFrame) -> float:
    return frame.samples / frame.sample_rate
