"""Detects a change of the echo's level: a duck, a turn of the volume or a limiter, after our reference.

If the gain changed by a factor of 1 + δ some frames ago, the error is δ u, where u is the echo that the
filter estimates for the reference since then. What was played before rings on at its old level. A
generalised likelihood ratio test tries each age of the change, by least squares over the frames since:

    δ = Σ v Re(e u*) / Σ v |u|²        v = 1 / (|e|² + |u|²)

The weights v keep a voice from swaying the sums. After a jump or a mute δ is −1 too, so the microphone must
also still hold some of u. The filter then scales its weights, and keeps the room that it has learned.
"""

from typing import NamedTuple

import numpy as np

from echocanceller.engine.dsp.framing import HOPS_PER_WINDOW, SEARCH_STEP_FRAMES, TINY_POWER
from echocanceller.engine.linear.riccati import Riccati
from echocanceller.jit.kernel import (
    Doubles,
    Floats,
    Scalars,
    Spectrum,
    clear,
    copy,
    kernel,
    scalars,
    spectra,
    zeros,
)
from echocanceller.jit.lanes import LANES, conj, load, load_planar, power, real, splat, store, total

# Changes are looked for over this many steps, which is 180 ms.
_AGES = 12
# The gain may change before the room, or after it as a microphone's does. Then u is the whole estimate.
_BEFORE_ROOM, _AFTER_ROOM = range(2)
# Blocks of sixteen bins, up to 3.2 kHz.
_BLOCKS = 6
# The last axis of `sums`: Σ t and Σ t² for t = v Re(e u*), the same with e + u in place of e, and Σ v |u|².
_CHANGE, _CHANGE_SQUARES, _PRESENCE, _PRESENCE_SQUARES, _ESTIMATE, _SUMS = range(6)
# A smaller change (1 dB) is left to the filter's own tracking.
_SMALLEST_CHANGE = 0.1
# One step goes at most 20 dB either way. The next ones refine it.
_LARGEST_GAIN = 10.0
# Each of the two tests is Σ t / √(Σ t²). By chance that reaches about 4, since frames and bins overlap.
_CHANGE_THRESHOLD = 8.0
_PRESENCE_THRESHOLD = 7.0


class LevelChange(NamedTuple):
    sums: Doubles
    """For each place and age of a change."""
    estimates: Spectrum
    """Scratch space for u."""
    now: Scalars
    """`gain` is 1, or the factor of the change that this frame has shown. It came `age_taps` frames ago."""


def create() -> LevelChange:
    sums = zeros(2, _AGES, _SUMS, dtype=np.float64)
    return LevelChange(sums, spectra(_BLOCKS * LANES), scalars(gain=1.0, age_taps=0, first_frame=0))


@kernel
def _add_frame(sums: Doubles, estimates: Spectrum, error: Spectrum) -> None:
    change = change_squares = presence = presence_squares = weights = splat(0)
    for first in range(0, len(estimates), LANES):
        u, e = load(estimates, first), load(error, first)
        weight, cross = 1 / (power(e) + power(u) + TINY_POWER), real(e * conj(u))
        changed, present = cross * weight, (cross + power(u)) / (power(e + u) + power(u) + TINY_POWER)
        change += changed
        change_squares += changed * changed
        presence += present
        presence_squares += present * present
        weights += power(u) * weight
    sums[_CHANGE] += total(change)
    sums[_CHANGE_SQUARES] += total(change_squares)
    sums[_PRESENCE] += total(presence)
    sums[_PRESENCE_SQUARES] += total(presence_squares)
    sums[_ESTIMATE] += total(weights)


@kernel
def _accumulate(level: LevelChange, main: Riccati, history: Spectrum, mic: Spectrum, channels: int) -> None:
    sums, estimates = level.sums, level.estimates
    for place in range(2):
        for age in range(_AGES - 1, 0, -1):
            copy(sums[place, age - 1], sums[place, age])
        clear(sums[place, 0])
    clear(estimates)
    rows_a_step = SEARCH_STEP_FRAMES * channels
    for age in range(_AGES):
        for block in range(_BLOCKS):
            first, u = block * LANES, load(estimates, block * LANES)
            for row in range(age * rows_a_step, (age + 1) * rows_a_step, main.strides[block]):
                u += load_planar(main.weights, (block, row, 0)) * load(history, (row, first))
            store(estimates, first, u)
        _add_frame(sums[_BEFORE_ROOM, age], estimates, main.error)
    for first in range(0, len(estimates), LANES):
        store(estimates, first, load(mic, first) - load(main.error, first))
    newest = sums[_AFTER_ROOM, 0]
    _add_frame(newest, estimates, main.error)
    for age in range(1, _AGES):
        for i in range(_SUMS):
            sums[_AFTER_ROOM, age, i] += newest[i]


@kernel
def note_gate(level: LevelChange, frame: int, mic_hop: Floats) -> None:
    """A noise gate gives digital silence. The frames that hold some say nothing of the echo's level."""
    end = load(mic_hop, len(mic_hop) - LANES)
    if total(end * end) == 0:
        level.now[0].first_frame = frame + HOPS_PER_WINDOW + 2


@kernel
def update(
    level: LevelChange, frame: int, main: Riccati, history: Spectrum, mic: Spectrum, channels: int, runs: bool
) -> bool:
    """Call once the main filter has seen the frame. Returns whether the level has changed."""
    now = level.now[0]
    now.gain, runs = 1.0, runs and frame >= now.first_frame
    if not runs:
        clear(level.sums)
    if not runs or frame % SEARCH_STEP_FRAMES:
        return False
    _accumulate(level, main, history, mic, channels)
    best_place, best_age, best_fit = 0, 0, 0.0
    for place in range(2):
        for age, sums in enumerate(level.sums[place]):
            fit = sums[_CHANGE] ** 2 / (sums[_ESTIMATE] + 1)
            if fit > best_fit:
                best_place, best_age, best_fit = place, age, fit
    sums = level.sums[best_place, best_age]
    change = sums[_CHANGE] / (sums[_ESTIMATE] + 1)
    if (
        abs(change) < _SMALLEST_CHANGE
        or sums[_CHANGE] ** 2 < _CHANGE_THRESHOLD**2 * sums[_CHANGE_SQUARES]
        or sums[_PRESENCE] < _PRESENCE_THRESHOLD * sums[_PRESENCE_SQUARES] ** 0.5
    ):
        return False
    now.gain = min(max(1 + change, 1 / _LARGEST_GAIN), _LARGEST_GAIN)
    now.age_taps = (best_age + 1) * SEARCH_STEP_FRAMES if best_place == _BEFORE_ROOM else len(history)
    clear(level.sums)
    return True
