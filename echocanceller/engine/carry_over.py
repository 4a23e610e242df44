"""Moves what a running canceller has learned into a state built for other settings."""

from typing import Any

import numpy as np

from echocanceller.engine.compiled.lanes import LANES
from echocanceller.engine.linear.selected import SUBBAND_HINF, SelectedFilter
from echocanceller.engine.state import State

# Enough doubt for a filter of a new length to learn its new taps, and too little to lose the old ones.
_NOVELTY = 0.05


def carry_over(old: State, new: State) -> State:
    """`new`, with all of `old` that still fits it. Arrays are shared, so `old` must not run again."""
    state = _merge(old, new)
    if state.far.now is not old.far.now:
        _carry_subband(old, state)
    if _shapes(old.selected) != _shapes(new.selected):
        _carry_selected(old.selected, state.selected)
    if not np.array_equal(old.mic_line.high_pass, new.mic_line.high_pass):
        for line in (state.mic_line, state.far.line):
            # Keep the output's value but not its slope, which a lower cutoff would swing far out on.
            line.high_pass_state[:, 1] = line.high_pass_state[:, 0] * (1 + line.high_pass[3])
    if (old.alignment.searches, old.alignment.fixed_delay) != (
        new.alignment.searches,
        new.alignment.fixed_delay,
    ):
        state.alignment.now["placed"] = new.alignment.searches and old.alignment.now["placed"]
    if not new.alignment.corrects_drift:
        state.far.now["drift"] = 0
    return state


def _carry_subband(old: State, new: State) -> None:
    """To a tail of another length."""
    history = old.far.spectra[old.far.now["head"][0] :][: len(old.far.spectra) // 2]
    new.far.now[:], new.far.now["head"] = old.far.now, 0
    for ring in np.split(new.far.spectra, 2):
        _copy_overlap(history, ring)
    before, after = old.subband, new.subband
    after.gain_terms[:], after.novelty[:] = before.gain_terms, _NOVELTY
    _copy_overlap(before.saved_weights, after.saved_weights)
    _copy_overlap(before.steady.weights, after.steady.weights)
    _copy_overlap(before.agile.weights, after.agile.weights)
    for block, taps in enumerate(after.steady.taps):
        after.steady.weights[taps:, block * LANES : (block + 1) * LANES] = 0


def _carry_selected(old: SelectedFilter, new: SelectedFilter) -> None:
    for name in ("weights", "saved_weights"):
        _copy_overlap(getattr(old.time_domain, name), getattr(new.time_domain, name))
        _copy_overlap(getattr(old.subband_nlms, name), getattr(new.subband_nlms, name))
    new.time_domain.echo[:] = old.time_domain.echo
    # Having another filter's name here makes a time-domain filter read its history again.
    new.now["running_kind"] = SUBBAND_HINF


def _is_state(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.flags.writeable


def _shapes(value: Any) -> Any:
    return [_shapes(field) for field in value] if isinstance(value, tuple) else np.shape(value)


def _merge(old: Any, new: Any) -> Any:
    """A part keeps its arrays if all of them have kept their shapes. Settings and tables are always new."""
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
