"""Decides which of a video's streams a copy of it can hold, and sets them up. None of them is coded again.

Import this module only when it is needed: PyAV takes a while to load.
"""

import io
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path

import av
from av.bitstream import BitStreamFilterContext
from av.container import InputContainer, OutputContainer
from av.stream import Stream

from echocanceller.errors import InputError
from echocanceller.files.containers import open_container, packets_of, track_title
from echocanceller.files.decoder import UnreadableError
from echocanceller.files.output_file import VIDEO, VideoEncoding
from echocanceller.files.reading import SoundReader

# By the decoder's name. FFmpeg's own encoders of these are experimental or missing.
_ENCODERS = {"opus": "libopus", "vorbis": "libvorbis", "mp3float": "libmp3lame"}
# For a track whose own codec cannot be written.
_FALLBACK_CODECS = ("aac", "libopus")
# For a track whose own rate cannot be written.
_FALLBACK_RATE_HZ = 48000
# For one channel: 144 kbit/s at 48 kHz, at which a second coding is not heard.
_BITS_PER_SAMPLE = 3
# The containers that have edit lists, codec tags and timecode tracks.
_QUICKTIME = ("mp4", "mov")
# An MP4 hides this many packets of a whole audio track: the codec's priming.
_PRIMING_PACKETS = 2
# The picture's first packet is looked for among this many.
_OPENING_PACKETS = 2000


def choose_video_encoding(
    path: Path, source: Path, track: int | None, sample_rate: int | None
) -> VideoEncoding:
    """Tries the start of the output, so that what it cannot hold is refused before any work is done."""
    if tuple(map(int, av.__version__.split(".")[:2])) < (14, 2):  # 14.0 loses the picture, with no error.
        raise InputError(f"{path}: writing a video needs PyAV 14.2 or later. Run: pip install --upgrade av")
    container = VIDEO[path.suffix.lower()]
    with SoundReader(source, track) as reader, open_video(source) as video:
        if not video.streams.video and len(video.streams) == 1 and source.suffix.lower() not in VIDEO:
            raise InputError(f"{path}: the microphone's file, {source}, is no video; write .wav or .flac")
        old = video.streams.audio[reader.track]
        rate_hz, name = sample_rate or reader.sample_rate, old.codec_context.name
        choices = [(codec, rate_hz) for codec in (_ENCODERS.get(name, name), *_FALLBACK_CODECS)]
        choices += [] if sample_rate else [(codec, _FALLBACK_RATE_HZ) for codec in _FALLBACK_CODECS]
        trials = (VideoEncoding(source, reader.track, container, *choice, (), ()) for choice in choices)
        if not (encoding := next((trial for trial in trials if _can_write(video, trial)), None)):
            raise InputError(f"{path}: cannot hold sound at {rate_hz} Hz; leave out --rate")
        copied, notes = [], []
        for stream in video.streams:
            if stream is old or _is_rebuilt(stream, video):
                continue
            codec = f" ({stream.codec_context.name})" if stream.codec_context else ""
            what = (
                "the cover picture"
                if _is_cover(stream)
                else f"{stream.type} stream {stream.index + 1}{codec}"
            )
            if stream.type == "audio" and stream.codec_context is None:
                notes.append(f"FFmpeg does not know the encoding of {what} of {source}, so that is left out")
            # FFmpeg would write a data stream without the description that a player needs to read it.
            elif stream.type != "data" and _can_write(
                video, replace(encoding, copied_streams=(stream.index,))
            ):
                copied.append(stream.index)
            elif stream.type in ("video", "audio") and not _is_cover(stream):
                advice = "write .wav" if container == "matroska" else "write .mkv"
                raise InputError(f"{path}: cannot hold {what} of {source} as it is; {advice}")
            else:
                notes.append(f"The output cannot hold {what} of {source}, so that is left out")
        encoding = replace(encoding, copied_streams=tuple(copied))
        notes += _check_picture(path, video, encoding)
        if place := sum(stream.index in copied for stream in video.streams.audio[: reader.track]):
            notes.append(f"The cleaned sound is audio track {place + 1}. Players start on track 1")
    return replace(encoding, notes=tuple(notes))


@contextmanager
def open_video(path: Path) -> Iterator[InputContainer]:
    with path.open("rb", buffering=0) as file:
        try:
            container = open_container(file)
        except UnreadableError:
            raise InputError(f"{path}: is no video, so its cleaned sound cannot be written as one") from None
        with container:
            yield container


def shown_packets(source: InputContainer) -> Iterator[av.Packet]:
    """Leaves out what a trimmed MP4 holds but hides, except what the shown frames are decoded from."""
    hidden: dict[int, list[av.Packet]] = defaultdict(list)
    for packet in packets_of(source):
        assert packet.stream is not None  # Only a packet that was made by hand has none.
        held = hidden[packet.stream.index]
        if packet.is_keyframe:
            del held[: -_PRIMING_PACKETS if packet.stream.type == "audio" else None]
        held.append(packet)
        if not packet.is_discard:
            yield from held
            held.clear()


class StreamCopier:
    """Gives `target` the source's streams in their order, with `sound` in the cleaned track's place."""

    def __init__(self, source: InputContainer, target: OutputContainer, encoding: VideoEncoding) -> None:
        self._target, self._encoding = target, encoding
        self._copies: dict[int, Stream] = {}
        self._filters: dict[int, BitStreamFilterContext] = {}
        target.metadata.update(source.metadata)
        if hasattr(source, "chapters"):  # PyAV has them from release 16.
            target.set_chapters(source.chapters())
        for stream in source.streams:
            if stream is source.streams.audio[encoding.track]:
                sound = target.add_stream(encoding.codec, encoding.sample_rate, layout="mono")
                assert isinstance(sound, av.AudioStream)
                sound.codec_context.bit_rate = _BITS_PER_SAMPLE * min(encoding.sample_rate, _FALLBACK_RATE_HZ)
                self.sound = sound
                self._copy_tags(stream, sound)
            elif stream.index in encoding.copied_streams:
                self._add_copy(stream)

    def copy(self, packet: av.Packet) -> bool:
        """Whether the packet belongs to a stream that is copied."""
        if packet.stream is None or (index := packet.stream.index) not in self._copies:
            return False
        time_base = packet.time_base
        for written in self._filters[index].filter(packet) if index in self._filters else [packet]:
            written.stream, written.time_base = self._copies[index], time_base
            self._target.mux(written)
        return True

    def _add_copy(self, stream: Stream) -> None:
        if _is_cover(stream) and self._encoding.container != "mp4":
            self._attach_cover(stream)
            return
        # Without `opaque`, PyAV looks for an encoder by the decoder's name, and finds none for AV1.
        new = self._copies[stream.index] = self._target.add_stream_from_template(stream, opaque=True)
        self._copy_tags(stream, new)
        if isinstance(stream, av.VideoStream) and isinstance(new, av.VideoStream) and not _is_cover(stream):
            self._describe_picture(stream, new)

    def _copy_tags(self, old: Stream, new: Stream) -> None:
        new.metadata.update({key: value for key, value in old.metadata.items() if key.upper() != "DURATION"})
        if title := track_title(old):
            new.metadata["title"] = title
            if self._encoding.container in _QUICKTIME:
                new.metadata["handler_name"] = title
        new.disposition = old.disposition.value  # type: ignore[assignment]  # Older releases need an int.

    def _describe_picture(self, old: av.VideoStream, new: av.VideoStream) -> None:
        """Carries over what the container says of the picture, which PyAV's template leaves out."""
        codec, is_quicktime = old.codec_context.name, self._encoding.container in _QUICKTIME
        if is_quicktime and codec == "hevc":
            # Apple's players refuse FFmpeg's default, `hev1`.
            is_tagged = old.container.format.name.startswith("mov")
            new.codec_context.codec_tag = old.codec_context.codec_tag if is_tagged else "hvc1"
        elif codec == "prores" and self._encoding.container == "mov":
            new.codec_context.codec_tag = old.codec_context.codec_tag  # It names the profile.
        if old.average_rate and not old.codec_context.framerate:
            new.codec_context.framerate = old.average_rate  # FFmpeg writes no timecode without it.
        ratio = old.sample_aspect_ratio
        if not ratio or ratio == (old.codec_context.sample_aspect_ratio or 1):
            return
        new.codec_context.sample_aspect_ratio = ratio
        if not is_quicktime and codec in ("h264", "hevc"):
            # PyAV cannot set Matroska's field for it, so it goes into the codec's own headers.
            options = f"{codec}_metadata=sample_aspect_ratio={ratio.numerator}/{ratio.denominator}"
            self._filters[old.index] = BitStreamFilterContext(options, old, new)

    def _attach_cover(self, cover: Stream) -> None:
        """Matroska keeps a cover as an attached file. FFmpeg would make a video track of it."""
        if self._encoding.container != "matroska" or not hasattr(self._target, "add_attachment"):
            raise ValueError("no place for a cover")
        with open_video(self._encoding.source) as source:
            picture = next(
                each for each in packets_of(source) if each.stream and each.stream.index == cover.index
            )
        if cover.codec_context is None:
            raise ValueError("a cover of an unknown kind")
        kind = cover.codec_context.name.replace("mjpeg", "jpeg")
        name = cover.metadata.get("filename", f"cover.{kind.replace('jpeg', 'jpg')}")
        self._target.add_attachment(name, f"image/{kind}", bytes(picture))


def _is_cover(stream: Stream) -> bool:
    return av.stream.Disposition.attached_pic in stream.disposition


def _is_rebuilt(stream: Stream, source: InputContainer) -> bool:
    """Whether it is an MP4's timecode or chapter track, which FFmpeg writes anew from the tags."""
    chapters = len(source.chapters()) if hasattr(source, "chapters") else 0
    return stream.type == "data" and ("timecode" in stream.metadata or 0 < chapters == stream.frames)


def _can_write(source: InputContainer, encoding: VideoEncoding) -> bool:
    try:
        with av.open(io.BytesIO(), "w", encoding.container) as target:
            StreamCopier(source, target, encoding)
            target.start_encoding()
    except (av.FFmpegError, ValueError):
        return False
    return True


def _check_picture(path: Path, source: InputContainer, encoding: VideoEncoding) -> list[str]:
    """Writes the picture's first packet and reads it back. The notes say what did not survive."""
    picture = next((stream for stream in source.streams.video if not _is_cover(stream)), None)
    opening = islice(shown_packets(source), _OPENING_PACKETS)
    if picture is None or not (first := next((each for each in opening if each.stream is picture), None)):
        return []
    if first.is_discard and encoding.container not in _QUICKTIME:
        raise InputError(
            f"{path}: cannot hide the footage that was trimmed from the start of {encoding.source}, "
            "as an MP4 does, so it would come back; write .mp4 or .mov"
        )
    trial = io.BytesIO()
    with av.open(trial, "w", encoding.container) as target:
        StreamCopier(source, target, replace(encoding, copied_streams=(picture.index,))).copy(first)
    notes = []
    with open_container(trial) as written:
        copy = written.streams.video[0]
        if (timecode := _timecode(source)) and not _timecode(written):
            notes.append(f"The timecode, {timecode}, is left out. A newer PyAV keeps it: pip install -U av")
        ratios = [float(stream.sample_aspect_ratio or 1) for stream in (picture, copy)]
        if abs(ratios[1] / ratios[0] - 1) > 0.01:
            shape = ratios[0] * picture.codec_context.width / picture.codec_context.height
            notes.append(
                f"The output cannot hold the picture's aspect ratio, {shape:.2f}:1, "
                "so it will look stretched. An .mp4 keeps it, with the newest PyAV"
            )
    return notes


def _timecode(container: InputContainer) -> str | None:
    tags = [*(stream.metadata for stream in container.streams), container.metadata]
    return next((value for each in tags for key, value in each.items() if key.lower() == "timecode"), None)
