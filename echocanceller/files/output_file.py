"""Writes a result in the format that its name asks for, with the microphone's rate and depth if it can."""

import io
import os
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import numpy as np
import soundfile

from echocanceller.errors import InputError, RunError
from echocanceller.files.blocks import BLOCK_FRAMES, BlockResampler
from echocanceller.files.broadcast_wav import BroadcastInfo, append_broadcast_info
from echocanceller.files.decoder import UnreadableError
from echocanceller.files.uncompressed import LibsndfileDecoder, for_libsndfile
from echocanceller.files.whole_files import whole_file

LOSSLESS = {".wav": "WAV", ".flac": "FLAC", ".aiff": "AIFF", ".aif": "AIFF", ".w64": "W64", ".caf": "CAF"}
LOSSY = {".ogg": ("OGG", "VORBIS"), ".opus": ("OGG", "OPUS"), ".mp3": ("MP3", "MPEG_LAYER_III")}
VIDEO = {".mkv": "matroska", ".mp4": "mp4", ".mov": "mov", ".webm": "webm"}
"""These are written by `video_output`."""
DEPTHS = {"8": "PCM_U8", "16": "PCM_16", "24": "PCM_24", "32": "PCM_32", "float": "FLOAT"}
INTEGER_BITS = {"PCM_U8": 8, "PCM_S8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32, "ULAW": 16, "ALAW": 16}
FLOAT_BITS = {"FLOAT": 32, "DOUBLE": 64}
# What to write where a format lacks the microphone's own encoding.
_NEXT_BEST_SUBTYPE = {
    "PCM_U8": "PCM_S8",
    "PCM_S8": "PCM_U8",
    "PCM_32": "PCM_24",
    "FLOAT": "PCM_24",
    "DOUBLE": "PCM_24",
}
WAV_LIMIT_BYTES = 2**32 - 2**16  # A WAV file's lengths have 32 bits, and its header takes some room.


@dataclass(frozen=True)
class Encoding:
    container: str
    subtype: str
    sample_rate: int
    broadcast_info: BroadcastInfo | None = None


@dataclass(frozen=True)
class VideoEncoding:
    """A copy of `source` in which one audio track, counted from 0, is replaced."""

    source: Path
    track: int
    container: str
    codec: str
    sample_rate: int
    copied_streams: tuple[int, ...]
    notes: tuple[str, ...]


def choose_encoding(
    path: Path, sample_rate: int, like_subtype: str, bits: str | None = None, duration_s: float | None = 0
) -> Encoding:
    """`bits` is a key of DEPTHS. A WAV file that may pass 4 GB becomes RF64."""
    suffix = path.suffix.lower()
    if suffix in LOSSY:
        container, subtype = LOSSY[suffix]
        if bits:
            raise InputError(f"{path}: {suffix} files have no bit depth; leave out --bits, or write .wav")
    elif suffix in LOSSLESS:
        container, subtype = LOSSLESS[suffix], DEPTHS[bits] if bits else like_subtype
        if subtype not in INTEGER_BITS | FLOAT_BITS:
            subtype = "PCM_16"
        if not soundfile.check_format(container, subtype):
            if bits not in (None, "8"):
                raise InputError(f"{path}: {container} cannot hold --bits {bits}; write .wav")
            subtype = _NEXT_BEST_SUBTYPE.get(subtype, "PCM_16")
        size = (duration_s or 0) * sample_rate * (INTEGER_BITS | FLOAT_BITS)[subtype] / 8
        if container == "WAV" and (duration_s is None or size > WAV_LIMIT_BYTES):
            container = "RF64"
    else:
        raise InputError(f"{path}: the name must end in one of {', '.join([*LOSSLESS, *LOSSY, *VIDEO])}")
    try:
        with soundfile.SoundFile(io.BytesIO(), "w", sample_rate, 1, subtype, format=container) as trial:
            trial.write(np.zeros(16))
    except soundfile.LibsndfileError:
        raise InputError(
            f"{path}: {suffix} cannot hold {sample_rate} Hz; add --rate 48000, or write .wav"
        ) from None
    return Encoding(container, subtype, sample_rate)


class SoundOutput:
    """Takes mono blocks at `source_rate`. Made by `sound_output`."""

    def __init__(self, file: soundfile.SoundFile, source_rate: int, fail: Callable[[], NoReturn]) -> None:
        self.frames = 0
        self._file, self._fail = file, fail
        self._resampler = BlockResampler(source_rate, file.samplerate)

    def write(self, block: np.ndarray) -> None:
        for piece in self._resampler.process(block):
            self._encode(piece)

    def end_at(self, duration_s: float) -> None:
        """Drains the resampler, to exactly this length."""
        for rest in self._resampler.flush(padding_frames=1024):
            self._encode(rest[: max(0, round(duration_s * self._file.samplerate) - self.frames)])

    def _encode(self, block: np.ndarray) -> None:
        if bits := INTEGER_BITS.get(self._file.subtype):
            # Rounded here: libsndfile rounds down when it clips, and lets µ-law and A-law overflow.
            full_scale = 2.0 ** (bits - 1)
            codes = np.clip(np.rint(block.astype(np.float64) * full_scale), 1 - full_scale, full_scale - 1)
            block = codes.astype(np.int32) << (32 - bits)
        try:
            # In pieces, because the Vorbis encoder overflows the stack on one long write.
            for start in range(0, len(block), BLOCK_FRAMES):
                self._file.write(block[start : start + BLOCK_FRAMES])
        except (soundfile.LibsndfileError, AssertionError):  # soundfile asserts on a short write.
            self._fail()
        self.frames += len(block)


@contextmanager
def sound_output(path: Path, encoding: Encoding, source_rate: int) -> Iterator[SoundOutput]:
    with whole_file(path) as partial:

        def fail() -> NoReturn:
            # libsndfile does not say why a write failed. Another write gets the system's own reason.
            with partial.open("ab") as file:
                file.write(bytes(2**20))
            raise RunError(f"{path}: cannot write all of it. Is the disk full?")

        target = for_libsndfile(partial, os.O_RDWR)
        try:
            with soundfile.SoundFile(
                target, "w", encoding.sample_rate, 1, encoding.subtype, format=encoding.container
            ) as file:
                yield (output := SoundOutput(file, source_rate, fail))
        except soundfile.LibsndfileError:
            fail()
        # The encoders write their last blocks on closing, where errors are lost. So read the file back.
        if _frames_in(partial) < output.frames:
            fail()
        if encoding.broadcast_info:
            append_broadcast_info(partial, encoding.broadcast_info, encoding.sample_rate)


def _frames_in(path: Path) -> int:
    frames = 0
    with suppress(UnreadableError), closing(LibsndfileDecoder(path)) as decoder:
        frames = sum(len(block) for block in decoder.blocks(BLOCK_FRAMES))
    return frames
