"""Writes a copy of a video in which one audio track is replaced.

Import this module only when it is needed: PyAV takes a while to load.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from av.container import InputContainer, OutputContainer

from echocanceller.errors import RunError
from echocanceller.files.blocks import BlockResampler
from echocanceller.files.output_file import VideoEncoding
from echocanceller.files.reading import SoundReader
from echocanceller.files.video_streams import StreamCopier, open_video, shown_packets
from echocanceller.files.whole_files import whole_file

# The new track follows the old one's timestamps once they are this far off: under a frame at 60 a second.
_SYNC_TOLERANCE_S = 0.005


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
        self._streams, self._packets = StreamCopier(source, target, encoding), shown_packets(source)
        self._resampler = BlockResampler(block_rate, self._rate)
        self._start_s, self._timestamp_lead_s = start_s, timestamp_lead_s
        self._frames, self._shift_s, self._copied_to_s = 0, 0.0, -np.inf

    def write(self, block: np.ndarray) -> None:
        for piece in self._resampler.process(block):
            self._encode(piece)
        self._copy_until(self._start_s + self._shift_s + self._frames / self._rate)

    def end_at(self, duration_s: float) -> None:
        """The track ends with its samples, which a codec may pad."""
        for rest in self._resampler.flush():
            self._encode(rest[:, 0])
        self._mux_sound(self._streams.sound.encode(None))
        self._copy_until(np.inf)

    def _encode(self, block: np.ndarray) -> None:
        if len(block):
            frame = av.AudioFrame.from_ndarray(np.clip(block, -1, 1)[None], format="flt", layout="mono")
            frame.sample_rate, frame.time_base, frame.pts = self._rate, Fraction(1, self._rate), self._frames
            self._frames += len(block)
            self._mux_sound(self._streams.sound.encode(frame))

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
        while self._copied_to_s < time_s and (packet := next(self._packets, None)) is not None:
            packet_s = None if packet.dts is None else float(packet.dts * (packet.time_base or 0))
            if self._streams.copy(packet) and packet_s is not None:
                self._copied_to_s = packet_s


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
    with whole_file(path) as partial, open_video(encoding.source) as source:
        try:
            # By name, so that FFmpeg itself writes, and gives the system's own reason if it cannot.
            with av.open(f"file:{partial}", "w", encoding.container) as target:
                yield VideoOutput(source, target, encoding, block_rate, start_s, timestamp_lead_s)
        except av.FFmpegError as error:
            advice = "" if isinstance(error, OSError) else ". A .wav file may do"
            raise RunError(f"{path}: cannot write: {error.strerror}{advice}") from None
