"""Reads sound files a block at a time. `output_file` writes them."""

import re
import stat
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import BinaryIO, Self

import numpy as np

from echocanceller.errors import InputError
from echocanceller.files.blocks import BLOCK_FRAMES, BLOCK_SAMPLES, resampled
from echocanceller.files.decoder import RAW_ADVICE, Decoder, UnreadableError, check_channel_count
from echocanceller.files.file_view import read_at
from echocanceller.files.headers import find_audio_chunk, with_corrected_header
from echocanceller.files.scale import IntegerScale, integer_scale
from echocanceller.files.uncompressed import is_uncompressed, open_uncompressed
from echocanceller.rates import SOURCE_RATES

_LISTED_HOLES = 5  # A warning gives the times of this many.
_RAW_SUFFIXES = (".pcm", ".raw", ".s16", ".s16le", ".f32", ".f32le", ".sw", ".sln", ".sln16", ".ul", ".al")
# Raw samples can look like MP3 or HTK by chance, so a file under such a name needs a clear header.
_CLEAR_HEADER = re.compile(
    rb"RIF[FX]|RF64|BW64|riff|FORM|caff|\.snd|dns\.|fLaC|OggS|ID3|\x1aE\xdf\xa3|.{4}ftyp|\xff.*(Xing|Info)",
    re.DOTALL,
)


class SoundReader:
    """Float32 blocks of shape (n, channels) from a sound file, or from one audio track of a video.

    A file that cannot be used raises InputError. Of a damaged one, all that can be decoded comes at its
    right time. `Decoder` describes the attributes.
    """

    def __init__(self, path: Path, track: int | None = None) -> None:
        """`track` counts the audio tracks from 0. By default it is the first that can be decoded."""
        self.path = path
        self._has_ended = False
        self._scale: IntegerScale | None = None
        self.frames_read = 0
        self._file = _open(path)
        try:
            self._decoder = decoder = _open_decoder(path, self._file, track)
        except BaseException as error:
            self._file.close()
            if isinstance(error, UnreadableError):
                raise InputError(f"{path}: {error}") from None
            raise
        self.sample_rate, self.channels, self.subtype = decoder.sample_rate, decoder.channels, decoder.subtype
        self.frames, self.speakers = decoder.frames, decoder.speakers
        self.titles, self.tracks, self.start_s = decoder.titles, len(decoder.titles), decoder.start_s
        self.track, self.undecodable_tracks = decoder.track, decoder.undecodable_tracks

    @property
    def timestamp_lead_s(self) -> float:
        return self._decoder.timestamp_lead_s

    @property
    def warnings(self) -> list[str]:
        """What was lost or corrected. It is complete once the end is reached."""
        decoder, scale = self._decoder, self._scale
        faults = [scale and scale.warning, _about_holes(decoder), decoder.damage, self._about_length()]
        return [f"{self.path}: {fault}" for fault in faults if fault]

    def blocks(self, sample_rate: int | None = None) -> Iterator[np.ndarray]:
        """The whole file in blocks of any size, resampled without delay if a rate is given. Call it once."""
        return resampled(self._blocks(), self.sample_rate, sample_rate or self.sample_rate)

    def close(self) -> None:
        self._decoder.close()
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _blocks(self) -> Iterator[np.ndarray]:
        frames = min(BLOCK_FRAMES, BLOCK_SAMPLES // self.channels)
        if self.subtype in ("FLOAT", "DOUBLE"):
            with SoundReader(self.path, self.track) as again:
                self._scale = integer_scale(again._decoder.blocks(frames))
        for block in self._decoder.blocks(frames):
            self.frames_read += len(block)
            if len(block):
                yield block / np.float32(self._scale.full_scale) if self._scale else block
        if self.frames_read == 0:
            raise InputError(f"{self.path}: is damaged: none of its audio can be decoded")
        self._has_ended = True

    def _about_length(self) -> str | None:
        decoder, held_frames = self._decoder, self.frames_read
        if decoder.wrong_claim:
            fault = f"its header {decoder.wrong_claim}, but"
            held_frames = held_frames if self._has_ended else self.frames or 0
        elif not self._has_ended:
            return None
        elif self.frames is None:
            fault = "its header gives no length, but"
        elif held_frames + decoder.slack_frames < self.frames:
            fault = f"its header says {self.frames / self.sample_rate:.2f} s, but"
        elif decoder.is_cut_off:
            fault = "its data break off, and"
        else:
            return None
        return (
            f"{fault} it holds {held_frames / self.sample_rate:.2f} s. "
            "The recording was probably cut off; it is read as far as it goes"
        )


def require_pyav(path: Path) -> None:
    """Call it before importing a module that needs PyAV, which a lean install leaves out."""
    if not find_spec("av"):
        raise InputError(f"{path}: compressed sound and videos need PyAV. Install it with: pip install av")


def _open_decoder(path: Path, file: BinaryIO, track: int | None) -> Decoder:
    if path.suffix.lower() in _RAW_SUFFIXES and not _CLEAR_HEADER.match(read_at(file, 0, 64)):
        raise UnreadableError(f"has no header. {RAW_ADVICE}")
    if is_uncompressed(file):
        decoder = open_uncompressed(path, file)
    else:
        require_pyav(path)
        from echocanceller.files.compressed import CompressedDecoder

        if (chunk := find_audio_chunk(file)) and chunk.corrections:  # Such as MP3 in an unfinished WAV file.
            decoder = CompressedDecoder(with_corrected_header(file, chunk, chunk.corrections), track)
            decoder.is_cut_off = True
        else:
            decoder = CompressedDecoder(file, track)
    try:
        check_channel_count(decoder.channels)
        if track and track >= len(decoder.titles):
            raise UnreadableError(f"has no audio track {track + 1}, only {len(decoder.titles)}")
        if not SOURCE_RATES.allow(rate_hz := decoder.sample_rate):
            raise UnreadableError(
                f"its header gives a sample rate of {rate_hz} Hz, but it must be {SOURCE_RATES}"
            )
        if decoder.frames == 0:
            raise UnreadableError("holds no audio, only a header")
    except UnreadableError:
        decoder.close()
        raise
    return decoder


def _about_holes(decoder: Decoder) -> str | None:
    if not (holes := decoder.holes):
        return None
    places = ", ".join(f"{hole.start_s:.2f} s" for hole in holes[:_LISTED_HOLES])
    if (more := len(holes) - _LISTED_HOLES) > 0:
        places += f" and {more} more place{'s' * (more > 1)}"
    lost_s = sum(hole.duration_s for hole in holes)
    warning = f"{lost_s:.3f} s of its audio is damaged or missing, at {places}. Silence takes its place"
    doubt = (
        ". The format has no timestamps, so that length is an estimate, and what follows may be out of time"
    )
    return warning if decoder.has_timestamps else warning + doubt


def _open(path: Path) -> BinaryIO:
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path}: is a folder, not a sound file")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path}: is a pipe or a device; save the sound to a file first")
        if status.st_size == 0:
            raise InputError(f"{path}: the file is empty")
        return open(path, "rb", buffering=0)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read: {error.strerror}") from None
