"""A second subband filter, for a second loudspeaker that plays the same sound much later or earlier.

A Bluetooth speaker or a television has a clock of its own. It lies beyond the first filter's tail, or after
a gap that the tail's learning does not cross. So it gets its own read position, drift tracker and filter.
Each filter adapts on the microphone less the other's estimate. Until a second arrival is found, only a slow
search of the first filter's error runs.
"""

from typing import NamedTuple

from echocanceller.config.settings import Config
from echocanceller.engine.delay import delay_search, drift
from echocanceller.engine.delay.delay_search import DelaySearch
from echocanceller.engine.delay.drift import Drift
from echocanceller.engine.delay.evidence import SAME_PEAK_S, Evidence
from echocanceller.engine.dsp import far_end
from echocanceller.engine.dsp.far_end import FarEnd
from echocanceller.engine.dsp.filter_bank import FilterBank, total_power
from echocanceller.engine.dsp.framing import CORE_BINS, HOP_S, SEARCH_STEP_FRAMES, Framing
from echocanceller.engine.health.monitor import Monitor, filter_fits
from echocanceller.engine.linear import subband, tail
from echocanceller.engine.linear.interface import RELEARN, RESTORE, SAVE, UNCHANGED, Event, FilterOutput
from echocanceller.engine.linear.subband import LEAD_TAPS, Subband
from echocanceller.jit.kernel import (
    Scalars,
    Spectrum,
    clear,
    copy,
    kernel,
    scalars,
    smooth,
    spectra,
    view_kernel,
)
from echocanceller.jit.lanes import LANES, load, store

# A second loudspeaker is rare, so the search for one takes only every eighth frame.
_SEARCH_FRAME_STEP = 4 * SEARCH_STEP_FRAMES
# Its memory is 1.5 s.
_SEARCH_FORGETTING = 1 - _SEARCH_FRAME_STEP * HOP_S / 1.5
# A second arrival's peak must score this much, which is stricter than for the first.
_PEAK_THRESHOLD = 80.0
# The reverberation beyond the first filter's tail correlates too, but is not this sharp.
_LEAST_SHARPNESS = 20.0
# A steady tone correlates at every lag, and so is not this prominent.
_LEAST_PROMINENCE = 2.0
# The peak must stay in place for this many searches.
_HELD_SEARCHES = 6
# A nearer arrival is the first filter's to cancel.
_LEAST_APART_S = 0.1
# The filter is dropped after this much playing in which it was useless or inaudible.
_USELESS_S = 3.0
# It is useless if it takes less than this fraction of its own estimate's power off the error.
_USEFUL_FRACTION = 0.3
# It is inaudible if it takes off less than this fraction of the microphone's.
_AUDIBLE_FRACTION = 1e-4
_SMOOTHING = HOP_S / 0.5
# 300 ms. A second loudspeaker is rare, and a longer filter would double every canceller's memory.
_MOST_TAPS = 40


class SecondArrival(NamedTuple):
    searches: bool
    search: DelaySearch
    far: FarEnd
    """It reads the first arrival's delay line."""
    subband: Subband
    drift: Drift
    echo: Spectrum
    rest: Spectrum
    """The microphone less `echo`: what the first filter adapts on."""
    target: Spectrum
    """The microphone less the first filter's estimate."""
    now: Scalars
    """`held` counts the searches that found `peak_delay`. `benefit` is the power taken off the error."""


def create(framing: Framing, config: Config, first: FarEnd) -> SecondArrival:
    taps = min(tail.named_taps(framing, config.filter), _MOST_TAPS)
    lengths = tail.create(framing, taps, len(first.line.samples), fits_room=False)
    return SecondArrival(
        config.delay.fixed_ms is None,
        delay_search.create(framing, config.delay.max_ms),
        far_end.second_reader(first, _MOST_TAPS),
        subband.create(framing, lengths, config.filter.subband, _MOST_TAPS),
        drift.create(framing, config.delay.correct_drift),
        spectra(framing.bins),
        spectra(framing.bins),
        spectra(framing.bins),
        scalars(active=False, peak_delay=0.0, held=0, useless_s=0.0, benefit=0.0, least_benefit=0.0),
    )


@kernel
def subtract(second: SecondArrival, framing: Framing, bank: FilterBank, mic: Spectrum) -> None:
    """Fill `rest`, before the first filter runs."""
    if not second.now[0].active:
        copy(mic, second.rest)
        return
    far_end.advance(second.far, framing, bank)
    subband.estimate(second.subband, far_end.history(second.far), second.echo)
    for first in range(0, len(mic), LANES):
        store(second.rest, first, load(mic, first) - load(second.echo, first))


@kernel
def removes_echo(second: SecondArrival) -> bool:
    """The searches for the first arrival cannot see that echo, since it is taken out of their microphone."""
    return second.now[0].active and not second.now[0].useless_s


@view_kernel
def first_alone(second: SecondArrival, linear: FilterOutput) -> FilterOutput:
    """The linear stage's output as if there were no second loudspeaker."""
    mic = second.rest if second.now[0].active else linear.mic
    return FilterOutput(mic, linear.error, linear.subband_error, linear.main_error, linear.shadow_error)


@kernel
def _adapt(second: SecondArrival, frame: int, framing: Framing, mic: Spectrum, first_error: Spectrum) -> None:
    now, activity, own = second.now[0], second.far.now[0].activity, second.subband
    for first in range(0, len(mic), LANES):
        store(second.target, first, load(first_error, first) + load(second.echo, first))
    subband.cancel(own, second.target, second.far, frame, False)
    if activity > 0.5:
        subband.fit_tail(own, frame)
    if second.drift.enabled:
        output = FilterOutput(second.target, own.error, own.error, own.main.error, own.shadow.error)
        is_found = not now.useless_s
        far_end.steer(
            second.far, drift.track(second.drift, second.far, framing, output, own.main.error_power, is_found)
        )

    benefit = total_power(second.target, CORE_BINS) - total_power(first_error, CORE_BINS)
    least = _USEFUL_FRACTION * total_power(second.echo, CORE_BINS) + _AUDIBLE_FRACTION * total_power(
        mic, CORE_BINS
    )
    now.benefit = smooth(now.benefit, benefit, _SMOOTHING * activity)
    now.least_benefit = smooth(now.least_benefit, least, _SMOOTHING * activity)
    now.useless_s = 0.0 if now.benefit > now.least_benefit else now.useless_s + activity * framing.hop_s
    now.active = now.useless_s < _USELESS_S


@kernel
def _find(
    second: SecondArrival, framing: Framing, evidence: Evidence, first: FarEnd, first_filter: Subband
) -> bool:
    """Search the first filter's error once more. Returns whether it has shown a second arrival."""
    now, peak, rate = second.now[0], second.search.now[0], framing.sample_rate
    delay_search.correlate(
        second.search, framing, first_filter.main.error, evidence.search, _SEARCH_FORGETTING
    )
    is_apart = abs(peak.delay - first.now[0].delay) > _LEAST_APART_S * rate
    is_arrival = (
        peak.score > _PEAK_THRESHOLD
        and peak.sharpness > _LEAST_SHARPNESS
        and peak.prominence > _LEAST_PROMINENCE
    )
    stays = abs(peak.delay - now.peak_delay) < SAME_PEAK_S * rate
    now.held, now.peak_delay = now.held + 1 if is_apart and is_arrival and stays else 0, peak.delay
    return now.held >= _HELD_SEARCHES


@kernel
def update(
    second: SecondArrival,
    frame: int,
    framing: Framing,
    bank: FilterBank,
    evidence: Evidence,
    health: Monitor,
    first: FarEnd,
    mic: Spectrum,
    first_filter: Subband,
    event: Event,
) -> None:
    """Call with the first filter's event, before `first` is moved for it."""
    now, delay, own_event = second.now[0], second.far.now[0].delay, Event(UNCHANGED, 0.0, 0)
    is_due = second.searches and frame % _SEARCH_FRAME_STEP == 0 and health.now[0].found
    if now.active:
        _adapt(second, frame, framing, mic, first_filter.main.error)
        if event.kind == RELEARN:
            now.active = False
        elif event.kind == SAVE and not now.useless_s:
            own_event = event
        elif event.kind == RESTORE:
            # A jump in the reference moves both arrivals alike. A shift of the first filter's taps does not.
            jump = event.delay - first.now[0].delay - event.shift_taps * framing.hop
            own_event = Event(RESTORE, far_end.within_line(delay + jump, framing), 0)
    # After a jump the whole echo is in the error, at another delay. That is no second arrival.
    elif is_due and _find(second, framing, evidence, first, first_filter) and filter_fits(health):
        now.active, now.held, now.useless_s, now.benefit, now.least_benefit = True, 0, 0.0, 0.0, 0.0
        own_event = Event(RELEARN, max(now.peak_delay - LEAD_TAPS * framing.hop, 0.0), 0)
        # The search stops while this filter runs, and must not find the old peak when it starts again.
        clear(second.search.correlation)
    subband.handle(second.subband, own_event)
    if own_event.kind in (RESTORE, RELEARN):
        far_end.move(second.far, framing, bank, own_event.delay, subband.longest_in_use(second.subband))
