"""Cancels the echo in two whole signals that are held in memory."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from echocanceller.config.settings import Config
from echocanceller.engine.canceller import EchoCanceller
from echocanceller.engine.samples import from_engine, to_engine


def cancel(
    mic: ArrayLike, reference: ArrayLike, sample_rate: int, config: Config | None = None
) -> NDArray[Any]:
    """Clean a whole signal; the result lines up with `mic`. The reference is cut or padded to its length."""
    mic, reference = np.asarray(mic), np.asarray(reference)
    channels = reference.shape[1] if reference.ndim == 2 else 1
    canceller = EchoCanceller(sample_rate, config, reference_channels=channels)
    near, far = to_engine("mic", mic, 1), to_engine("reference", reference, channels)[: len(mic) * channels]
    near = np.pad(near, (0, canceller.latency_samples))
    far = np.pad(far, (0, len(near) * channels - len(far))).reshape(-1, channels)
    return from_engine(canceller.process(near, far)[canceller.latency_samples :], like=mic)
