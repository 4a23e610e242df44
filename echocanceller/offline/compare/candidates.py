"""The configs that a comparison tries."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

from echocanceller.config.cautions import TALK_STATE_KEYS, ignored_notes, why_ignored
from echocanceller.config.loading import load_config
from echocanceller.config.settings import Config
from echocanceller.errors import InputError

_MAX_CANDIDATES = 256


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
    candidates, notes = {}, []
    for (name, base), values in itertools.product(bases.items(), itertools.product(*choices.values())):
        changes = dict(zip(choices, values, strict=True))
        config = load_config(base, changes)
        notes += [*ignored_notes(changes, config), *_unscored_notes(changes, config)]
        used = {key: value for key, value in changes.items() if not why_ignored(key, config)}
        words = [name] if len(bases) > 1 or not used else []
        words += [f"{labels[key]}={value}" for key, value in used.items()]
        candidates[" ".join(words)] = load_config(base, used)
    return candidates, notes


def _unscored_notes(keys: Iterable[str], config: Config) -> Iterator[str]:
    """For settings that have an effect, but none on what the score measures."""
    # Of all the stages, only the step control acts on the talk state.
    has_step_control = not why_ignored("double_talk.step_threshold_db", config)
    for key in keys:
        if key.startswith("gain_control."):
            yield f"{key} changes only the output's level, which is not scored. Listen with --report"
        elif key in TALK_STATE_KEYS and not has_step_control:
            yield (
                f"Unless double_talk.control is step and in use, {key} changes only who is reported as "
                "talking, which is not scored. See it with replay --report"
            )
