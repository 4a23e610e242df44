"""Cancels the echo in two whole signals that are held in memory."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from echocanceller.engine.canceller import ConfigSource, EchoCanceller
from echocanceller.engine.samples import from_engine, mic_to_engine, to_engine
from echocanceller.errors import InputError
from echocanceller.files.blocks import BLOCK_FRAMES
from echocanceller.files.scale import integer_scale
from echocanceller.offline.alignment import align
from echocanceller.offline.ending import with_clean_ending
from echocanceller.offline.findings import Findings
from echocanceller.offline.pairs import Pair
from echocanceller.offline.plan import removing_noise
from echocanceller.offline.steps import BULK_STEP_S, PROBLEM_LOGGER, cancel_blocks, problems_unlogged
from echocanceller.offline.tracks.source import NO_REFERENCE, ArrayTrack

MAX_CHANNELS = 8

_logger = logging.getLogger("echocanceller")


def cancel(
    mic: ArrayLike, reference: ArrayLike | None, sample_rate: int, config: ConfigSource = None
) -> NDArray[Any]:
    """Clean a whole signal. The result has `mic`'s length, type and scale, and lines up with it.

    Each signal has shape (samples,) or (samples, channels); several microphone channels give a mono result.
    The reference is lined up as `echocanceller replay` does it, unless `delay.fixed_ms` is set. What was
    corrected or chosen is logged as a warning on the logger "echocanceller". With None as the reference,
    the noise is removed.
    """
    mic = np.asarray(mic)
    near = _as_columns("mic", mic)
    far = NO_REFERENCE.samples if reference is None else _as_columns("reference", np.asarray(reference))
    canceller = EchoCanceller(sample_rate, config, reference_channels=min(far.shape[1], 2))
    if reference is None:
        canceller = EchoCanceller(sample_rate, removing_noise(canceller.config))
    heard = _track("mic", near, canceller.sample_rate)
    played = NO_REFERENCE if reference is None else _track("reference", far, canceller.sample_rate)
    out = np.empty(mic.shape if near.shape[1] == 1 else len(mic), mic.dtype)
    if not len(mic):
        return out
    aligned = align(Pair("arrays", heard, played), canceller.config)
    for remark in aligned.notes + aligned.warnings:
        _logger.warning(remark)
    done, findings = 0, Findings(aligned)
    with problems_unlogged():
        for step in with_clean_ending(cancel_blocks(canceller, aligned.blocks(BULK_STEP_S)), aligned):
            findings.add(step.stats, np.fmax.reduce(np.abs(step.mic)))
            part = out[done : done + len(step.out)]
            part[:] = from_engine(step.out * np.float32(heard.full_scale), like=part)
            done += len(part)
    for note in findings.channel_notes:
        _logger.warning(note)
    for spell in findings.spells:
        PROBLEM_LOGGER.warning("%s", spell.problem)
    return out


def cancel_as_given(
    mic: ArrayLike, reference: ArrayLike, sample_rate: int, config: ConfigSource = None
) -> NDArray[Any]:
    """The streaming canceller's result with its latency taken out, for measuring the engine alone."""
    mic, reference = np.asarray(mic), np.asarray(reference)
    channels = reference.shape[1] if reference.ndim == 2 else 1
    canceller = EchoCanceller(sample_rate, config, reference_channels=channels)
    near, mic_channels, like = mic_to_engine(mic, None)
    near = np.pad(near.reshape(-1, mic_channels), ((0, canceller.latency_samples), (0, 0)))
    far = to_engine("reference", reference, channels)[: len(mic) * channels]
    far = np.pad(far, (0, len(near) * channels - len(far))).reshape(-1, channels)
    return from_engine(canceller.process(near, far)[canceller.latency_samples :], like=like)


def _track(name: str, samples: np.ndarray, sample_rate: int) -> ArrayTrack:
    blocks = (samples[start : start + BLOCK_FRAMES] for start in range(0, len(samples), BLOCK_FRAMES))
    if scale := integer_scale(blocks) if samples.dtype.kind == "f" else None:
        _logger.warning("%s: %s", name, scale.warning)
    full_scale = scale.full_scale if scale else 1
    return ArrayTrack(Path(name), samples=samples, sample_rate=sample_rate, full_scale=full_scale)


def _as_columns(name: str, samples: np.ndarray) -> np.ndarray:
    if samples.dtype.kind == "S":
        raise InputError(f"{name} is bytes. For 16-bit PCM, pass numpy.frombuffer(data, numpy.int16)")
    if samples.dtype.kind in "UO":
        raise InputError(
            f"{name} must be an array of samples. Read a file first, or use `echocanceller replay`"
        )
    columns = samples[:, None] if samples.ndim == 1 else samples
    if columns.ndim != 2 or not 1 <= columns.shape[1] <= MAX_CHANNELS:
        raise InputError(
            f"{name} has shape {samples.shape}, but must have shape (samples,) or (samples, channels), "
            f"with up to {MAX_CHANNELS} channels"
        )
    to_engine(name, columns[:0], columns.shape[1])  # Refuses a wrong type before any work is done.
    return columns
