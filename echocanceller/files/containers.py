"""Opens a compressed file or a video through PyAV, and asks it about its tracks.

Import this module only when such a file turns up: PyAV takes a while to load.
"""

import io
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import av
from av.container import InputContainer

from echocanceller.files.decoder import RAW_ADVICE, UnreadableError
from echocanceller.files.file_view import File, FileView, read_at, size_of

# Playlists are left out, because they would make FFmpeg open other files and addresses.
_FORMATS = "mov,matroska,ogg,flac,mp3,aac,ac3,eac3,wav,aiff,caf,avi,asf,flv,mpegts,mpeg,amr,wv"
# Only these store a length. For the others FFmpeg guesses one from the bit rate.
_FORMATS_WITH_LENGTH = ("mov", "matroska", "ogg", "flac", "avi", "wv")
# Earlier releases fail on a tag that is not UTF-8 unless told otherwise. Later ones have no such argument.
_OPEN_ARGUMENTS: dict = {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}
_OGG_PAGE = re.compile(rb"OggS\0([\0-\7])(.{8})", re.DOTALL)  # Captures the flags and the granule position.
_OGG_FIRST_PAGE = 2  # The flag of a page that begins a stream.
_OGG_LAST_PAGE = 4  # The flag of a page that ends one.
_SEARCH_BYTES = 2**16  # Read at a time when looking for a marker.


class FilePart(NamedTuple):
    """A range of bytes that FFmpeg reads as one file."""

    start: int
    end: int
    is_finished: bool = True
    first_sound_at: int | None = None
    """In Ogg, where the first page after the headers lies, counted from `start`."""
    last_granule: int = 0
    """In Ogg, when the last page ends, in samples."""


def find_parts(file: File) -> list[FilePart]:
    """The whole file, or each link of an Ogg chain: FFmpeg stops at a link with another codec or rate."""
    parts, size, in_first_pages = [FilePart(0, size_of(file))], size_of(file), True
    for offset in range(0, size if read_at(file, 0, 4) == b"OggS" else 0, _SEARCH_BYTES):
        for page in _OGG_PAGE.finditer(read_at(file, offset, _SEARCH_BYTES + 13)):
            position, flags = offset + page.start(), page[1][0]
            if flags & _OGG_FIRST_PAGE and not in_first_pages:
                parts[-1:] = parts[-1]._replace(end=position), FilePart(position, size)
            in_first_pages, part = bool(flags & _OGG_FIRST_PAGE), parts[-1]
            if (granule := int.from_bytes(page[2], "little", signed=True)) > 0:
                first_sound_at = part.first_sound_at or position - part.start
                part = part._replace(first_sound_at=first_sound_at, last_granule=granule)
            parts[-1] = part._replace(is_finished=bool(flags & _OGG_LAST_PAGE))
    return parts


def open_container(file: File) -> InputContainer:
    """Raises UnreadableError."""
    # `sortdts` makes FFmpeg go by an AVI file's index, and so keep time across damage. `ignidx` makes it take
    # an MP4's fragments as they come. Otherwise it refuses the file if the last one is cut off.
    flags = "+sortdts+ignidx" if _is_fragmented(file) else "+sortdts"
    options = {"format_whitelist": _FORMATS, "fflags": flags}
    # FFmpeg opens a whole file by itself, since PyAV loses a Ctrl-C that comes while it calls Python to read.
    source = f"file:{os.fsdecode(file.name)}" if isinstance(file, io.FileIO) else FileView(file)
    try:
        # With plain `options`, PyAV 14 crashes on a file whose header lists no streams, such as FLV.
        return av.open(source, "r", container_options=options, **_OPEN_ARGUMENTS)
    except (av.FFmpegError, OSError):
        opening = read_at(file, 0, 8)
    if opening[4:] == b"ftyp":
        raise UnreadableError("is damaged: its index cannot be read, as when an MP4 recording is cut off")
    if opening.startswith((b"OggS", b"RIFF", b"fLaC", b"caff", b"\x1aE\xdf\xa3")):
        raise UnreadableError("is damaged, or in an encoding that cannot be read")
    raise UnreadableError(
        f"is not a sound file that can be read (WAV, FLAC, Ogg, MP3, AIFF, MP4, WebM, MKV). {RAW_ADVICE}"
    )


def packets_of(container: InputContainer) -> Iterator[av.Packet]:
    """Those of all streams, until the file ends or breaks."""
    # PyAV raises IndexError when a stream that the header did not list turns up.
    with suppress(av.FFmpegError, IndexError):
        yield from (packet for packet in container.demux() if packet.size)


def stated_duration_s(file: File, container: InputContainer, stream: av.AudioStream) -> float:
    """0 if the file states none."""
    start_s, duration_s = (
        max(0.0, float((ticks or 0) * (stream.time_base or 0)))
        for ticks in (stream.start_time, stream.duration)
    )
    if container.format.name == "mp3":
        # The length is either stated or guessed from the file's size. Only a stated one can exceed that.
        bit_rate = stream.codec_context.bit_rate or 0
        return duration_s if duration_s * bit_rate / 8 > size_of(file) + 16 else 0.0
    if not container.format.name.startswith(_FORMATS_WITH_LENGTH) or _is_fragmented(file):
        return 0.0
    if duration_s:
        return duration_s
    # Matroska gives the time at which a track ends: in a tag, or only for the longest one.
    if end := re.fullmatch(r"(\d{1,4}):(\d\d):(\d\d(?:\.\d+)?)", stream.metadata.get("DURATION", "")):
        return max(0.0, 3600 * int(end[1]) + 60 * int(end[2]) + float(end[3]) - start_s)
    if container.duration and len(container.streams) == 1:
        return max(0.0, container.duration / av.time_base - start_s)
    return 0.0


def breaks_off(file: File, container: InputContainer, last: av.Packet) -> bool:
    """Whether the packet that lies last in the file is cut short, or is followed by data that cannot be read.

    That is the only sign of a break in the formats that live recorders write, which state no length.
    """
    rest = read_at(file, (last.pos or 0) + last.size, 64)
    if _is_fragmented(file) and rest:
        return rest[4:8] not in (b"mfra", b"moov", b"free")  # The closing index, or padding.
    if container.format.name == "avi":
        return 8 + int.from_bytes(read_at(file, 4, 4), "little") > size_of(file)
    if container.format.name.startswith("matroska") and not container.duration:
        return len(rest) > 16 and b"\x1cS\xbbk" not in rest  # A block's own framing, or the closing index.
    return last.is_corrupt


def track_title(stream: av.stream.Stream) -> str:
    """Matroska has a title. MP4 has a name, or else names the track's handler."""
    tags = {key.lower(): value for key, value in stream.metadata.items()}
    handler = tags.get("handler_name", "")
    is_generic = re.search("handler|core media|iso media", handler, re.IGNORECASE)
    return tags.get("title") or tags.get("name") or ("" if is_generic else handler)


def _is_fragmented(file: File) -> bool:
    """Whether it is an MP4 whose header announces fragments."""
    opening = read_at(file, 0, _SEARCH_BYTES)
    return opening[4:8] == b"ftyp" and b"mvex" in opening
