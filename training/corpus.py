"""The recordings that scenes are made of, split into a part to train on and a part to validate on."""

import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr
from scipy import ndimage

from training.signals import RATE, Signal, at_level, from_spectra, to_spectra

_SUFFIXES = (".flac", ".wav", ".ogg", ".mp3")
_ONE_HELD_OUT_IN = 12
# A talker whose loud frames are closer than this to the recording's noise would teach that noise is voice.
_LEAST_SPEECH_SNR_DB = 24


class Corpus(NamedTuple):
    speech: list[Signal]
    music: list[Signal]
    noise: list[Signal]
    rooms: list[Signal]


def _read(folders: Iterable[Path], held_out: bool, least_s: float) -> Iterator[Signal]:
    for file in (file for folder in folders for file in sorted(folder.rglob("*"))):
        is_held_out = zlib.crc32(file.name.encode()) % _ONE_HELD_OUT_IN == 0
        if file.suffix.lower() in _SUFFIXES and is_held_out == held_out:
            samples, rate = soundfile.read(file, dtype="float32", always_2d=True)
            if len(samples) >= least_s * rate and samples.any():
                yield soxr.resample(samples.mean(axis=1), rate, RATE)


def _without_hiss(recordings: Iterable[Signal]) -> Iterator[Signal]:
    """Each recording less its own steady noise, which is no part of the voice. Noisy ones are left out."""
    for speech in recordings:
        spectra = to_spectra(speech[: len(speech) // 160 * 160])
        powers = np.abs(spectra) ** 2 + 1e-20
        loudness = powers[:, 2:].sum(axis=1)
        quiet, loud = np.quantile(loudness[loudness > 1e-10 * loudness.max()], (0.08, 0.95))
        if loud > quiet * 10 ** (_LEAST_SPEECH_SNR_DB / 10):
            hiss = powers[loudness <= quiet].mean(axis=0)
            ratio = (ndimage.uniform_filter(powers, (5, 3)).astype(np.float64) / (3 * hiss)) ** 2
            yield from_spectra(spectra * (ratio / (1 + ratio)))


def _from_first_arrival(response: Signal) -> Signal:
    start = np.argmax(np.abs(response) > 0.2 * np.abs(response).max())
    return np.asarray(response[max(start - 16, 0) :] / np.linalg.norm(response), np.float32)


def read(
    speech: list[Path], music: list[Path], noise: list[Path], rooms: list[Path], held_out: bool
) -> Corpus:
    """From lists of folders. A file's name decides whether it is held out, so more files move none."""
    return Corpus(
        [at_level(x, 0) for x in _without_hiss(_read(speech, held_out, 1))],
        [at_level(x, 0) for x in _read(music, held_out, 1)],
        [at_level(x, 0) for x in _read(noise, held_out, 1)],
        [_from_first_arrival(x) for x in _read(rooms, held_out, 0.01)],
    )
