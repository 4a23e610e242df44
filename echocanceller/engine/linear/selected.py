"""Runs the selected filter under its double-talk control, and restarts it if it diverges."""

from typing import NamedTuple

import numpy as np

from echocanceller.config.settings import Config
from echocanceller.engine.dsp import far_end
from echocanceller.engine.dsp.delay_line import DelayLine
from echocanceller.engine.dsp.far_end import SILENT_POWER, FarEnd
from echocanceller.engine.dsp.framing import CORE_BINS, HOP_S, OVERFLOW_POWER, TINY_POWER, Framing
from echocanceller.engine.linear import adaptation, rewind, subband_nlms, time_domain
from echocanceller.engine.linear.adaptation import Adaptation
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
    multiply,
    scalars,
    smooth,
    spectra,
    zeros,
)
from echocanceller.jit.lanes import LANES, load, minimum, power, splat, store, total

SUBBAND_HINF = -1  # The default filter. The time-domain filters number themselves from 0.
SUBBAND_NLMS = -2  # NLMS in each band.
_MEAN_TO_PEAK_RATIO = 0.1  # Speech averages about 10 dB below its peaks.
_BLEND_SMOOTHING = 0.15  # For the powers that decide whether an estimate is subtracted.
_DIVERGED_ERROR_RATIO = 10.0  # A filter whose error stays this far above the microphone has diverged.
_DIVERGED_FRAMES = round(1 / HOP_S)  # It is restarted after a second of that.
_LEAST_SQUARES_STEP_GAIN = 4.0  # Fast H∞'s full step is far shorter than NLMS's, so it is held back later.
_LEVEL_AGREEMENT_FRACTION = 0.4  # A filter follows a change of level if its own error shows this much of it.
_PATH_CHANGE_ERROR_RATIO = 8.0  # An error this far above the Kalman filter's shows that the path has changed.
_PATH_CHANGE_ECHO_FRACTION = 0.1  # It must also be this much of the echo, which a tail left out is not.
_PATH_CHANGE_FRAMES = 16  # It must last this long.
_PATH_CHANGE_REST_FRAMES = 64  # After a restart, the filter has this much longer to catch up.


class SelectedFilter(NamedTuple):
    kind: int
    time_domain: TimeDomain
    subband_nlms: SubbandNlms
    adaptation: Adaptation
    echo: Spectrum
    """The filter's own estimate."""
    background_echo: Spectrum
    error: Spectrum
    powers: Floats
    """The microphone's and the error's, in each bin."""
    now: Scalars
    """`step_fraction` is how much of its step the filter took in the last frame."""


def create(framing: Framing, config: Config, channels: int) -> SelectedFilter:
    settings = config.filter
    subband_kind = SUBBAND_HINF if settings.subband.rule == "hinf" else SUBBAND_NLMS
    return SelectedFilter(
        time_domain.KINDS.get(settings.algorithm, subband_kind),
        time_domain.create(framing, config),
        subband_nlms.create(settings.nlms.step, named_taps(framing, settings) * channels),
        adaptation.create(config.double_talk),
        spectra(framing.bins),
        spectra(framing.bins),
        spectra(framing.bins),
        zeros(2, CORE_BINS),
        scalars(running_kind=SUBBAND_HINF, loud_frames=0, frames_behind=0, step_fraction=0.0),
    )


@kernel
def _usual_power(far: FarEnd) -> float:
    """The reference's long-term power, which scales every regulariser."""
    return _MEAN_TO_PEAK_RATIO * far.now[0].peak + SILENT_POWER


@kernel
def _shift(saved: np.ndarray, weights: np.ndarray, shift: int) -> None:
    """Load the saved weights, `shift` places earlier, and save them so."""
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
        copy(fullband.foreground, fullband.saved_weights)
        copy(bands.weights, bands.saved_weights)
        return
    if event.kind == RELEARN:
        clear(fullband.saved_weights)
        clear(bands.saved_weights)
    _shift(fullband.saved_weights, fullband.weights, event.shift_taps * len(fullband.mic))
    copy(fullband.weights, fullband.foreground)
    _shift(bands.saved_weights, bands.weights, event.shift_taps * len(far.line.samples) * CORE_BINS)
    if selected.kind != SUBBAND_HINF:
        time_domain.restart(fullband, far, framing, _usual_power(far), event.kind == RELEARN, 0)


@kernel
def scale(selected: SelectedFilter, gain: float) -> None:
    """Follow a change of the echo's level that the Kalman filter has found."""
    multiply(selected.subband_nlms.weights, gain)
    # This filter may have followed it already, and a Kalman filter that is still learning finds false ones.
    if adaptation.gain_error(selected.adaptation) / (gain - 1) > _LEVEL_AGREEMENT_FRACTION:
        multiply(selected.time_domain.weights, gain)
        multiply(selected.time_domain.foreground, gain)


@kernel
def _restart_if_diverged(
    selected: SelectedFilter, far: FarEnd, framing: Framing, mic: Spectrum, bins: int
) -> bool:
    now, errors, mics = selected.now[0], splat(0), splat(0)
    for first in range(0, bins, LANES):
        errors += power(load(mic, first) - load(selected.echo, first))
        mics += power(load(mic, first))
    error_power, mic_power = total(errors), total(mics)
    is_loud = error_power > _DIVERGED_ERROR_RATIO * mic_power + SILENT_POWER and mic_power > bins * TINY_POWER
    now.loud_frames = now.loud_frames + 1 if is_loud else 0
    if now.loud_frames <= _DIVERGED_FRAMES and error_power < OVERFLOW_POWER:
        return False
    now.loud_frames, now.step_fraction = 0, 0.0
    clear(selected.time_domain.echoes)
    clear(selected.echo)
    clear(selected.subband_nlms.powers)
    adaptation.reset(selected.adaptation)
    handle(selected, far, framing, Event(RELEARN, far.now[0].delay, 0))
    return True


@kernel
def _follow_path_change(selected: SelectedFilter, usual_power: float) -> None:
    """Restart fast H∞'s gain, which after long averaging is small and would take seconds to follow."""
    now, powers, fullband = selected.now[0], selected.adaptation.now[0], selected.time_domain
    is_behind = powers.error_power > max(
        _PATH_CHANGE_ERROR_RATIO * powers.kalman_error_power,
        _PATH_CHANGE_ECHO_FRACTION * powers.kalman_echo_power,
    )
    now.frames_behind = now.frames_behind + 1 if is_behind else now.frames_behind - (now.frames_behind > 0)
    if now.frames_behind >= _PATH_CHANGE_FRAMES:
        now.frames_behind = -_PATH_CHANGE_REST_FRAMES
        if not rewind.is_young(fullband.fast_hinf):
            rewind.restart(
                fullband.rewind, fullband.fast_hinf, fullband.reference, usual_power, _PATH_CHANGE_FRAMES
            )


@kernel
def _run_two_paths(selected: SelectedFilter, usual_power: float, mic: Spectrum, subband: Subband) -> float:
    """Run a time-domain filter. Returns the fraction of its step that it took."""
    fullband, control = selected.time_domain, selected.adaptation
    hop_error_power = time_domain.run_foreground(fullband, selected.echo)
    adaptation.observe(control, mic, selected.echo, subband, fullband.bins)
    step_fraction = adaptation.step_fraction(control, hop_error_power)
    if selected.kind == time_domain.FAST_HINF:
        step_fraction = min(_LEAST_SQUARES_STEP_GAIN * step_fraction, 1.0)
    time_domain.run_background(fullband, selected.kind, usual_power, step_fraction, selected.background_echo)
    # The background learns a new path sooner. Its estimate is used while there is no near sound to follow.
    weight = adaptation.echo_dominance(control)
    for first in range(0, fullband.bins, LANES):
        foreground, background = load(selected.echo, first), load(selected.background_echo, first)
        store(selected.echo, first, smooth(foreground, background, weight))
    if selected.kind == time_domain.FAST_HINF:
        _follow_path_change(selected, usual_power)
    return step_fraction


@kernel
def _subtract(selected: SelectedFilter, mic: Spectrum, bins: int) -> None:
    """Fade the estimate out in bins where subtracting it makes the microphone louder."""
    for first in range(0, bins, LANES):
        y, echo = load(mic, first), load(selected.echo, first)
        mic_power = smooth(load(selected.powers, (0, first)), power(y) + TINY_POWER, _BLEND_SMOOTHING)
        error_power = smooth(load(selected.powers, (1, first)), power(y - echo), _BLEND_SMOOTHING)
        store(selected.powers, (0, first), mic_power)
        store(selected.powers, (1, first), error_power)
        ratio = minimum(mic_power / (error_power + TINY_POWER), 1)
        store(selected.error, first, y - echo * (ratio * ratio * ratio * ratio))


@kernel
def run_other(
    selected: SelectedFilter,
    far: FarEnd,
    framing: Framing,
    mic_line: DelayLine,
    mic: Spectrum,
    subband: Subband,
    near_talks: bool,
) -> bool:
    """Run any filter but the default. Call `finish` next. Returns whether the filter had to recover."""
    now, fullband, control = selected.now[0], selected.time_domain, selected.adaptation
    usual_power, failures = _usual_power(far), fullband.fast_hinf.now[0].failures
    if selected.kind != now.running_kind:
        fullband.rewind.now[0].hops_kept = 0
        time_domain.restart(fullband, far, framing, usual_power, False, 1)
    time_domain.read_hop(fullband, far, framing, mic_line)
    taps, bins = len(fullband.weights), fullband.bins
    adaptation.detect(control, fullband.mic, fullband.reference, taps, mic, subband.main.error, near_talks)
    if selected.kind == SUBBAND_NLMS:
        bands, history, bins = selected.subband_nlms, far_end.history(far), CORE_BINS
        now.step_fraction = subband_nlms.cancel(
            bands, history, usual_power, mic, control, subband.main.error, selected.echo
        )
    else:
        now.step_fraction = _run_two_paths(selected, usual_power, mic, subband)
    recovered = _restart_if_diverged(selected, far, framing, mic, bins)
    # Above `bins`, the subband filter's error goes on.
    copy(subband.error, selected.error)
    _subtract(selected, mic, bins)
    return recovered or fullband.fast_hinf.now[0].failures > failures


@kernel
def finish(selected: SelectedFilter, mic: Spectrum, subband: Subband, echo_found: bool, frozen: bool) -> None:
    """Leave the frame's error in `selected.error`. `frozen` says that the main filter did not adapt."""
    now = selected.now[0]
    now.running_kind = selected.kind
    if selected.kind == SUBBAND_HINF:
        now.step_fraction = 0.0 if frozen else adaptation.kalman_step_fraction(subband.main)
    if not echo_found:
        # With no echo, a filter's estimate is only what it has fitted to the voice.
        copy(mic, selected.error)
    elif selected.kind == SUBBAND_HINF:
        copy(subband.error, selected.error)
