"""Removes hum, whine and whistles: finds steady tones, gives each a notch, and lets it go when it stops.

It works on the filter's error, before the suppressor. After it, the suppressor's gains would chop each tone
up faster than a narrow notch can follow. Only the oldest hop of a frame's error is complete, so the notches
run on that, and their tones are carried on to the frame's end. This adds no latency.

A notch's angle is its frequency in radians a sample. A "look" is a new spectrum from `tone_finder`.
"""

import math
from typing import NamedTuple

import numpy as np

from echocanceller.config.settings import Config
from echocanceller.engine.dsp import filter_bank
from echocanceller.engine.dsp.filter_bank import FilterBank, total_power
from echocanceller.engine.dsp.framing import TINY_POWER, Framing
from echocanceller.engine.linear.interface import FilterOutput
from echocanceller.engine.tones import notches, tone_finder
from echocanceller.engine.tones.notches import Notches
from echocanceller.engine.tones.tone_finder import HOPS_PER_LOOK, MARGIN_BINS, ToneFinder
from echocanceller.jit.kernel import (
    Floats,
    Scalars,
    Spectrum,
    kernel,
    spectra,
    view_kernel,
    zeros,
)

_NARROWEST_HZ = 2.0  # A notch's least width.
_STARTING_HZ = 6.0  # A new notch's width.
_HUM_NARROWEST_HZ = 5.0  # A notch on mains hum stays wide enough for the mains' wander.
_WIDEST_FRACTION = 0.07  # Of a notch's frequency, since a voice's low harmonics are close together.
_RIVAL_WIDTH_FRACTION = 0.2  # The two trial sections are this much narrower and wider than the notch.
_ZEROS_TIME_S = 0.04  # The time constant with which the zeros adapt.
_HALF_STEP_RATIO = 0.05  # They adapt at half speed when other sound near a tone has this much of its power.
_HUM_HALF_STEP_RATIO = 0.01  # The mains barely moves, so its notches slow down sooner.
_BROADBAND_FRACTION = 0.01  # This much of the whole frame's power counts as near every tone.
_GLIDE_GAIN = 0.15  # A pole keeps gliding between looks, and each look corrects its speed with this gain.
_GLIDE_DECAY = 0.98  # What a look keeps of that speed.
_RING_UP_TIME_CONSTANTS = 3  # A new notch settles for this long before its zeros adapt.
_RING_DOWN_RATE = 4  # The power near a tone is forgotten at this multiple of the notch's 1 − r.
_APART_BINS = 2.5  # Tones that are fewer of the finder's bins apart are one tone.
_MAINS_TOLERANCE_HZ = 0.7  # How far from 50 or 60 Hz the mains may be.
_HARMONIC_LOOKS = 2.5  # A harmonic of the mains gets a notch after this many looks.
_HARMONIC_BINS = 0.3  # How near to a multiple of the mains it must lie, in the finder's bins.
_MOST_HARMONICS = 20  # Higher multiples count as tones of their own.
_MOST_DIPS = 3  # A notch is freed after this many successive looks without its tone.
_MOST_HIDDEN_S = 20.0  # It is also freed once other sound has masked its tone for this long.
_DISPLACING_RATIO = 4.0  # With no slot free, a new tone needs this multiple of the faintest one's power.
# What is known of the tone in a slot.
_WATCH = [
    ("level", "f8"),  # the tone's usual power
    ("nearby", "f8"),  # the power of the other sound near it
    ("glide", "f8"),  # how far its angle moves in a hop
    ("is_hum", "?"),
    ("age", "i8"),  # in samples
    ("dips", "i8"),  # successive looks that found it gone
    ("hidden", "i8"),  # looks since it last showed as a peak
]


class LineCanceller(NamedTuple):
    enabled: bool
    steady_looks: float
    widest_hz: float
    bank: FilterBank
    finder: ToneFinder
    notches: Notches
    watch: Scalars
    """A `_WATCH` record for each slot."""
    error: Floats
    lines: Floats
    """The tones over the present frame."""
    spectrum: Spectrum
    cleaned: Spectrum
    """The linear stage's spectra without the tones, a row for each."""


def create(framing: Framing, config: Config) -> LineCanceller:
    settings = config.line_canceller
    slots = settings.max_tones if settings.enabled else 0
    return LineCanceller(
        settings.enabled,
        settings.steady_ms / 1000 / (HOPS_PER_LOOK * framing.hop_s),
        settings.max_width_hz,
        filter_bank.create(framing.hop, config.filter_bank.low_latency),
        tone_finder.create(framing, settings.enabled),
        notches.create(slots, _RIVAL_WIDTH_FRACTION),
        np.zeros(slots, _WATCH),
        zeros(framing.hop),
        zeros(framing.window),
        spectra(framing.bins),
        spectra(len(FilterOutput._fields), framing.bins),
    )


@view_kernel
def output(stage: LineCanceller) -> FilterOutput:
    rows = stage.cleaned
    return FilterOutput(rows[0], rows[1], rows[2], rows[3], rows[4])


@kernel
def cancel(stage: LineCanceller, framing: Framing, linear: FilterOutput) -> None:
    """Fill `output`. Taken out of the error alone, a tone would pass for an echo estimate."""
    lines, hop = stage.lines, framing.hop
    complete = framing.window - len(stage.bank.synthesis_window)
    filter_bank.synthesise(stage.bank, linear.error, stage.error)
    for i in range(complete):
        lines[i] = lines[i + hop]
    notches.run(stage.notches, stage.error, lines[complete : complete + hop])
    notches.extrapolate(stage.notches, lines[complete + hop :])
    filter_bank.analyse(stage.bank, lines, stage.spectrum)
    for signal in range(len(linear)):
        with_tones, without = linear[signal], stage.cleaned[signal]
        for k in range(len(without)):
            without[k] = with_tones[k] - stage.spectrum[k]
    _set_steps(stage, framing, output(stage).error)
    if tone_finder.listen(stage.finder, stage.error):
        mains = _mains_angle(stage, framing)
        _review(stage, framing, mains)
        _adopt(stage, framing, mains)


@kernel
def _set_steps(stage: LineCanceller, framing: Framing, cleaned: Spectrum) -> None:
    """Glide each notch on, and slow its zeros while a voice is near its tone: they would learn the voice."""
    broadband = _BROADBAND_FRACTION * total_power(cleaned, len(cleaned)) + TINY_POWER
    for slot in range(len(stage.watch)):
        tone, watch = stage.notches.tones[slot], stage.watch[slot]
        below, nearby = int(tone.angle * framing.window / (2 * math.pi)), broadband
        for k in range(below, below + 2):
            nearby += cleaned[k].real ** 2 + cleaned[k].imag ** 2
        watch.age += framing.hop
        if tone.angle:
            notches.turn(tone, tone.angle + watch.glide)
        width = 1 - stage.notches.sections[slot, 0].radius
        # The voice's effect on the notch decays with the notch's own time constant.
        watch.nearby = max(nearby, watch.nearby / (1 + _RING_DOWN_RATE * width * framing.hop))
        if watch.age * width > _RING_UP_TIME_CONSTANTS or tone.step:
            half_step_ratio = _HUM_HALF_STEP_RATIO if watch.is_hum else _HALF_STEP_RATIO
            step_fraction = 1 / (1 + watch.nearby / (half_step_ratio * watch.level + TINY_POWER))
            tone.step = 2 * step_fraction / (_ZEROS_TIME_S * framing.sample_rate)


@kernel
def _review(stage: LineCanceller, framing: Framing, mains: float) -> None:
    """Steer each notch, and free those whose tone has stopped or is another's."""
    finder, tones = stage.finder, stage.notches.tones
    bin_angle = 2 * math.pi / len(finder.ring)
    for slot in range(len(tones)):
        tone, watch = tones[slot], stage.watch[slot]
        if not tone.angle:
            continue
        before, watch.is_hum = tone.angle, _harmonic_angle(tone.angle, mains, bin_angle) > 0
        tone.narrowest = (
            (_HUM_NARROWEST_HZ if watch.is_hum else _NARROWEST_HZ) * math.pi / framing.sample_rate
        )
        # `weight` sums the zeros' steps, so this is the mean fraction of a full step that they took.
        step_fraction = tone.weight * _ZEROS_TIME_S / (2 * HOPS_PER_LOOK * framing.hop_s)
        notches.steer(stage.notches, slot, True)
        pull = _GLIDE_GAIN * step_fraction * (tone.angle - before) / HOPS_PER_LOOK
        watch.glide = 0.0 if watch.is_hum else _GLIDE_DECAY * watch.glide + pull
        nearest = min(
            max(int(tone.angle / bin_angle + 0.5), MARGIN_BINS + 2), len(finder.powers) - MARGIN_BINS - 3
        )
        tone.background, power, seen = (
            tone_finder.flank_power(finder, nearest) * len(finder.ring) / 3,
            0.0,
            False,
        )
        for k in range(nearest - 2, nearest + 3):
            power, seen = max(power, finder.powers[k]), seen or tone_finder.is_peak(finder, k)
        watch.dips = watch.dips + 1 if power <= tone_finder.DIP_THRESHOLD * watch.level and not seen else 0
        watch.hidden = 0 if seen else watch.hidden + 1
        if seen:
            watch.level = min(power, 1.5 * watch.level)
        is_gone = watch.dips >= _MOST_DIPS or watch.hidden * HOPS_PER_LOOK * framing.hop_s > _MOST_HIDDEN_S
        for other in range(slot):
            is_gone |= abs(tones[other].angle - tone.angle) < bin_angle
        if is_gone:
            tone.angle = watch.level = 0.0


@kernel
def _mains_angle(stage: LineCanceller, framing: Framing) -> float:
    """The mains frequency in radians a sample, from the strongest tone at or at twice 50 or 60 Hz. Or 0."""
    angle = strongest = 0.0
    for slot in range(len(stage.watch)):
        hertz = stage.notches.tones[slot].angle * framing.sample_rate / (2 * math.pi)
        multiple = 1 if hertz < 80 else 2
        # Near 50 or 60 Hz, which lie 5 Hz either side of 55.
        is_mains = abs(abs(hertz / multiple - 55) - 5) < _MAINS_TOLERANCE_HZ
        if is_mains and stage.watch[slot].level > strongest:
            angle, strongest = stage.notches.tones[slot].angle / multiple, stage.watch[slot].level
    return angle


@kernel
def _harmonic_angle(angle: float, mains: float, bin_angle: float) -> float:
    """The harmonic of the mains that `angle` lies on, or 0."""
    harmonic = mains * int(angle / mains + 0.5) if 0 < angle < _MOST_HARMONICS * mains else 0.0
    return harmonic if abs(angle - harmonic) < _HARMONIC_BINS * bin_angle else 0.0


@kernel
def _adopt(stage: LineCanceller, framing: Framing, mains: float) -> None:
    """Give each new tone a free slot, or that of a much fainter tone."""
    finder, tones, watch = stage.finder, stage.notches.tones, stage.watch
    # A notch that is B hertz wide has 1 − r = π B / rate.
    per_hz = math.pi / framing.sample_rate
    bin_angle = 2 * math.pi / len(finder.ring)
    for k in range(len(finder.powers)):
        if finder.scores[0, k] < _HARMONIC_LOOKS or not tone_finder.is_peak(finder, k):
            continue
        angle, level, slot = tone_finder.peak_angle(finder, k), float(finder.levels[0, k]), 0
        # A voice hides the faint harmonics of hum most of the time, but they are expected.
        harmonic = _harmonic_angle(angle, mains, bin_angle)
        angle = harmonic if harmonic else angle
        is_new = harmonic > 0 or finder.scores[0, k] >= stage.steady_looks
        for other in range(len(tones)):
            is_new &= abs(tones[other].angle - angle) > _APART_BINS * bin_angle
            slot = other if watch[other].level < watch[slot].level else slot
        if is_new and level > _DISPLACING_RATIO * watch[slot].level:
            tone = tones[slot]
            tone.narrowest, tone.step, watch[slot].glide = _NARROWEST_HZ * per_hz, 0.0, 0.0
            tone.widest = min(stage.widest_hz * per_hz, _WIDEST_FRACTION * angle / 2)
            watch[slot].level, watch[slot].age, watch[slot].dips, watch[slot].hidden = level, 0, 0, 0
            notches.start(stage.notches, slot, angle, 1 - _STARTING_HZ * per_hz, level)
