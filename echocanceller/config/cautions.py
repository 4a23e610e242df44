"""Settings that are allowed, but will not do what their user hopes: the ignored and the unstable."""

import math
from collections.abc import Iterable
from fnmatch import fnmatchcase

from echocanceller.config.schema import value_text, values_of
from echocanceller.config.settings import Config

# The time-domain filters run at this rate at most.
_HIGHEST_FILTER_RATE_HZ = 16000
# On speech, fast H∞ is stable only if its memory of γ² samples is this many times its taps.
_MIN_MEMORY_PER_TAP = 5

# These settings of the double talk define the talk state, whichever filter runs.
TALK_STATE_KEYS = ("double_talk.threshold", "double_talk.onset_ms", "double_talk.hangover_ms")

_FULLBAND = ("fast-hinf", "nlms", "affine-projection")
_KALMAN: dict[str, tuple[object, ...]] = {"filter.algorithm": ("subband",), "filter.subband.rule": ("hinf",)}
# Each row is a pattern of keys, and the values of other settings under which those keys have no effect.
_IGNORED_WHILE: list[tuple[str, dict[str, tuple[object, ...]]]] = [
    ("filter.auto_tail", {"filter.algorithm": _FULLBAND}),
    ("filter.auto_tail", {"filter.subband.rule": ("nlms",)}),
    ("filter.subband.*", {"filter.algorithm": _FULLBAND}),
    ("filter.fast_hinf.*", {"filter.algorithm": ("subband", "nlms", "affine-projection")}),
    ("filter.affine_projection.*", {"filter.algorithm": ("subband", "fast-hinf", "nlms")}),
    ("filter.nlms.*", {"filter.algorithm": ("fast-hinf", "affine-projection")}),
    ("filter.nlms.*", _KALMAN),
    ("filter.nlms.pre_emphasis", {"filter.algorithm": ("subband",)}),
    ("double_talk.control", _KALMAN),
    ("double_talk.*_threshold*", _KALMAN),
    ("double_talk.step_threshold_db", {"double_talk.control": ("geigel", "cross-correlation", "off")}),
    ("double_talk.geigel_threshold", {"double_talk.control": ("step", "cross-correlation", "off")}),
    ("double_talk.correlation_threshold", {"double_talk.control": ("step", "geigel", "off")}),
    ("suppressor.smoothing", {}),
    ("suppressor.network", {"suppressor.method": ("classical",)}),
    ("suppressor.half_rate", {"suppressor.method": ("classical",)}),
    ("suppressor.voice_floor_db", {"suppressor.method": ("classical",)}),
    ("suppressor.voice_floor_db", {"suppressor.enabled": (False,)}),
    ("suppressor.strength", {"suppressor.enabled": (False,)}),
    ("suppressor.remove_noise", {"suppressor.enabled": (False,)}),
    ("suppressor.comfort_noise*", {"suppressor.enabled": (False,)}),
    ("suppressor.comfort_noise_db", {"suppressor.comfort_noise": (False,)}),
    ("gain_control.*", {"gain_control.enabled": (False,)}),
    ("line_canceller.*", {"line_canceller.enabled": (False,)}),
]


def why_ignored(key: str, config: Config) -> str | None:
    """A sentence, if `key` changes nothing under `config`."""
    values = values_of(config)
    for pattern, conditions in _IGNORED_WHILE:
        applies = fnmatchcase(key, pattern) and key not in conditions
        if applies and all(values[other] in ignoring for other, ignoring in conditions.items()):
            reasons = " and ".join(f"{other} is {value_text(values[other])}" for other in conditions)
            # The subband filter runs beside any other, so its settings still reach the suppressor.
            scope = " on the running filter" if pattern == "filter.subband.*" else ""
            return (
                f"{key} has no effect{scope} while {reasons}"
                if reasons
                else f"{key} no longer has any effect"
            )
    return None


def ignored_notes(keys: Iterable[str], config: Config) -> list[str]:
    return [note for key in keys if (note := why_ignored(key, config))]


def cautions(config: Config, sample_rate: int = _HIGHEST_FILTER_RATE_HZ) -> list[str]:
    """Warnings that the filter will be unstable."""
    settings = config.filter
    taps = settings.tail_ms / 1000 * min(sample_rate, _HIGHEST_FILTER_RATE_HZ)
    gamma, least = settings.fast_hinf.gamma, int(math.sqrt(_MIN_MEMORY_PER_TAP * taps))
    if settings.algorithm != "fast-hinf" or gamma is None or gamma >= least:
        return []
    return [
        f"filter.fast_hinf.gamma is {gamma:g}, but with a tail of {settings.tail_ms:g} ms the filter needs "
        f"{least} or more to be stable on speech. It will keep restarting, and at the paper's 2 removes "
        "nothing. Leave it empty for a value that suits."
    ]
