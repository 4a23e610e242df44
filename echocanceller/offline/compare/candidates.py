"""The configs that a comparison tries."""

import itertools
import math
from collections.abc import Sequence

from echocanceller.config.loading import load_config
from echocanceller.config.settings import Config
from echocanceller.errors import InputError

MAX_CANDIDATES = 256


def sweep(bases: dict[str, Config], sweeps: Sequence[tuple[str, str]]) -> dict[str, Config]:
    """Each base with every combination of values, by name. A sweep is a key and its values, as A,B,C."""
    choices = {}
    for key, listed in sweeps:
        if key in choices:
            raise InputError(f"--sweep names {key} twice; give all its values at once")
        choices[key] = list(dict.fromkeys(value.strip() for value in listed.split(",")))
    count = len(bases) * math.prod(map(len, choices.values()))
    if count > MAX_CANDIDATES:
        raise InputError(f"that makes {count} configs to try, and the limit is {MAX_CANDIDATES}")
    endings = [key.rpartition(".")[2] for key in choices]
    labels = endings if len(set(endings)) == len(endings) else list(choices)
    candidates = {}
    for (name, base), values in itertools.product(bases.items(), itertools.product(*choices.values())):
        words = [name] if len(bases) > 1 or not choices else []
        words += [f"{label}={value}" for label, value in zip(labels, values, strict=True)]
        candidates[" ".join(words)] = load_config(base, dict(zip(choices, values, strict=True)))
    return candidates
