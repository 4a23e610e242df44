"""Writes a copy of a video in which one audio track is replaced. The other streams are not coded again.

Import this module only when it is needed: PyAV takes a while to load.
"""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import soxr
from av.container import InputContainer, OutputContainer

from echocanceller.errors import InputError, RunError
from echocanceller.files.containers import open_container, track_title
from echocanceller.files.decoder import UnreadableError
from echocanceller.files.output_file import VIDEO, VideoEncoding
from echocanceller.files.reading import SoundReader
from echocanceller.files.whole_files import whole_file

# By the decoder's name. FFmpeg's own encoders of these are experimental or missing.
_ENCODERS = {"opus": "libopus", "vorbis": "libvorbis", "mp3float": "libmp3lame"}
# For a track whose own codec cannot be written.
_FALLBACK_CODECS, _FALLBACK_RATE_HZ = ("aac", "libopus"), 48000
# For one channel: 144 kbit/s at 48 kHz, at which a second coding is not heard.
_BITS_A_SAMPLE = 3
# The new track follows the old one's timestamps once they are this far off: under a frame at 60 a second.
_SYNC_TOLERANCE_S = 0.005


def choose_video_encoding(path: Path, source: Path, track: int, sample_rate: int | None) -> VideoEncoding:
    """Tries the header of the output, so that what it cannot hold is refused before any work is done."""
    if tuple(map(int, av.__version__.split(".")[:2])) < (14, 2):  # 14.0 loses the picture, with no error.
        raise InputError(f"{path}: writing a video needs PyAV 14.2 or later. Run: pip install --upgrade av")
    container = VIDEO[path.suffix.lower()]
    with SoundReader(source, track) as reader, _opened(source) as video:
        if not video.streams.video and len(video.streams) == 1 and source.suffix.lower() not in VIDEO:
            raise InputError(f"{path}: the microphone's file, {source}, is no video; write .wav or .flac")
        old = video.streams.audio[track]
        rate_hz, name = sample_rate or reader.sample_rate, old.codec_context.name
        choices = [(codec, rate_hz) for codec in (_ENCODERS.get(name, name), *_FALLBACK_CODECS)]
        choices += [] if sample_rate else [(codec, _FALLBACK_RATE_HZ) for codec in _FALLBACK_CODECS]
        trials = (VideoEncoding(source, track, container, *choice, (), ()) for choice in choices)
        if not (encoding := next((trial for trial in trials if _can_write(video, trial)), None)):
            raise InputError(f"{path}: cannot hold sound at {rate_hz} Hz; leave out --rate")
        copied, notes = [], []
        for stream in video.streams:
            if stream is old:
                continue
            codec = f" ({stream.codec_context.name})" if stream.codec_context else ""
            what = f"{stream.type} stream {stream.index + 1}{codec} of {source}"
            if _can_write(video, replace(encoding, copied_streams=(stream.index,))):
                copied.append(stream.index)
            elif stream.type in ("video", "audio"):
                advice = "write .wav" if container == "matroska" else "write .mkv"
                raise InputError(f"{path}: cannot hold {what} as it is; {advice}")
            else:
                notes.append(f"The output cannot hold {what}, so that is left out")
        if track:
            notes.append(f"The cleaned sound is audio track {track + 1}. Players start on track 1")
    return replace(encoding, copied_streams=tuple(copied), notes=tuple(notes))


class VideoOutput:
    """Takes mono blocks, and copies the other streams' packets up to the same time."""

    def __init__(
        self,
        source: InputContainer,
        target: OutputContainer,
        encoding: VideoEncoding,
        block_rate: float,
        start_s: float,
        timestamp_lead_s: Callable[[], float],
    ) -> None:
        self._target, self._rate = target, encoding.sample_rate
        self._sound, self._copies = _add_streams(source, target, encoding)
        self._packets = source.demux()
        self._resampler = soxr.ResampleStream(block_rate, self._rate, 1) if block_rate != self._rate else None
        self._start_s, self._timestamp_lead_s = start_s, timestamp_lead_s
        self._frames, self._shift_s, self._copied_to_s = 0, 0.0, -np.inf

    def write(self, block: np.ndarray) -> None:
        self._encode(self._resampler.resample_chunk(block) if self._resampler else block)
        self._copy_until(self._start_s + self._shift_s + self._frames / self._rate)

    def end_at(self, duration_s: float) -> None:
        """The track ends with its samples, which a codec may pad."""
        if self._resampler:
            self._encode(self._resampler.resample_chunk(np.zeros(0, np.float32), last=True))
        self._mux_sound(self._sound.encode(None))
        self._copy_until(np.inf)

    def _encode(self, block: np.ndarray) -> None:
        if len(block):
            frame = av.AudioFrame.from_ndarray(np.clip(block, -1, 1)[None], format="flt", layout="mono")
            frame.sample_rate, frame.time_base, frame.pts = self._rate, Fraction(1, self._rate), self._frames
            self._frames += len(block)
            self._mux_sound(self._sound.encode(frame))

    def _mux_sound(self, packets: list[av.Packet]) -> None:
        for packet in packets:
            assert packet.pts is not None and packet.time_base
            if abs(error_s := self._timestamp_lead_s() - self._shift_s) > _SYNC_TOLERANCE_S:
                # By a small part of a packet at a time, so that the timestamps keep their order.
                step_s = float((packet.duration or 0) * packet.time_base) / 16
                self._shift_s += min(max(error_s, -step_s), step_s)
            packet.pts = packet.dts = packet.pts + round((self._start_s + self._shift_s) / packet.time_base)
            self._target.mux(packet)

    def _copy_until(self, time_s: float) -> None:
        while self._copied_to_s < time_s and (packet := self._next_packet()) is not None:
            if packet.size and packet.stream.index in self._copies:
                if packet.dts is not None and packet.time_base:
                    self._copied_to_s = float(packet.dts * packet.time_base)
                packet.stream = self._copies[packet.stream.index]
                self._target.mux(packet)

    def _next_packet(self) -> av.Packet | None:
        """None at the end, or where the file breaks. Reading the sound has warned of that."""
        with suppress(av.FFmpegError, IndexError):
            return next(self._packets, None)
        return None


@contextmanager
def video_output(
    path: Path,
    encoding: VideoEncoding,
    source_rate: int,
    true_rate: int,
    timestamp_lead_s: Callable[[], float],
) -> Iterator[VideoOutput]:
    """`true_rate` is what the old track was read at, and `timestamp_lead_s` gives its reader's latest."""
    with SoundReader(encoding.source, encoding.track) as reader:
        # The picture keeps the file's own clock, so the sound must too, even if its stated rate is wrong.
        block_rate, start_s = source_rate * reader.sample_rate / true_rate, reader.start_s
    with (
        whole_file(path) as partial,
        _opened(encoding.source) as source,
        partial.open("wb", buffering=0) as file,
    ):
        try:
            with av.open(file, "w", encoding.container) as target:
                yield VideoOutput(source, target, encoding, block_rate, start_s, timestamp_lead_s)
        except av.FFmpegError as error:
            raise RunError(f"{path}: cannot write: {error.strerror}. A .wav file may do") from None


@contextmanager
def _opened(path: Path) -> Iterator[InputContainer]:
    with path.open("rb", buffering=0) as file:
        try:
            container = open_container(file)
        except UnreadableError:
            raise InputError(f"{path}: is no video, so its cleaned sound cannot be written as one") from None
        with container:
            yield container


def _can_write(source: InputContainer, encoding: VideoEncoding) -> bool:
    try:
        with av.open(io.BytesIO(), "w", encoding.container) as target:
            _add_streams(source, target, encoding)
            target.start_encoding()
    except (av.FFmpegError, ValueError):
        return False
    return True


def _add_streams(
    source: InputContainer, target: OutputContainer, encoding: VideoEncoding
) -> tuple[av.AudioStream, dict[int, av.stream.Stream]]:
    """The new track, and the copy of each other stream by its index. They keep their order."""
    old, streams = source.streams.audio[encoding.track], {}
    target.metadata.update(source.metadata)
    if hasattr(source, "chapters"):  # PyAV has them from release 16.
        target.set_chapters(source.chapters())
    for stream in source.streams:
        if stream is old:
            new: av.stream.Stream
            new = sound = target.add_stream(encoding.codec, encoding.sample_rate, layout="mono")
            assert isinstance(sound, av.AudioStream)
            sound.bit_rate = _BITS_A_SAMPLE * min(encoding.sample_rate, _FALLBACK_RATE_HZ)
        elif stream.index in encoding.copied_streams:
            # Without `opaque`, PyAV looks for an encoder by the decoder's name, and finds none for AV1.
            new = streams[stream.index] = target.add_stream_from_template(stream, opaque=True)
        else:
            continue
        new.metadata.update(
            {key: value for key, value in stream.metadata.items() if key.upper() != "DURATION"}
        )
        if title := track_title(stream):
            new.metadata.update(
                {"title": title} | ({"handler_name": title} if encoding.container in ("mp4", "mov") else {})
            )
        new.disposition = stream.disposition.value  # type: ignore[assignment]  # Older releases need an int.
    assert isinstance(sound, av.AudioStream)
    return sound, streams
