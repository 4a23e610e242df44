"""Tests whether the output still follows the reference, whatever the filter and the suppressor believe.

In each frame the changes in the output's band levels are compared with the reference's. Their cosine averages
about 0.04 for a near voice, and 0.15 to 0.5 for an echo, even one whose waveform is unlike the reference's.
Page's CUSUM test watches for it to rise: at each lag, since the filter may cancel one arrival and miss
another, and at whichever lag the microphone follows best, since a delay may keep moving.
"""

from typing import NamedTuple

import numpy as np

from echocanceller.engine.dsp import bands
from echocanceller.engine.dsp.envelopes import (
    COMPARED_BANDS,
    FIRST_BAND,
    MIC,
    SILENT_BAND_POWER,
    Envelopes,
    measure_changes,
)
from echocanceller.engine.dsp.framing import CORE_BINS, SEARCH_STEP_S
from echocanceller.jit.functions import log2
from echocanceller.jit.kernel import Floats, Scalars, Spectrum, clear, kernel, scalars, zeros
from echocanceller.jit.lanes import LANES, load, power, splat, store, total

# Output this far below the microphone (15 dB) is no leak, however well it follows.
_FAINT_RATIO = 0.03
# Most of the bands' common rise and fall has been taken out of the reference's envelopes. The output's is
# boosted to make up for it, since a wrongly decoded reference may keep nothing but its syllables.
_COMMON_FRACTION = -0.5
# Keeps the cosine small in frames where nothing changes.
_LEAST_NORM = 10.0
# The CUSUM adds up the cosine less this.
_COSINE_THRESHOLD = 0.08
# The alarm is raised above this sum.
_ALARM_CUSUM = 24.0
# It ends below this one.
_RELEASE_CUSUM = 18.0
# The ceiling bounds how long the alarm outlasts its cause.
_LARGEST_CUSUM = 28.0
# A shorter leak is a slip or a change of the path, from which the canceller recovers by itself.
_LASTING_S = 3.0
# A slip can put the direct sound this far ahead of the reference, and leave a reflection to be cancelled.
_EARLY_LAGS = round(0.15 / SEARCH_STEP_S)


class Leak(NamedTuple):
    bin_powers: Floats
    powers: Floats
    trends: Floats
    past_changes: Floats
    """A ring of the output's frames, with zeros for a faint one."""
    cusums: Floats
    suspected_s: Floats
    """For each test, how much reference has played since its sum left 0."""
    now: Scalars


def create(lags: int) -> Leak:
    """`lags` is how many frames of reference `Envelopes` keeps."""
    tests = 1 + _EARLY_LAGS + lags
    return Leak(
        zeros(1, CORE_BINS),
        zeros(1, bands.BANDS),
        zeros(COMPARED_BANDS),
        zeros(1 + _EARLY_LAGS, COMPARED_BANDS),
        zeros(tests),
        zeros(tests),
        scalars(alarm=False, head=0),
    )


@kernel
def _measure_output(leak: Leak, envelopes: Envelopes, out: Spectrum, changes: Floats) -> None:
    for first in range(0, CORE_BINS, LANES):
        store(leak.bin_powers, (0, first), power(load(out, first)))
    bands.average(leak.bin_powers, leak.powers)
    out_power, mic_power = splat(0), splat(0)
    for first in range(0, COMPARED_BANDS, LANES):
        out_power += load(leak.powers, (0, FIRST_BAND + first))
        mic_power += load(envelopes.powers, (MIC, FIRST_BAND + first))
        faint_power = _FAINT_RATIO * load(envelopes.mean_powers, (MIC, first)) + SILENT_BAND_POWER
        store(changes, first, log2(1 + load(leak.powers, (0, FIRST_BAND + first)) / faint_power))
    measure_changes(changes, _COMMON_FRACTION, leak.trends, changes)
    if total(out_power) <= _FAINT_RATIO * total(mic_power):
        clear(changes)


@kernel
def _test(leak: Leak, test: int, out_changes: Floats, reference_changes: Floats) -> bool:
    """Add a frame to one test. Returns whether that test shows a leak."""
    products, out_squares, reference_squares = splat(0), splat(0), splat(0)
    for first in range(0, COMPARED_BANDS, LANES):
        y, x = load(out_changes, first), load(reference_changes, first)
        products += y * x
        out_squares += y * y
        reference_squares += x * x
    cosine = total(products) / (np.sqrt(total(out_squares) * total(reference_squares)) + _LEAST_NORM)
    cusum = leak.cusums[test] = min(max(leak.cusums[test] + cosine - _COSINE_THRESHOLD, 0.0), _LARGEST_CUSUM)
    leak.suspected_s[test] = leak.suspected_s[test] + SEARCH_STEP_S if cusum else 0.0
    return leak.suspected_s[test] > _LASTING_S and cusum > (
        _RELEASE_CUSUM if leak.now[0].alarm else _ALARM_CUSUM
    )


@kernel
def update(
    leak: Leak, envelopes: Envelopes, best_lag: int, out: Spectrum, plays: bool, tests_early_lags: bool
) -> None:
    """Call for each frame that `envelopes` has taken. `best_lag` is where the microphone follows best."""
    now, outputs, references = leak.now[0], leak.past_changes, envelopes.past_changes
    now.head, row = (now.head - 1) % len(outputs), envelopes.now[0].head
    _measure_output(leak, envelopes, out, outputs[now.head])
    if not plays:
        return
    alarm = _test(leak, 0, outputs[now.head], references[(row + best_lag) % len(references)])
    for lead in range(1, len(outputs)):
        if tests_early_lags or now.alarm:
            alarm |= _test(leak, lead, outputs[(now.head + lead) % len(outputs)], references[row])
        else:
            leak.cusums[lead] = leak.suspected_s[lead] = 0.0
    for lag in range(len(references)):
        alarm |= _test(leak, len(outputs) + lag, outputs[now.head], references[row])
        row = row + 1 if row + 1 < len(references) else 0
    now.alarm = alarm
