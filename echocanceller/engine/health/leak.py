"""Tests whether the output still follows the reference, whatever the filter and the suppressor believe.

In each frame the changes in the output's band levels are compared with the reference's, at the lag where the
microphone follows it best. Their cosine averages about 0.04 for a near voice, and 0.15 to 0.5 for an echo,
even one whose waveform is unlike the reference's. Page's CUSUM test watches for it to rise.
"""

from typing import NamedTuple

import numpy as np

from echocanceller.engine.compiled.functions import log2
from echocanceller.engine.compiled.kernel import Floats, Scalars, Spectrum, kernel, scalars, zeros
from echocanceller.engine.compiled.lanes import LANES, load, power, splat, store, total
from echocanceller.engine.delay import envelope_search
from echocanceller.engine.delay.delay_search import FRAME_STEP
from echocanceller.engine.delay.envelope_search import COMPARED, FIRST_BAND, SILENT_BAND_POWER, EnvelopeSearch
from echocanceller.engine.dsp import bands
from echocanceller.engine.dsp.framing import CORE_BINS, HOP_S

# Output this far below the microphone (15 dB) is no leak, however well it follows.
_FAINT_SHARE = 0.03
# The envelope search takes most of the bands' common rise and fall out of the reference's changes. The
# output's is boosted to make up for it, since a wrongly decoded reference may keep nothing but its syllables.
_COMMON_DISCOUNT = -0.5
# Keeps the cosine small in frames where nothing changes.
_LEAST_NORM = 10.0
# The test sums the cosine less the first. The others are the sums that end the alarm, raise it, and cap it.
_THRESHOLD, _RELEASE_SUM, _ALARM_SUM, _LARGEST_SUM = 0.08, 18.0, 24.0, 28.0
# A shorter leak is a slip or a change of the path, from which the canceller recovers by itself.
_LASTING_S = 3.0


class Leak(NamedTuple):
    bin_powers: Floats
    powers: Floats
    trends: Floats
    changes: Floats
    now: Scalars
    """`suspected_s` is how much reference has played since `cusum` left 0."""


def create() -> Leak:
    now = scalars(alarm=False, cusum=0.0, suspected_s=0.0)
    return Leak(zeros(1, CORE_BINS), zeros(1, bands.BANDS), zeros(COMPARED), zeros(COMPARED), now)


@kernel
def update(leak: Leak, envelopes: EnvelopeSearch, out: Spectrum, plays: bool) -> None:
    """Call for each frame that `envelopes` has taken."""
    for first in range(0, CORE_BINS, LANES):
        store(leak.bin_powers, (0, first), power(load(out, first)))
    bands.average(leak.bin_powers, leak.powers)
    out_power, mic_power = splat(0), splat(0)
    for first in range(0, COMPARED, LANES):
        out_power += load(leak.powers, (0, FIRST_BAND + first))
        mic_power += load(envelopes.powers, (0, FIRST_BAND + first))
        faint_power = _FAINT_SHARE * load(envelopes.usual_powers, (0, first)) + SILENT_BAND_POWER
        store(leak.changes, first, log2(1 + load(leak.powers, (0, FIRST_BAND + first)) / faint_power))
    envelope_search.measure_changes(leak.changes, _COMMON_DISCOUNT, leak.trends, leak.changes)
    if not plays:
        return
    products, out_squares, reference_squares = splat(0), splat(0), splat(0)
    for first in range(0, COMPARED, LANES):
        y, x = load(leak.changes, first), load(envelopes.past_changes, (envelopes.now[0].best_row, first))
        products += y * x
        out_squares += y * y
        reference_squares += x * x
    cosine = total(products) / (np.sqrt(total(out_squares) * total(reference_squares)) + _LEAST_NORM)
    cosine *= total(out_power) > _FAINT_SHARE * total(mic_power)
    now = leak.now[0]
    now.cusum = min(max(now.cusum + cosine - _THRESHOLD, 0.0), _LARGEST_SUM)
    now.suspected_s = now.suspected_s + FRAME_STEP * HOP_S if now.cusum else 0.0
    now.alarm = now.suspected_s > _LASTING_S and now.cusum > (_RELEASE_SUM if now.alarm else _ALARM_SUM)
