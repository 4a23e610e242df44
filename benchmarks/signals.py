"""The sound that the benchmarks process: files from a folder, or the bundled speech in a simulated room."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr

from echocanceller.simulation.arrays import array_response, heard_by_each, ring
from echocanceller.simulation.rooms import convolve, ringing_room_response, room_response
from echocanceller.simulation.speech import load_speech


class Call(NamedTuple):
    mic: np.ndarray
    reference: np.ndarray


def sound_files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.suffix.lower() in (".wav", ".flac", ".ogg"))


def read_mono(path: Path, rate: int) -> np.ndarray:
    samples, file_rate = soundfile.read(path, dtype="float32", always_2d=True)
    return soxr.resample(samples.mean(axis=1), file_rate, rate)


def at_level(sound: np.ndarray, dbfs: float) -> np.ndarray:
    return sound * np.float32(10 ** (dbfs / 20) / sound.std())


def noise(length: int, dbfs: float, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal(length, np.float32) * np.float32(10 ** (dbfs / 20))


def ratio_db(signal: np.ndarray, error: np.ndarray) -> float:
    return float(10 * np.log10(np.square(signal, dtype=float).sum() / np.square(error, dtype=float).sum()))


def double_talk(rate: int, seconds: int) -> Call:
    """Both ends talk throughout, with hiss in every band, so that nothing can be skipped."""
    far = load_speech("far", rate, seconds) + noise(rate * seconds, -60, 0)
    near = load_speech("near", rate, seconds) + noise(rate * seconds, -60, 1)
    return Call(convolve(far, room_response(rate)) + 0.5 * near, far)


def on_array(rate: int, seconds: int, count: int) -> Call:
    """`double_talk` on a ring of microphones. The loudspeaker and the talker are on opposite sides."""
    far, near = (load_speech(voice, rate, seconds) for voice in ("far", "near"))
    far, positions = far + noise(len(far), -60, 0), ring(0.07, count)
    echo = heard_by_each(far, array_response(rate, positions, -90, 1, rt60_s=0.25, delay_ms=40, gain_db=-6))
    voice = heard_by_each(near, array_response(rate, positions, 90, 2, gain_db=-6))
    return Call(echo + voice + noise(voice.size, -66, 1).reshape(voice.shape), far)


def ringing(rate: int, seconds: int, rt60_s: float) -> Call:
    """The far end alone, so that the filter's tail grows to fit the room."""
    far = load_speech("far", rate, seconds) + noise(rate * seconds, -60, 0)
    return Call(convolve(far, ringing_room_response(rate, rt60_s=rt60_s)) + noise(len(far), -75, 1), far)


def eventful(rate: int, seconds: int) -> Call:
    """The far end alone, while every 3 s the delay jumps or the room changes: the costliest frames."""
    far = load_speech("far", rate, seconds)
    mic = noise(len(far), -70, 0)
    for part, start in enumerate(range(0, len(far), 3 * rate)):
        echo = convolve(far, room_response(rate, part // 2, delay_ms=40 + 130 * (part % 5)))
        mic[start : start + 3 * rate] += echo[start : start + 3 * rate]
    return Call(mic, far)
