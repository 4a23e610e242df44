"""The rise and fall of the bands' levels, in the microphone and in the undelayed reference.

An echo keeps these envelopes even when a device's processing or a jittering delay has destroyed its phase.
"""

from typing import NamedTuple

import numpy as np

from echocanceller.engine.dsp import bands
from echocanceller.engine.dsp.bands import BANDS
from echocanceller.engine.dsp.framing import CORE_BINS, SEARCH_STEP_S
from echocanceller.jit.functions import clip, log2
from echocanceller.jit.kernel import Floats, Scalars, Spectrum, kernel, scalars, smooth, zeros
from echocanceller.jit.lanes import LANES, load, power, splat, store, total

# The bands that are compared start at 270 Hz.
FIRST_BAND = 8
# They end at 5 kHz.
COMPARED_BANDS = 3 * LANES
# For how long their correlation is remembered.
MEMORY_S = 3.0
# Keeps the logarithm of digital silence finite.
SILENT_BAND_POWER = 1e-13
# A band's mean power is taken over a second.
_MEAN_SMOOTHING = SEARCH_STEP_S / 1.0
# A change is measured against the trend of the last 60 ms.
_TREND_SMOOTHING = 0.25
# Levels stop 20 dB under the band's mean, so that the noise in pauses shows no changes.
_FLOOR_RATIO = 0.01
# A click must not outweigh a syllable.
_LARGEST_CHANGE_OCTAVES = 4.0
# Unrelated voices sometimes start or stop together, so this much of the mean over the bands is taken out.
_COMMON_FRACTION = 0.7
# The rows of the arrays that hold both signals.
MIC, REFERENCE = range(2)


class Envelopes(NamedTuple):
    bin_powers: Floats
    powers: Floats
    mean_powers: Floats
    trends: Floats
    changes: Floats
    past_powers: Floats
    """A ring of the reference's frames, like the next. Row `head` is the newest, and later rows are older."""
    past_changes: Floats
    now: Scalars


def create(lags: int) -> Envelopes:
    return Envelopes(
        zeros(2, CORE_BINS),
        zeros(2, BANDS),
        zeros(2, COMPARED_BANDS),
        zeros(2, COMPARED_BANDS) + np.float32(np.log2(SILENT_BAND_POWER)),
        zeros(2, COMPARED_BANDS),
        zeros(lags, BANDS),
        zeros(lags, COMPARED_BANDS),
        scalars(head=0),
    )


@kernel
def measure_changes(levels: Floats, common_fraction: float, trends: Floats, changes: Floats) -> None:
    """Each band's level against its trend, in octaves of power, less a fraction of the mean over bands."""
    common = splat(0)
    for first in range(0, COMPARED_BANDS, LANES):
        level, trend = load(levels, first), load(trends, first)
        change = clip(level - trend, _LARGEST_CHANGE_OCTAVES)
        store(trends, first, smooth(trend, level, _TREND_SMOOTHING))
        store(changes, first, change)
        common += change
    removed = total(common) * (common_fraction / COMPARED_BANDS)
    for first in range(0, COMPARED_BANDS, LANES):
        store(changes, first, load(changes, first) - removed)


@kernel
def update(envelopes: Envelopes, mic: Spectrum, reference: Spectrum) -> None:
    now, changes = envelopes.now[0], envelopes.changes
    for first in range(0, CORE_BINS, LANES):
        store(envelopes.bin_powers, (MIC, first), power(load(mic, first)))
        store(envelopes.bin_powers, (REFERENCE, first), power(load(reference, first)))
    bands.average(envelopes.bin_powers, envelopes.powers)
    for signal in range(2):
        for first in range(0, COMPARED_BANDS, LANES):
            band_power = load(envelopes.powers, (signal, FIRST_BAND + first))
            mean = smooth(load(envelopes.mean_powers, (signal, first)), band_power, _MEAN_SMOOTHING)
            store(envelopes.mean_powers, (signal, first), mean)
            store(changes, (signal, first), log2(band_power + _FLOOR_RATIO * mean + SILENT_BAND_POWER))
        measure_changes(changes[signal], _COMMON_FRACTION, envelopes.trends[signal], changes[signal])
    now.head = (now.head - 1) % len(envelopes.past_powers)
    for first in range(0, BANDS, LANES):
        store(envelopes.past_powers, (now.head, first), load(envelopes.powers, (REFERENCE, first)))
    for first in range(0, COMPARED_BANDS, LANES):
        store(envelopes.past_changes, (now.head, first), load(changes, (REFERENCE, first)))
