"""Runs scenes through the product's own pipeline, and keeps what its network sees and what it should answer.

An example is an int8 array of (frames, rows, bands). Its rows are the bands' features, then those below.
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, signal

from echocanceller import EchoCanceller, load_config
from echocanceller.engine.dsp.bands import BANDS, WIDTHS
from echocanceller.engine.dsp.framing import CORE_BINS, CORE_HOP
from echocanceller.engine.state import State
from echocanceller.engine.suppression.features import BAND_FEATURES, FRAME_FEATURES, LIMIT, UNIT_DB
from training import scenes, sources

FRAMES = 1920
STEPS_PER_UNIT = 32
# The voice's level against the error's, how well their phases agree, and a row for the frame as a whole.
VOICE_RATIO, AGREEMENT, FRAME = range(BAND_FEATURES, BAND_FEATURES + 3)
ROWS = FRAME + 1
# The frame's row: its features, whether the voice is speaking, and the call's level (in units, from 0 dBFS).
SPEAKING, LEVEL = FRAME_FEATURES, FRAME_FEATURES + 1
_EDGES = np.cumsum(WIDTHS) - WIDTHS
_FAINTEST_POWER = 1e-14


def _voice_spectra(state: State, voice: NDArray[np.float32]) -> NDArray[np.complex64]:
    """Framed exactly as the engine frames the microphone."""
    framing, (*numerator, a1, a2) = state.framing, state.mic_line.high_pass
    voice = signal.lfilter(numerator, [1, a1, a2], voice).astype(np.float32)
    voice = np.pad(voice, (framing.window - framing.hop + framing.lookahead, 0))
    frames = np.lib.stride_tricks.sliding_window_view(voice, framing.window)[:: framing.hop][:FRAMES]
    spectra = fft.rfft(frames * state.bank.analysis_window)[:, :CORE_BINS]
    return np.pad(spectra, ((0, 0), (0, CORE_BINS - spectra.shape[1])))


def _in_bands(per_bin: NDArray[np.floating]) -> NDArray[np.floating]:
    return np.add.reduceat(per_bin, _EDGES, axis=1) / WIDTHS


def make(seed: tuple[int, int], corpus: sources.Corpus) -> NDArray[np.int8]:
    scene = scenes.draw(np.random.default_rng(seed), corpus, FRAMES * CORE_HOP)
    canceller = EchoCanceller(scene.sample_rate, load_config(None, scene.settings))
    state, example = canceller._state, np.zeros((FRAMES, ROWS, BANDS), np.float32)
    features, errors = state.suppressor.features, np.zeros((FRAMES, CORE_BINS), np.complex64)
    hops = (x.astype(np.float32).reshape(FRAMES, -1) for x in (scene.mic, scene.reference))
    for frame, (mic, reference) in enumerate(zip(*hops, strict=True)):
        canceller.process(mic, reference)
        example[frame, :BAND_FEATURES] = features.per_band
        example[frame, FRAME, :FRAME_FEATURES] = features.per_frame
        errors[frame] = state.selected.error[:CORE_BINS]

    voices = _voice_spectra(state, scene.voice)
    voice_power, error_power = (_in_bands(np.abs(x) ** 2) + _FAINTEST_POWER for x in (voices, errors))
    example[:, VOICE_RATIO] = 10 * np.log10((voice_power - _FAINTEST_POWER) / error_power + 1e-9) / UNIT_DB
    example[:, AGREEMENT] = (
        LIMIT * _in_bands((voices * errors.conj()).real) / np.sqrt(voice_power * error_power)
    )

    # Speaking is within 25 dB of the voice's loud frames, with the gaps inside a word closed.
    loudness = voice_power[:, 4:] @ WIDTHS[4:]
    loud = max(np.quantile(loudness, 0.98), 0.1 * loudness.max())
    example[:, FRAME, SPEAKING] = ndimage.binary_closing(loudness > max(3e-3 * loud, 1e-9), np.ones(9))
    level = loud if scene.voice.any() else np.quantile(scene.mic**2, 0.95) + 1e-9
    example[:, FRAME, LEVEL] = 10 * np.log10(level) / UNIT_DB
    return np.rint(np.clip(example, -LIMIT, LIMIT) * STEPS_PER_UNIT).astype(np.int8)


def _write_share(file: Path, corpus: sources.Corpus, seed: int, numbers: range) -> None:
    stored = np.load(file, mmap_mode="r+")
    for number in numbers:
        stored[number] = make((seed, number), corpus)


def write(file: Path, corpus: sources.Corpus, count: int, seed: int, cores: int) -> None:
    """As one NumPy file, the same on any number of cores."""
    np.lib.format.open_memmap(file, "w+", np.int8, (count, FRAMES, ROWS, BANDS)).flush()
    EchoCanceller(16000)  # Compile once, not in every worker.
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
        shares = [range(core, count, cores) for core in range(cores)]
        list(pool.map(partial(_write_share, file, corpus, seed), shares))
