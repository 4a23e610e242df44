"""Reads a reference and an impulse response for a prediction, as mono at the rate that it is made for."""

from pathlib import Path

import numpy as np

from echocanceller.errors import InputError
from echocanceller.files.reading import SoundReader
from echocanceller.rates import ENGINE_RATES
from echocanceller.simulation.rooms import room_response

# The time-domain filters run no faster than this, and speech has little echo above its band.
_MODELLED_RATES = ENGINE_RATES._replace(highest_hz=16000)
_SHORTEST_REFERENCE_S = 1  # The learning curve has a figure for each second.
_LONGEST_REFERENCE_S = 60  # More would only take longer.
_LONGEST_RESPONSE_S = 4  # No filter reaches further.
# A measured response has most of its energy this soon after its strongest arrival. Speech and music do not.
_ARRIVAL_S = 0.25
_LEAST_ARRIVAL_FRACTION = 0.5  # Of the energy.


def read_reference(path: Path, warnings: list[str]) -> tuple[np.ndarray, int]:
    with SoundReader(path) as reader:
        rate = _MODELLED_RATES.nearest(reader.sample_rate)
        samples = _read(reader, rate, _LONGEST_REFERENCE_S, warnings)
    if len(samples) < _SHORTEST_REFERENCE_S * rate:
        raise InputError(f"{path}: holds {len(samples) / rate:.2f} s, but a reference needs a second or more")
    return samples, rate


def read_response(path: Path | None, rate: int, warnings: list[str]) -> np.ndarray:
    """With no path, the simulated room."""
    if path is None:
        return room_response(rate)
    with SoundReader(path) as reader:
        # Resampling keeps a signal's level, but a response must keep its gain.
        response = _read(reader, rate, _LONGEST_RESPONSE_S, warnings) * (reader.sample_rate / rate)
    energy, span = response**2, int(_ARRIVAL_S * rate)
    start = max(int(energy.argmax()) - span // 10, 0)
    if energy[start : start + span].sum() < _LEAST_ARRIVAL_FRACTION * energy.sum():
        raise InputError(
            f"{path}: is not an impulse response, for its sound does not die away. "
            "Measure one with: echocanceller doctor --save-response FILE"
        )
    return response


def _read(reader: SoundReader, rate: int, longest_s: int, warnings: list[str]) -> np.ndarray:
    blocks, length = [np.zeros(0)], 0
    for block in reader.blocks(rate):
        blocks.append(block.mean(axis=1, dtype=np.float64))
        length += len(block)
        if length > longest_s * rate:
            warnings.append(f"{reader.path}: only its first {longest_s} s are used")
            break
    warnings += reader.warnings
    samples = np.concatenate(blocks)[: longest_s * rate]
    if not np.isfinite(samples).all():
        raise InputError(f"{reader.path}: holds NaN or infinity")
    if not samples.any():
        raise InputError(f"{reader.path}: is silent")
    return samples
