"""The configs that a comparison tries."""

import itertools
import math
from collections.abc import Iterator, Sequence

from echocanceller.config.cautions import ignored_notes, why_ignored
from echocanceller.config.loading import load_config
from echocanceller.config.settings import Config
from echocanceller.errors import InputError

_MAX_CANDIDATES = 256
# These settings have an effect, but none on what the score measures.
_UNSCORED = {
    (
        "double_talk.threshold",
        "double_talk.onset_ms",
        "double_talk.hangover_ms",
    ): "who is reported as talking",
    ("gain_control.",): "the output's level",
}


def sweep(bases: dict[str, Config], sweeps: Sequence[tuple[str, str]]) -> tuple[dict[str, Config], list[str]]:
    """Each base with every combination of values, by name, and notes. A sweep is a key and values, as A,B,C.

    Where a config ignores a swept setting, it is tried once, and not for each value.
    """
    choices = {}
    for key, listed in sweeps:
        if key in choices:
            raise InputError(f"--sweep names {key} twice; give all its values at once")
        choices[key] = list(dict.fromkeys(value.strip() for value in listed.split(",")))
    count = len(bases) * math.prod(map(len, choices.values()))
    if count > _MAX_CANDIDATES:
        raise InputError(f"that makes {count} configs to try, and the limit is {_MAX_CANDIDATES}")
    endings = {key: key.rpartition(".")[2] for key in choices}
    labels = endings if len(set(endings.values())) == len(endings) else {key: key for key in choices}
    candidates, notes = {}, list(_unscored_notes(list(choices)))
    for (name, base), values in itertools.product(bases.items(), itertools.product(*choices.values())):
        changes = dict(zip(choices, values, strict=True))
        config = load_config(base, changes)
        notes += ignored_notes(changes, config)
        used = {key: value for key, value in changes.items() if not why_ignored(key, config)}
        words = [name] if len(bases) > 1 or not used else []
        words += [f"{labels[key]}={value}" for key, value in used.items()]
        candidates[" ".join(words)] = load_config(base, used)
    return candidates, notes


def _unscored_notes(keys: list[str]) -> Iterator[str]:
    for key, (prefixes, effect) in itertools.product(keys, _UNSCORED.items()):
        if key.startswith(prefixes):
            yield f"{key} changes only {effect}, which is not scored. Judge it with replay --report"
