"""Chooses, by a file's content, the decoder that reads all of it."""

import struct
from contextlib import closing
from importlib.util import find_spec
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import soundfile

from echocanceller.files.checked import is_known_whole, note_whole
from echocanceller.files.decoder import Decoder, UnreadableError
from echocanceller.files.framing import check_framing
from echocanceller.files.lengths import AudioChunk, find_audio_chunk, mended
from echocanceller.files.libsndfile import LibsndfileDecoder, LowAlignedDecoder
from echocanceller.files.matroska import MATROSKA
from echocanceller.files.ogg import ChainDecoder, Link, find_links
from echocanceller.files.speakers import masked_speakers
from echocanceller.files.splice import File, Splice, read_at, size_of
from echocanceller.files.wav_format import read_wav_format
from echocanceller.rates import SOURCE_RATES

MAX_CHANNELS = 1024
_MP3_TAG_BYTES = 512
_RAW_SUFFIXES = (".pcm", ".raw", ".s16", ".s16le", ".f32", ".f32le", ".sw", ".sln", ".sln16", ".ul", ".al")
_RAW_ADVICE = (
    "Raw samples do not say their rate or type; `echocanceller pipe` takes them, or convert them to WAV"
)
_PYAV_ADVICE = "PyAV. Install it with: pip install av"


def open_decoder(path: Path, file: BinaryIO, track: int) -> Decoder:
    """`track` counts the audio tracks from 0. Raises UnreadableError."""
    if path.suffix.lower() in _RAW_SUFFIXES and not _has_header(file):
        # Raw samples can look like MP3 by chance, so the decoders are not asked.
        raise UnreadableError(f"has no header. {_RAW_ADVICE}")
    if chunk := find_audio_chunk(file):
        decoder = _open_chunk(path, file, chunk, track)
    elif len(links := find_links(file)) > 1:
        decoder = ChainDecoder(links, lambda link: _checked(_open_link(file, link, track), track))
    elif links:
        decoder = _open_link(file, links[0], track, path)
    else:
        decoder = _open_any(path, file, track)
    return _checked(decoder, track)


def _has_header(file: File) -> bool:
    opening = read_at(file, 0, 8)
    known = opening.startswith((b"fLaC", b"OggS", b"ID3", MATROSKA)) or opening[4:] == b"ftyp"
    return known or bool(find_audio_chunk(file) or _read_xing(file))


def _open_chunk(path: Path, file: File, chunk: AudioChunk, track: int) -> Decoder:
    wav = read_wav_format(file, chunk)
    if wav.channels > MAX_CHANNELS:
        raise UnreadableError(_too_many_channels(wav.channels))
    if not chunk.held_bytes:
        raise UnreadableError("holds no audio, only a header")
    view = mended(file, chunk, wav.as_32_bits)
    try:
        decoder = (
            LowAlignedDecoder(view)
            if wav.as_32_bits
            else _open_any(path if view is file else None, view, track)
        )
    except soundfile.LibsndfileError as error:
        raise _refusal(error) from None
    decoder.speakers = masked_speakers(wav.channel_mask, decoder.channels) or decoder.speakers
    if chunk.stated_bytes is None:
        decoder.wrong_claim = "gives no length"
    elif not isinstance(decoder, LibsndfileDecoder) or decoder.stops_at_damage:
        # With a varying bit rate, bytes do not tell the time.
        decoder.is_cut_off |= chunk.stated_bytes > chunk.held_bytes
    elif (stated := (decoder.frames or 0) * chunk.stated_bytes // chunk.held_bytes) != decoder.frames:
        decoder.wrong_claim = f"says {stated / decoder.sample_rate:.2f} s"
    if chunk.is_followed_by_wav:
        decoder.damage = "another WAV file is joined to its end, and only the first is read"
    return decoder


def _open_link(file: File, link: Link, track: int, path: Path | None = None) -> Decoder:
    """`path` is given if the link is the whole file."""
    part = Splice(file, [range(link.start, link.end)])
    if link.streams > 1:
        decoder = _open_container(part, track, has_holes=bool(link.resumed_pages))
    else:
        decoder = _open_any(path, part, track, has_holes=bool(link.resumed_pages))
    if path and not link.finished:
        decoder.frames = None
    return decoder


def _too_many_channels(channels: int) -> str:
    return f"has {channels} channels, but at most {MAX_CHANNELS} can be read"


def _checked(decoder: Decoder, track: int) -> Decoder:
    if track >= decoder.tracks:
        cause = f"has no audio track {track + 1}, only {decoder.tracks}"
    elif decoder.channels > MAX_CHANNELS:
        cause = _too_many_channels(decoder.channels)
    elif not SOURCE_RATES.allow(decoder.sample_rate):
        cause = f"its header gives a sample rate of {decoder.sample_rate} Hz, but it must be {SOURCE_RATES}"
    elif decoder.frames == 0:
        cause = "holds no audio, only a header"
    else:
        return decoder
    decoder.close()
    raise UnreadableError(cause)


def _open_any(path: Path | None, file: File, track: int, has_holes: bool = False) -> Decoder:
    """libsndfile reads what it can read whole, and FFmpeg the rest. `path` is None unless it is `file`'s."""
    try:
        decoder = LibsndfileDecoder(path or file)
    except soundfile.LibsndfileError as error:
        opening = read_at(file, 0, 12)
        if opening[:4] in (b"RIFF", b"RF64", b"FORM") and opening[8:] != b"AVI ":
            raise _refusal(error) from None
        return _open_container(file, track, has_holes=has_holes or opening[:4] == b"fLaC")
    stated_packets = None
    if decoder.subtype.startswith("MPEG"):
        # Without a count, libsndfile guesses the length from the first frame. Of joined files it reads one.
        if not (xing := _read_xing(file)) or size_of(file) > xing.end + _MP3_TAG_BYTES:
            decoder.close()
            return _open_container(file, track)
        stated_packets = xing.packets if size_of(file) >= xing.end else None
    if has_holes or (decoder.stops_at_damage and not _decodes_whole(path, file)):
        return _salvaged(decoder, file, track, stated_packets)
    return decoder


def _decodes_whole(path: Path | None, file: File) -> bool:
    if is_known_whole(file):
        return True
    with closing(LibsndfileDecoder(path or file)) as trial:
        is_whole = trial.decodes_whole()
    if is_whole:
        note_whole(file)
    return is_whole


def _salvaged(stopping: Decoder, file: File, track: int, stated_packets: int | None) -> Decoder:
    """FFmpeg's decoder, which reads on past damage, in place of libsndfile's."""
    if not find_spec("av"):
        stopping.damage = (
            f"is damaged or cut off. To read past damage and keep the timing, it needs {_PYAV_ADVICE}"
        )
        return stopping
    try:
        decoder = _open_container(
            file, track, has_holes=True, sample_rate=stopping.sample_rate, stated_packets=stated_packets
        )
    except UnreadableError:
        stopping.damage = "is damaged, and is read as far as it goes"
        return stopping
    stopping.close()
    decoder.frames, decoder.slack_frames = stopping.frames, stopping.slack_frames
    decoder.subtype = stopping.subtype
    return decoder


def _open_container(file: File, track: int, has_holes: bool = False, **known: Any) -> Decoder:
    if not find_spec("av"):
        raise UnreadableError(
            f"is no plain sound file. MP4, WebM, MKV, MP3 without a length and the like need {_PYAV_ADVICE}"
        )
    from echocanceller.files.containers import ContainerDecoder
    from echocanceller.files.packets import UnknownContainerError

    framing = check_framing(file)
    try:
        decoder = ContainerDecoder(framing.readable, track, has_holes=has_holes or framing.has_holes, **known)
    except UnknownContainerError:
        opening = read_at(file, 0, 8)
    else:
        decoder.is_cut_off = framing.is_cut_off
        return decoder
    if opening[4:] == b"ftyp":
        raise UnreadableError("is damaged: its index cannot be read, as when an MP4 recording is cut off")
    if opening[:4] in (b"OggS", b"RIFF", b"fLaC", b"caff", b"riff", MATROSKA):
        raise UnreadableError("is damaged, or in an encoding that cannot be read")
    raise UnreadableError(
        f"is not a sound file that can be read (WAV, FLAC, Ogg, MP3, AIFF, MP4, WebM, MKV). {_RAW_ADVICE}"
    )


def _refusal(error: soundfile.LibsndfileError) -> UnreadableError:
    cause = error.error_string.rstrip(".")
    return UnreadableError(f"is damaged, or in an encoding that cannot be read ({cause})")


class _Xing(NamedTuple):
    packets: int
    end: int


def _read_xing(file: File) -> _Xing | None:
    """The header in an MP3 file's first frame, if it counts the frames and the bytes."""
    start, tag = 0, read_at(file, 0, 10)
    if tag.startswith(b"ID3"):
        start = 10 + sum((byte & 127) << 7 * (3 - place) for place, byte in enumerate(tag[6:]))
    frame = read_at(file, start, 64).ljust(80, b"\0")
    if (header := max(frame.find(b"Xing"), frame.find(b"Info"))) < 0:
        return None
    flags, frames, size = struct.unpack_from(">III", frame, header + 4)
    return _Xing(frames, start + size) if flags & 3 == 3 and frames else None
