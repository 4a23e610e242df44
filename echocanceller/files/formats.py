"""Chooses, by a file's content, the decoder that reads all of it."""

import io
import os
import struct
from pathlib import Path
from typing import BinaryIO

import soundfile

from echocanceller.files.decoder import Decoder, UnreadableError
from echocanceller.files.libsndfile import LibsndfileDecoder
from echocanceller.files.ogg import ChainDecoder, Link, LinkFile, find_links
from echocanceller.files.speakers import masked_speakers
from echocanceller.files.wav_repair import RawWavDecoder, inspect_wav
from echocanceller.rates import SOURCE_RATES

MAX_CHANNELS = 1024
_MP3_TAG_BYTES = 512


def open_decoder(path: Path, file: BinaryIO, track: int) -> Decoder:
    """`track` counts the audio tracks from 0. Raises UnreadableError."""
    return _checked(_choose_decoder(path, file, track), track)


def _choose_decoder(path: Path, file: BinaryIO, track: int) -> Decoder:
    def open_link(link: Link) -> Decoder:
        part = LinkFile(file, link)
        decoder = _open_container(part, track) if link.streams > 1 else _open_any(part, part, track)
        return _checked(decoder, track)

    decoder: Decoder
    if layout := inspect_wav(file):
        is_odd = layout.low_aligned or layout.is_followed_by_wav or layout.channels > MAX_CHANNELS
        if is_odd or layout.frames != layout.declared_frames:
            decoder = RawWavDecoder(file, layout)
        else:
            decoder = _open_any(path, file, track)
        decoder.speakers = masked_speakers(layout.channel_mask, layout.channels)
        if layout.is_followed_by_wav:
            decoder.damage = "another WAV file is joined to its end, and only the first is read"
        return decoder
    if len(links := find_links(file)) > 1:
        return ChainDecoder(links, open_link)
    decoder = _open_container(file, track) if links and links[0].streams > 1 else _open_any(path, file, track)
    if links and not links[0].finished:
        decoder.frames = None
    return decoder


def _checked(decoder: Decoder, track: int) -> Decoder:
    if track >= decoder.tracks:
        cause = f"has no audio track {track + 1}, only {decoder.tracks}"
    elif decoder.channels > MAX_CHANNELS:
        cause = f"has {decoder.channels} channels, but at most {MAX_CHANNELS} can be read"
    elif not SOURCE_RATES.allow(decoder.sample_rate):
        cause = f"its header gives a sample rate of {decoder.sample_rate} Hz, but it must be {SOURCE_RATES}"
    elif decoder.frames == 0:
        cause = "holds no audio, only a header"
    else:
        return decoder
    decoder.close()
    raise UnreadableError(cause)


def _open_any(source: Path | LinkFile, file: BinaryIO | LinkFile, track: int) -> Decoder:
    opening = _read_at(file, 0, 12)
    file.seek(0)
    try:
        decoder = LibsndfileDecoder(source)
    except soundfile.LibsndfileError as error:
        if opening[:4] in (b"RIFF", b"RF64", b"fLaC", b"FORM") and opening[8:] != b"AVI ":
            raise UnreadableError(
                f"is damaged, or in an encoding that cannot be read ({error.error_string.rstrip('.')})"
            ) from None
        return _open_container(file, track)
    if decoder.subtype.startswith("MPEG") and not _mp3_states_its_length(file):
        decoder.close()  # libsndfile would guess the length from the first frame, and stop there.
        return _open_container(file, track)
    return decoder


def _open_container(file: BinaryIO | LinkFile, track: int) -> Decoder:
    from echocanceller.files.containers import ContainerDecoder, UnknownContainerError

    try:
        return ContainerDecoder(file, track)
    except UnknownContainerError:
        opening = _read_at(file, 0, 8)
    if opening[4:] == b"ftyp":
        raise UnreadableError("is damaged: its index cannot be read, as when an MP4 recording is cut off")
    if opening[:4] in (b"OggS", b"RIFF", b"\x1aE\xdf\xa3"):
        raise UnreadableError("is damaged, or in an encoding that cannot be read")
    raise UnreadableError("is not a sound file that can be read (WAV, FLAC, Ogg, MP3, AIFF, MP4, WebM, MKV)")


def _mp3_states_its_length(file: BinaryIO | LinkFile) -> bool:
    """Whether the first frame is a Xing header that counts the frames of the whole file."""
    start, tag = 0, _read_at(file, 0, 10)
    if tag.startswith(b"ID3"):
        start = 10 + sum((byte & 127) << 7 * (3 - place) for place, byte in enumerate(tag[6:]))
    frame = _read_at(file, start, 64).ljust(80, b"\0")
    if (header := max(frame.find(b"Xing"), frame.find(b"Info"))) < 0:
        return False
    flags, frames, size = struct.unpack_from(">III", frame, header + 4)
    # Where files were joined, the header counts only the first.
    return flags & 3 == 3 and frames > 0 and file.seek(0, os.SEEK_END) <= start + size + _MP3_TAG_BYTES


def _read_at(file: BinaryIO | io.RawIOBase, start: int, count: int) -> bytes:
    file.seek(start)
    return file.read(count) or b""
