"""Moves what a running canceller has learned into a state built for other settings."""

from typing import Any

import numpy as np

from echocanceller.engine.linear.selected import SUBBAND_HINF, SelectedFilter
from echocanceller.engine.state import State


def carry_over(old: State, new: State) -> State:
    """`new`, with the arrays of `old` that still fit. They are shared, so `old` must not run again."""
    state = _merge(old, new)
    if (old.array.combine, len(old.array.input)) != (new.array.combine, len(new.array.input)):
        state = state._replace(array=new.array)
        state.array.input[:] = old.hops.input[0]  # The hop that is being gathered.
    if not new.second.searches:
        state.second.now["active"] = False
    if _shapes(old.selected) != _shapes(new.selected):
        _carry_selected(old.selected, state.selected)
    if not np.array_equal(old.mic_line.high_pass, new.mic_line.high_pass):
        for line in (state.mic_line, state.array.line, state.far.line):
            # Set the biquad's state to the same output with no slope. With a lower cutoff the old slope
            # would cause a large transient.
            line.high_pass_state[:, 1] = line.high_pass_state[:, 0] * (1 + line.high_pass[3])
    before, after = old.placement, new.placement
    if (before.searches, before.fixed_delay) != (after.searches, after.fixed_delay):
        state.placement.now["placed"] = after.searches and before.now["placed"]
    if not new.drift.enabled:
        state.far.now["drift"] = state.second.far.now["drift"] = 0
    return state


def _carry_selected(old: SelectedFilter, new: SelectedFilter) -> None:
    for name in ("weights", "saved_weights"):
        _copy_overlap(getattr(old.time_domain, name), getattr(new.time_domain, name))
        _copy_overlap(getattr(old.subband_nlms, name), getattr(new.subband_nlms, name))
    _copy_overlap(old.time_domain.foreground, new.time_domain.foreground)
    new.time_domain.echoes[:] = old.time_domain.echoes
    # A time-domain filter rebuilds its input history when it finds that another kind ran last.
    new.now["running_kind"] = SUBBAND_HINF


def _is_state(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.flags.writeable


def _shapes(value: Any) -> Any:
    return [_shapes(field) for field in value] if isinstance(value, tuple) else np.shape(value)


def _merge(old: Any, new: Any) -> Any:
    """A stage keeps its old arrays if none has changed shape. Settings and tables come from `new`."""
    pairs = list(zip(old, new, strict=True))
    fits = all(before.shape == after.shape for before, after in pairs if _is_state(after))
    fields = []
    for before, after in pairs:
        if isinstance(after, tuple):
            fields.append(_merge(before, after))
        else:
            fields.append(before if fits and _is_state(after) else after)
    return type(new)(*fields)


def _copy_overlap(source: np.ndarray, target: np.ndarray) -> None:
    count = min(len(source), len(target))
    target[:count] = source[:count]
