"""Runs scenes through the product's own pipeline, and keeps what its network sees and what it should answer.

The network remembers every second frame, so an example holds only those.
"""

import hashlib
import logging
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, signal

from echocanceller import EchoCanceller, load_config
from echocanceller.engine.dsp.bands import BANDS, WIDTHS
from echocanceller.engine.dsp.framing import CORE_BINS, CORE_HOP
from echocanceller.engine.pipeline import process_chunk
from echocanceller.engine.state import State
from echocanceller.engine.suppression import features
from echocanceller.engine.suppression.features import BAND_FEATURES, FOUND, FRAME_FEATURES, LIMIT
from training import scenes
from training.corpus import Corpus, CorpusError

FRAMES = 960
LENGTH = 2 * FRAMES * CORE_HOP
STEPS_PER_UNIT = 32
FRAME = np.dtype(
    [
        ("per_band", np.int8, (BANDS, BAND_FEATURES)),
        ("per_frame", np.int8, FRAME_FEATURES),
        ("geometry", np.float16, (6, BANDS)),
        ("sounding", np.bool_),
        ("is_voice", np.bool_),
    ]
)
Examples = NDArray[Any]
_EDGES = np.cumsum(WIDTHS) - WIDTHS


def voice_spectra(state: State, voice: NDArray[np.float32]) -> NDArray[np.complex64]:
    """Framed exactly as the engine frames the microphone."""
    framing, (*numerator, a1, a2) = state.framing, state.mic_line.high_pass
    voice = signal.lfilter(numerator, [1, a1, a2], voice).astype(np.float32)
    voice = np.pad(voice, (framing.window - framing.hop + framing.lookahead, 0))
    frames = np.lib.stride_tricks.sliding_window_view(voice, framing.window)[framing.hop :: 2 * framing.hop]
    spectra = fft.rfft(frames[:FRAMES] * state.bank.analysis_window)[:, :CORE_BINS]
    return np.pad(spectra, ((0, 0), (0, CORE_BINS - spectra.shape[1])))


def geometry(error: np.ndarray, change: np.ndarray, voice: np.ndarray) -> NDArray[np.float64]:
    """Three spectra as vectors in each band: error (e, 0, 0), change (c₁, c₂, 0) and voice (v₁, v₂, v₃).

    These six numbers give the exact distance from the voice of any `gain × (error + share × change)`.
    """
    error, change, voice = (x.astype(np.complex128) for x in (error, change, voice))

    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.add.reduceat(a.real * b.real + a.imag * b.imag, _EDGES, axis=1) / WIDTHS

    e = np.sqrt(dot(error, error)) + 1e-15
    c1, v1 = dot(change, error) / e, dot(voice, error) / e
    c2 = np.sqrt(np.maximum(dot(change, change) - c1**2, 0))
    v2 = (dot(voice, change) - c1 * v1) / (c2 + 1e-5 * np.abs(c1) + 1e-15)
    v3 = np.sqrt(np.maximum(dot(voice, voice) - v1**2 - v2**2, 0))
    return np.stack([e, c1, c2, v1, v2, v3], axis=1)


def _in_steps(values: NDArray[np.inexact]) -> NDArray[np.float32]:
    return np.rint(np.clip(values, -LIMIT, LIMIT) * STEPS_PER_UNIT)


def record(scene: scenes.Scene) -> Examples:
    # The features do not depend on the network, so it may as well cost little.
    canceller = EchoCanceller(
        scene.sample_rate, load_config(None, scene.settings | {"suppressor.half_rate": True})
    )
    state, example = canceller._state, np.zeros(FRAMES, FRAME)
    seen = state.suppressor.features
    watched = seen.per_band, seen.per_frame, state.selected.error, state.subband.main.error
    kept = [np.zeros((FRAMES, *x.shape), x.dtype) for x in watched]
    hops = (x.astype(np.float32).reshape(FRAMES, -1) for x in (scene.mic, scene.reference))
    out = np.empty(len(scene.mic) // FRAMES, np.float32)
    for frame, (mic, reference) in enumerate(zip(*hops, strict=True)):
        # The engine alone: the search for slips would add half to the time.
        process_chunk(canceller._handle.address, mic, reference, out)
        for history, now in zip(kept, watched, strict=True):
            history[frame] = now
    per_band, per_frame, errors, main_errors = kept
    example["per_band"], example["per_frame"] = _in_steps(per_band).transpose(0, 2, 1), _in_steps(per_frame)

    change = (main_errors - errors) * per_frame[:, FOUND, None]
    vectors = geometry(errors[:, :CORE_BINS], change[:, :CORE_BINS], voice_spectra(state, scene.voice))
    # The user sounds within 25 dB of their loud frames, with the gaps inside a word closed.
    loudness = np.square(vectors[:, 3:, 4:]).sum(axis=1) @ WIDTHS[4:]
    loud = max(np.quantile(loudness, 0.98), 0.1 * loudness.max())
    example["sounding"] = ndimage.binary_closing(loudness > max(3e-3 * loud, 1e-9), np.ones(5))
    example["is_voice"] = scene.sound in ("singing", "speech")
    # Amplitudes are kept against the voice's loud frames, so that every call counts alike.
    level = loud if scene.voice.any() else 0.3 * np.quantile(scene.mic**2, 0.95)
    example["geometry"] = np.clip(
        vectors / np.sqrt(max(level, 1e-4 * np.mean(scene.mic**2), 1e-9)), -1e3, 1e3
    )
    return example


def make(seed: tuple[int, ...], corpus: Corpus) -> Examples:
    random = np.random.default_rng(seed)
    return record(scenes.draw(random, corpus, LENGTH, scenes.any_kind(random)))


def _write_share(folder: Path, corpus: Corpus, seed: tuple[int, ...], numbers: list[int]) -> None:
    # Scenes have on purpose the faults that the canceller warns of.
    logger = logging.getLogger("echocanceller")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        for number in numbers:
            unfinished = folder / f"{number}.part"
            make((*seed, number), corpus).tofile(unfinished)
            unfinished.replace(folder / f"{number}.example")
    finally:
        logger.setLevel(level)


def _claim(folder: Path) -> None:
    """Mark the folder with the examples' format. Those in another would be misread without a sign."""
    layout = str(FRAME.descr).encode() + Path(features.__file__).read_bytes()
    mark, wanted = folder / "format", hashlib.sha256(layout).hexdigest()
    if files(folder) and not (mark.exists() and mark.read_text() == wanted):
        raise CorpusError(f"{folder} holds examples with other features or labels. Delete it, or use another")
    folder.mkdir(parents=True, exist_ok=True)
    mark.write_text(wanted)


def write(folder: Path, corpus: Corpus, count: int, seed: tuple[int, ...], cores: int) -> None:
    """A file for each example that is not there yet, the same on any number of cores."""
    _claim(folder)
    missing = [number for number in range(count) if not (folder / f"{number}.example").exists()]
    if cores == 1 or not missing:
        _write_share(folder, corpus, seed, missing)
        return
    EchoCanceller(16000)  # Compile once, not in every worker.
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
        shares = [missing[core::cores] for core in range(cores)]
        list(pool.map(partial(_write_share, folder, corpus, seed), shares))


def files(folder: Path) -> list[Path]:
    return sorted(folder.glob("*.example"))


def read(file: Path) -> Examples:
    return np.fromfile(file, FRAME)
