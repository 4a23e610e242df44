"""Subtracts the selected filter's echo estimate, and restarts that filter if it diverges."""

from typing import NamedTuple

import numpy as np

from echocanceller.config.settings import Config
from echocanceller.engine.dsp import far_end
from echocanceller.engine.dsp.delay_line import DelayLine
from echocanceller.engine.dsp.far_end import SILENT_POWER, FarEnd
from echocanceller.engine.dsp.framing import CORE_BINS, OVERFLOW_POWER, TINY_POWER, Framing
from echocanceller.engine.linear import rewind, step_control, subband_nlms, time_domain
from echocanceller.engine.linear.interface import RELEARN, SAVE, UNCHANGED, Event
from echocanceller.engine.linear.subband import Subband
from echocanceller.engine.linear.subband_nlms import SubbandNlms
from echocanceller.engine.linear.tail import named_taps
from echocanceller.engine.linear.time_domain import TimeDomain
from echocanceller.jit.kernel import (
    Floats,
    Scalars,
    Spectrum,
    clear,
    copy,
    kernel,
    scalars,
    smooth,
    spectra,
    zeros,
)
from echocanceller.jit.lanes import LANES, load, minimum, power, splat, store, total

# The time-domain filters number themselves from 0.
SUBBAND_HINF, SUBBAND_NLMS = -1, -2
# Speech averages about 10 dB below its peaks.
_MEAN_TO_PEAK_RATIO = 0.1
_BLEND_SMOOTHING = 0.15
# An error this far above the microphone for a whole second is a filter that has diverged.
_DIVERGED_RATIO = 10.0
_DIVERGED_FRAMES = 133
# A changed path takes at least this long to notice.
_CHANGE_AGE_FRAMES = 16


class SelectedFilter(NamedTuple):
    kind: int
    time_domain: TimeDomain
    subband_nlms: SubbandNlms
    echo: Spectrum
    """The filter's own estimate."""
    error: Spectrum
    powers: Floats
    now: Scalars


def create(framing: Framing, config: Config, channels: int) -> SelectedFilter:
    settings = config.filter
    subband_kind = SUBBAND_HINF if settings.subband.rule == "hinf" else SUBBAND_NLMS
    return SelectedFilter(
        time_domain.KINDS.get(settings.algorithm, subband_kind),
        time_domain.create(framing, config),
        subband_nlms.create(settings.nlms.step, named_taps(framing, settings) * channels),
        spectra(framing.bins),
        spectra(framing.bins),
        zeros(2, CORE_BINS),
        scalars(running_kind=SUBBAND_HINF, loud_frames=0),
    )


@kernel
def _usual_power(far: FarEnd) -> float:
    """The reference's long-term power, which scales every regulariser."""
    return _MEAN_TO_PEAK_RATIO * far.now[0].peak + SILENT_POWER


@kernel
def _shift(saved: np.ndarray, weights: np.ndarray, shift: int) -> None:
    old, new = saved.flat, weights.flat
    for i in range(saved.size):
        new[i] = old[i + shift] if 0 <= i + shift < saved.size else 0
    copy(weights, saved)


@kernel
def handle(selected: SelectedFilter, far: FarEnd, framing: Framing, event: Event) -> None:
    """Call once the reference has been moved."""
    fullband, bands = selected.time_domain, selected.subband_nlms
    if event.kind == UNCHANGED or (event.kind == SAVE and selected.kind == SUBBAND_HINF):
        return
    if event.kind == SAVE:
        copy(fullband.weights, fullband.saved_weights)
        copy(bands.weights, bands.saved_weights)
        return
    if event.kind == RELEARN:
        clear(fullband.saved_weights)
        clear(bands.saved_weights)
    _shift(fullband.saved_weights, fullband.weights, event.shift_taps * len(fullband.mic))
    _shift(bands.saved_weights, bands.weights, event.shift_taps * len(far.line.samples) * CORE_BINS)
    if selected.kind >= 0:
        time_domain.restart(fullband, far, framing, _usual_power(far), event.kind == RELEARN, 0)


@kernel
def _supervise(
    selected: SelectedFilter, far: FarEnd, framing: Framing, mic: Spectrum, subband: Subband, bins: int
) -> bool:
    """Tell the step control how the filter is doing, and start it again if it has diverged."""
    now, fullband = selected.now[0], selected.time_domain
    own, subband_error, subband_echo, residual, heard = splat(0), splat(0), splat(0), splat(0), splat(0)
    for first in range(0, bins, LANES):
        y, error = load(mic, first), load(subband.error, first)
        own += power(y - load(selected.echo, first))
        subband_error += power(error)
        subband_echo += power(y - error)
        residual += load(subband.main.residual_power, first)
        heard += power(y)
    is_loud = total(own) > _DIVERGED_RATIO * total(heard) + SILENT_POWER and total(heard) > bins * TINY_POWER
    now.loud_frames = now.loud_frames + 1 if is_loud else 0
    if now.loud_frames > _DIVERGED_FRAMES or not total(own) < OVERFLOW_POWER:
        now.loud_frames = 0
        clear(fullband.echo)
        clear(selected.echo)
        clear(selected.subband_nlms.error_power)
        step_control.reset(fullband.control)
        handle(selected, far, framing, Event(RELEARN, far.now[0].delay, 0))
        return True
    path_changed = step_control.observe_frame(
        fullband.control, total(own), total(subband_error), total(subband_echo), total(residual)
    )
    if path_changed and selected.kind == time_domain.FAST_HINF and not rewind.is_young(fullband.fast_hinf):
        # After long averaging the least-squares gain is small, and would take seconds to track the change.
        rewind.restart(
            fullband.rewind, fullband.fast_hinf, fullband.reference, _usual_power(far), _CHANGE_AGE_FRAMES
        )
    return False


@kernel
def _subtract(selected: SelectedFilter, mic: Spectrum, bins: int) -> None:
    """Fade the estimate out in bands where subtracting it makes the microphone louder."""
    for first in range(0, bins, LANES):
        y, echo = load(mic, first), load(selected.echo, first)
        mic_power = smooth(load(selected.powers, (0, first)), power(y) + TINY_POWER, _BLEND_SMOOTHING)
        error_power = smooth(load(selected.powers, (1, first)), power(y - echo), _BLEND_SMOOTHING)
        store(selected.powers, (0, first), mic_power)
        store(selected.powers, (1, first), error_power)
        ratio = minimum(error_power / mic_power, 1e3)
        store(selected.error, first, y - echo / (1 + ratio * ratio * ratio * ratio))


@kernel
def run_other(
    selected: SelectedFilter,
    far: FarEnd,
    framing: Framing,
    mic_line: DelayLine,
    mic: Spectrum,
    subband: Subband,
) -> bool:
    """Run any filter but the default. Call `finish` next. Returns whether the filter had to recover."""
    fullband, bins = selected.time_domain, CORE_BINS
    failures = fullband.fast_hinf.now[0].failures
    if selected.kind == SUBBAND_NLMS:
        subband_nlms.cancel(
            selected.subband_nlms, far_end.history(far), _usual_power(far), mic, subband, selected.echo
        )
    else:
        if selected.kind != selected.now[0].running_kind:
            fullband.rewind.now[0].hops_kept = 0
            time_domain.restart(fullband, far, framing, _usual_power(far), False, 1)
        time_domain.cancel(fullband, selected.kind, far, framing, _usual_power(far), mic_line, selected.echo)
        bins = fullband.bins
    recovered = _supervise(selected, far, framing, mic, subband, bins)
    copy(subband.error, selected.error)
    _subtract(selected, mic, bins)
    return recovered or fullband.fast_hinf.now[0].failures > failures


@kernel
def finish(selected: SelectedFilter, mic: Spectrum, subband: Subband, echo_found: bool) -> None:
    """Leave the frame's error in `selected.error`."""
    selected.now[0].running_kind = selected.kind
    if not echo_found:
        # With no echo, a filter's estimate is only what it has fitted to the voice.
        copy(mic, selected.error)
    elif selected.kind == SUBBAND_HINF:
        copy(subband.error, selected.error)
