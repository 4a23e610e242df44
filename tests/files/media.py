"""Writes MP4, WebM, MKV and similar files for the tests."""

from dataclasses import dataclass
from fractions import Fraction

import av
import numpy as np

RATE = 16000


@dataclass
class Audio:
    samples: np.ndarray
    codec: str
    layout: str = "mono"
    start_s: float = 0
    gap: tuple[float, float] = (0, 0)
    """When the timestamps leap, and how far, in seconds."""
    title: str = ""
    clock_error: float = 0
    """How much faster the timestamps run than the samples."""


def write_media(name, *tracks, video=False, options=None, title=None):
    with av.open(str(name), "w", options=options) as container:
        container.metadata.update({"title": title} if title else {})
        picture = container.add_stream("mpeg4", 5, width=32, height=32) if video else None
        streams = [container.add_stream(track.codec, RATE, layout=track.layout) for track in tracks]
        for stream, track in zip(streams, tracks, strict=True):
            stream.metadata.update({"title": track.title, "handler_name": track.title} if track.title else {})
        if picture:
            black = np.zeros((32, 32, 3), np.uint8)
            for _ in range(10):
                container.mux(picture.encode(av.VideoFrame.from_ndarray(black)))
            container.mux(picture.encode(None))
        for stream, track in zip(streams, tracks, strict=True):
            interleaved = np.ascontiguousarray(track.samples, np.float32).reshape(1, -1)
            frame = av.AudioFrame.from_ndarray(interleaved, format="flt", layout=track.layout)
            frame.sample_rate, frame.time_base, frame.pts = RATE, Fraction(1, RATE), 0
            for packet in [*stream.encode(frame), *stream.encode(None)]:
                late_s = track.start_s + track.gap[1] * (packet.pts * packet.time_base >= track.gap[0])
                late_s += track.clock_error * packet.pts * packet.time_base
                packet.pts = packet.dts = packet.pts + round(late_s / packet.time_base)
                container.mux(packet)
