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


@dataclass
class Picture:
    """Two seconds at five frames a second, each brighter than the last, with a key frame every second."""

    codec: str = "mpeg4"
    tag: str = ""
    timecode: str = ""
    trimmed_s: float = 0
    """How much of the start of all streams an MP4's edit list hides."""
    cover: str = ""
    """The codec of a cover picture."""
    chapters: tuple[str, ...] = ()


def write_media(name, *tracks, video=False, options=None, tags=None):
    """`video` is True for the usual `Picture`."""
    video = Picture() if video is True else video
    with av.open(str(name), "w", options=options) as container:
        container.metadata.update(tags or {})
        picture = _add_picture(container, video) if video else None
        streams = [container.add_stream(track.codec, RATE, layout=track.layout) for track in tracks]
        for stream, track in zip(streams, tracks, strict=True):
            stream.metadata.update({"title": track.title, "handler_name": track.title} if track.title else {})
        if video:
            _write_pictures(container, picture, video)
        for stream, track in zip(streams, tracks, strict=True):
            interleaved = np.ascontiguousarray(track.samples, np.float32).reshape(1, -1)
            frame = av.AudioFrame.from_ndarray(interleaved, format="flt", layout=track.layout)
            frame.sample_rate, frame.time_base, frame.pts = RATE, Fraction(1, RATE), 0
            for packet in [*stream.encode(frame), *stream.encode(None)]:
                late_s = track.start_s + track.gap[1] * (packet.pts * packet.time_base >= track.gap[0])
                late_s += track.clock_error * packet.pts * packet.time_base
                late_s -= video.trimmed_s if video else 0
                packet.pts = packet.dts = packet.pts + round(late_s / packet.time_base)
                container.mux(packet)


def _add_picture(container, video):
    quiet, no_scene_cuts = {"x265-params": "log-level=none:pools=none"}, {"sc_threshold": "1000000000"}
    options = {"libx265": quiet, "mpeg4": no_scene_cuts}.get(video.codec)
    stream = container.add_stream(video.codec, 5, options, width=64, height=64, gop_size=5)
    stream.codec_context.pix_fmt = "yuv422p10le" if video.codec == "prores" else "yuv420p"
    stream.codec_context.sample_aspect_ratio = Fraction(1)
    if video.tag:
        stream.codec_context.codec_tag = video.tag
    stream.metadata.update({"timecode": video.timecode} if video.timecode else {})
    if video.chapters:
        container.set_chapters(
            [
                {
                    "id": n + 1,
                    "start": n,
                    "end": n + 1,
                    "time_base": Fraction(1),
                    "metadata": {"title": title},
                }
                for n, title in enumerate(video.chapters)
            ]
        )
    return stream


def _write_pictures(container, stream, video):
    frames = [av.VideoFrame.from_ndarray(np.full((64, 64, 3), 100 + n, np.uint8)) for n in range(10)]
    if video.cover:
        pixels = {"png": "rgb24", "mjpeg": "yuvj420p"}[video.cover]
        cover = container.add_stream(video.cover, width=64, height=64, pix_fmt=pixels)
        cover.disposition = av.stream.Disposition.attached_pic.value
        container.mux([*cover.encode(frames[0].reformat(format=pixels)), *cover.encode(None)])
    for packet in [packet for frame in [*frames, None] for packet in stream.encode(frame)]:
        hidden = round(video.trimmed_s / packet.time_base)
        packet.pts, packet.dts = packet.pts - hidden, packet.dts - hidden
        container.mux(packet)
