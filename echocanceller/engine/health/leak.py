"""Tests whether the output still follows the reference, whatever the filter and the suppressor believe.

In each frame the changes in the output's band levels are compared with the reference's. Their cosine averages
about 0.04 for a near voice, and 0.15 to 0.5 for an echo, even one whose waveform is unlike the reference's.
Page's CUSUM test watches for it to rise: at each lag, since the filter may cancel one arrival and miss
another, and at whichever lag the microphone follows best, since a delay may keep moving.
"""

from typing import NamedTuple

import numpy as np

from echocanceller.engine.delay import envelope_search
from echocanceller.engine.delay.delay_search import FRAME_STEP
from echocanceller.engine.delay.envelope_search import COMPARED, FIRST_BAND, SILENT_BAND_POWER, EnvelopeSearch
from echocanceller.engine.dsp import bands
from echocanceller.engine.dsp.framing import CORE_BINS, HOP_S
from echocanceller.jit.functions import log2
from echocanceller.jit.kernel import Floats, Scalars, Spectrum, clear, kernel, scalars, zeros
from echocanceller.jit.lanes import LANES, load, power, splat, store, total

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
# A slip can put the direct sound this far ahead of the reference, and leave a reflection to be cancelled.
# The user's voice leads the reference too if the far end sends it back, so these lags are tested only for
# some seconds of reference after a jump or a loss of the echo.
_EARLY_LAGS, _AFTER_SLIP_S = round(0.15 / (FRAME_STEP * HOP_S)), 10.0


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
    """`lags` is how many the envelope search has."""
    tests = 1 + _EARLY_LAGS + lags
    return Leak(
        zeros(1, CORE_BINS),
        zeros(1, bands.BANDS),
        zeros(COMPARED),
        zeros(1 + _EARLY_LAGS, COMPARED),
        zeros(tests),
        zeros(tests),
        scalars(alarm=False, head=0, since_slip_s=np.inf),
    )


@kernel
def _measure_changes(leak: Leak, envelopes: EnvelopeSearch, out: Spectrum, changes: Floats) -> None:
    for first in range(0, CORE_BINS, LANES):
        store(leak.bin_powers, (0, first), power(load(out, first)))
    bands.average(leak.bin_powers, leak.powers)
    out_power, mic_power = splat(0), splat(0)
    for first in range(0, COMPARED, LANES):
        out_power += load(leak.powers, (0, FIRST_BAND + first))
        mic_power += load(envelopes.powers, (0, FIRST_BAND + first))
        faint_power = _FAINT_SHARE * load(envelopes.usual_powers, (0, first)) + SILENT_BAND_POWER
        store(changes, first, log2(1 + load(leak.powers, (0, FIRST_BAND + first)) / faint_power))
    envelope_search.measure_changes(changes, _COMMON_DISCOUNT, leak.trends, changes)
    if total(out_power) <= _FAINT_SHARE * total(mic_power):
        clear(changes)


@kernel
def _test(leak: Leak, test: int, out_changes: Floats, reference_changes: Floats) -> bool:
    """Add a frame to one test. Returns whether that test shows a leak."""
    products, out_squares, reference_squares = splat(0), splat(0), splat(0)
    for first in range(0, COMPARED, LANES):
        y, x = load(out_changes, first), load(reference_changes, first)
        products += y * x
        out_squares += y * y
        reference_squares += x * x
    cosine = total(products) / (np.sqrt(total(out_squares) * total(reference_squares)) + _LEAST_NORM)
    cusum = leak.cusums[test] = min(max(leak.cusums[test] + cosine - _THRESHOLD, 0.0), _LARGEST_SUM)
    leak.suspected_s[test] = leak.suspected_s[test] + FRAME_STEP * HOP_S if cusum else 0.0
    return leak.suspected_s[test] > _LASTING_S and cusum > (_RELEASE_SUM if leak.now[0].alarm else _ALARM_SUM)


@kernel
def update(leak: Leak, envelopes: EnvelopeSearch, out: Spectrum, plays: bool, has_slipped: bool) -> None:
    """Call for each frame that `envelopes` has taken."""
    now, outputs, references = leak.now[0], leak.past_changes, envelopes.past_changes
    now.head, row = (now.head - 1) % len(outputs), envelopes.now[0].head
    _measure_changes(leak, envelopes, out, outputs[now.head])
    now.since_slip_s = 0.0 if has_slipped else now.since_slip_s + plays * FRAME_STEP * HOP_S
    if not plays:
        return
    alarm = _test(leak, 0, outputs[now.head], references[envelopes.now[0].best_row])
    for lead in range(1, len(outputs)):
        if now.since_slip_s < _AFTER_SLIP_S or now.alarm:
            alarm |= _test(leak, lead, outputs[(now.head + lead) % len(outputs)], references[row])
        else:
            leak.cusums[lead] = leak.suspected_s[lead] = 0.0
    for lag in range(len(references)):
        alarm |= _test(leak, len(outputs) + lag, outputs[now.head], references[row])
        row = row + 1 if row + 1 < len(references) else 0
    now.alarm = alarm
