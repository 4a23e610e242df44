"""The file of weights that the product reads, to and from a PyTorch network."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from echocanceller.engine.dsp.bands import BANDS
from training.model import Network

_IN_EACH_BLOCK = ("trace.weights", "trace.bias", "refine.weights", "refine.bias")
_OUTSIDE_BLOCKS = ("encode", "squeeze", "decode", "answer")
_DENSE = ("mix", "lstm", "context")


def write(network: Network, file: Path) -> None:
    values = {name: value.detach().numpy() for name, value in network.named_parameters()}
    values["lstm.weight"] = np.hstack([values["lstm.weight_ih_l0"], values["lstm.weight_hh_l0"]])
    values["lstm.bias"] = values["lstm.bias_ih_l0"] + values["lstm.bias_hh_l0"]
    blocks, spreads = range(network.widths.blocks), range(network.widths.spreads)
    arrays: dict[str, Any] = {
        "spreads": [[values[f"blocks.{block}.spreads.{i}"] for i in spreads] for block in blocks]
    }
    for key in _IN_EACH_BLOCK:
        arrays[key] = [values[f"blocks.{block}.{key}"] for block in blocks]
    for name in _OUTSIDE_BLOCKS:
        arrays |= {key: [values[key]] for key in (f"{name}.weights", f"{name}.bias")}
    for name in _DENSE:
        weights = values[f"{name}.weight"]
        arrays[f"{name}.weights"] = weights.reshape(-1, BANDS, weights.shape[1]).transpose(0, 2, 1)
        arrays[f"{name}.bias"] = values[f"{name}.bias"].reshape(-1, BANDS)
    np.savez(
        file, allow_pickle=False, **{key: np.array(x, np.float16, order="C") for key, x in arrays.items()}
    )


def read_into(network: Network, file: Path) -> None:
    with np.load(file) as arrays:
        values = {key: arrays[key].astype(np.float32) for key in arrays}
    for block, spreads in enumerate(values.pop("spreads")):
        values |= {f"blocks.{block}.spreads.{i}": spread for i, spread in enumerate(spreads)}
    for key in _IN_EACH_BLOCK:
        values |= {f"blocks.{block}.{key}": value for block, value in enumerate(values.pop(key))}
    for name in _OUTSIDE_BLOCKS:
        values |= {key: values[key][0] for key in (f"{name}.weights", f"{name}.bias")}
    for name in _DENSE:
        values[f"{name}.weight"] = np.hstack(list(values.pop(f"{name}.weights"))).T
        values[f"{name}.bias"] = values[f"{name}.bias"].ravel()
    values["lstm.weight_ih_l0"], values["lstm.weight_hh_l0"] = np.hsplit(values.pop("lstm.weight"), 2)
    values["lstm.bias_ih_l0"] = values["lstm.bias_hh_l0"] = values.pop("lstm.bias") / 2
    network.load_state_dict({name: torch.tensor(value) for name, value in values.items()})
