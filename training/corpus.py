"""The recordings that scenes are made of, split into a part to train on and a part to validate on.

Each entry of a given folder, a file or a folder of files, is one talker, room, noise or piece of music.
Speech stays on disk until a scene asks for it, so its amount costs no memory and little time.
"""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr
from numpy.random import Generator
from scipy import ndimage

from training.signals import RATE, Signal, at_level, from_spectra, to_spectra

_SUFFIXES = (".flac", ".wav", ".ogg", ".mp3")
_ONE_HELD_OUT_IN = 12
_SHORTEST_S = 1
# A talker whose loud frames are closer than this to the recording's noise would teach that noise is voice.
_LEAST_SPEECH_SNR_DB = 24
_MOST_NOISY_DRAWS = 200
_KEPT_PAUSE_FRAMES = 15
# A talker with more speech is drawn more often, up to this much.
_AMPLE_SPEECH_S = 1800
# Frames of 40 ms, and pitches from 80 to 800 Hz.
_PITCH_FRAME, _PITCH_LAGS, _LEAST_PITCHED_SHARE = 640, slice(RATE // 800, RATE // 80), 0.5


class CorpusError(Exception):
    """The recordings cannot be used."""


class Talker(NamedTuple):
    files: list[Path]
    duration_s: float


class Corpus(NamedTuple):
    talkers: list[Talker]
    music: list[Signal]
    noise: list[Signal]
    rooms: list[Signal]
    pitched_noise: Sequence[Signal] = ()
    """The part of `noise` that has a pitch, as a voice does."""


def _entries(folders: Iterable[Path], held_out: bool) -> Iterator[list[Path]]:
    """The sound files of each entry. Its name decides whether it is held out, so more entries move none."""
    for entry in (entry for folder in folders for entry in sorted(folder.iterdir())):
        if (zlib.crc32(entry.name.encode()) % _ONE_HELD_OUT_IN == 0) == held_out:
            files = sorted(entry.rglob("*")) if entry.is_dir() else [entry]
            yield [file for file in files if file.suffix.lower() in _SUFFIXES]


@contextmanager
def _opened(file: Path) -> Iterator[soundfile.SoundFile]:
    try:
        with soundfile.SoundFile(file) as sound:
            yield sound
    except soundfile.LibsndfileError as error:
        raise CorpusError(f"cannot read {file}: {error.error_string}") from error


def _duration_s(file: Path) -> float:
    with _opened(file) as sound:
        return float(sound.frames / sound.samplerate)


def _mono(samples: np.ndarray, rate: int) -> Signal:
    return np.asarray(
        samples.mean(axis=1) if rate == RATE else soxr.resample(samples.mean(axis=1), rate, RATE)
    )


def _sounds(folders: Iterable[Path], held_out: bool, least_s: float) -> Iterator[Signal]:
    for file in (file for files in _entries(folders, held_out) for file in files):
        with _opened(file) as sound:
            samples, rate = sound.read(dtype="float32", always_2d=True), sound.samplerate
        if len(samples) >= least_s * rate and samples.any():
            yield _mono(samples, rate)


def _talkers(folders: Iterable[Path], held_out: bool) -> Iterator[Talker]:
    for files in _entries(folders, held_out):
        durations_s = {file: _duration_s(file) for file in files}
        if usable := [file for file in files if durations_s[file] >= _SHORTEST_S]:
            yield Talker(usable, sum(durations_s[file] for file in usable))


def _from_first_arrival(response: Signal) -> Signal:
    start = np.argmax(np.abs(response) > 0.2 * np.abs(response).max())
    return np.asarray(response[max(start - 16, 0) :] / np.linalg.norm(response), np.float32)


def _has_pitch(sound: Signal) -> bool:
    """Whether much of its power lies in frames that repeat at a voice's period, or a baby's."""
    frames = np.diff(sound)[: (len(sound) - 1) // _PITCH_FRAME * _PITCH_FRAME].reshape(-1, _PITCH_FRAME)
    correlation = np.fft.irfft(np.abs(np.fft.rfft(frames, 2 * _PITCH_FRAME)) ** 2)
    power, repeated = correlation[:, 0], correlation[:, _PITCH_LAGS].max(axis=1)
    return bool(repeated.sum() > _LEAST_PITCHED_SHARE * power.sum())


def read(
    speech: list[Path], music: list[Path], noise: list[Path], rooms: list[Path], held_out: bool
) -> Corpus:
    """From lists of folders."""
    talkers = list(_talkers(speech, held_out))
    if not talkers:
        part = "validation" if held_out else "training"
        raise CorpusError(f"--speech has no talker for {part}; about one in 12 goes to validation")
    noises = [at_level(x, 0) for x in _sounds(noise, held_out, _SHORTEST_S)]
    return Corpus(
        talkers,
        [at_level(x, 0) for x in _sounds(music, held_out, _SHORTEST_S)],
        noises,
        [_from_first_arrival(x) for x in _sounds(rooms, held_out, 0.01)],
        [x for x in noises if _has_pitch(x)],
    )


def _stretch(random: Generator, file: Path, longest_s: float) -> Signal:
    with _opened(file) as sound:
        frames = min(int(longest_s * sound.samplerate), sound.frames)
        sound.seek(int(random.integers(sound.frames - frames + 1)))
        return _mono(sound.read(frames, "float32", always_2d=True), sound.samplerate)


def _cleaned(speech: Signal) -> Signal | None:
    """At unit level, less its own steady noise and the pauses at its ends. None if it is too noisy."""
    spectra = to_spectra(speech[: len(speech) // 160 * 160])
    powers = np.abs(spectra) ** 2 + 1e-20
    loudness = powers[:, 2:].sum(axis=1)
    quiet, loud = np.quantile(loudness[loudness > 1e-10 * loudness.max()], (0.08, 0.95))
    if loud <= quiet * 10 ** (_LEAST_SPEECH_SNR_DB / 10):
        return None
    hiss = powers[loudness <= quiet].mean(axis=0)
    ratio = (ndimage.uniform_filter(powers, (5, 3)).astype(np.float64) / (3 * hiss)) ** 2
    spectra *= (ratio / (1 + ratio)).astype(np.float32)
    first, last = np.flatnonzero(loudness > 0.01 * loud)[[0, -1]]
    return at_level(from_spectra(spectra[max(first - _KEPT_PAUSE_FRAMES, 0) : last + _KEPT_PAUSE_FRAMES]), 0)


def speech(random: Generator, corpus: Corpus, length: int) -> Signal:
    """One talker's clean utterances, one after another, from anywhere in the first."""
    odds = np.sqrt([min(talker.duration_s, _AMPLE_SPEECH_S) for talker in corpus.talkers])
    for _ in range(_MOST_NOISY_DRAWS):
        files = corpus.talkers[random.choice(len(odds), p=odds / odds.sum())].files
        utterances: list[Signal] = []
        for number in random.permutation(len(files)):
            utterance = _cleaned(_stretch(random, files[number], length / RATE))
            if utterance is not None:
                utterances.append(utterance)
            if not utterances or sum(map(len, utterances)) >= 0.9 * length:
                break
        if utterances:
            joined = np.concatenate(utterances)
            return np.resize(np.roll(joined, -random.integers(len(utterances[0]))), length)
    raise CorpusError(f"--speech has hardly any recording that is {_LEAST_SPEECH_SNR_DB} dB over its noise")
