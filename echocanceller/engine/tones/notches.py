"""Nakanishi, Takumi, Hata and Yamada's line canceller: second-order sections in parallel, one for each tone.

    u(n) = x(n) + 2r cos θ u(n−1) − r² u(n−2)        y = c u(n) + d u(n−1)        e = x − Σ y

The zeros c and d adapt at every sample. From time to time their average moves the pole's angle θ, and two
trial sections ("rivals"), one narrower and one wider, decide its radius r.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from echocanceller.jit.kernel import Floats, Scalars, kernel, smooth

_POWER_SMOOTHING = 0.002  # For a section's usual power, in each sample.
_TINY = 1e-30  # Stands in for zero in a divisor.
_LEAST_ANGLE = 1e-3  # Closer to 0 or π, a pole pair cannot be told from a real pole.
_MAIN, _NARROWER, _WIDER = range(3)  # The columns of `sections`.


class Notches(NamedTuple):
    tones: Scalars
    """A record for each slot. The caller sets `step`, `background`, `narrowest` and `widest`."""
    sections: Scalars
    """For each slot, the section whose output is subtracted and its two rivals."""
    rival_fraction: float
    rival_step: float
    """A rival's 1 − r differs from the main section's by `rival_fraction` of it, plus this step."""
    decoupled: bool
    """Whether a section's input is x less the other tones. In the paper it is x, so neighbours interfere."""


def _records(names: str, *shape: int) -> Scalars:
    return np.zeros(shape, [(name, "f8") for name in names.split()])


def create(slots: int, rival_fraction: float, rival_step: float = 0.0, decoupled: bool = True) -> Notches:
    """`angle` is 0 in a free slot. `background` is the power of white noise as dense as that by the tone."""
    tones = _records("angle cos sin expected step background narrowest widest weight c_sum d_sum", slots)
    sections = _records("radius c d u u1 y power cost", slots, 3)
    return Notches(tones, sections, rival_fraction, rival_step, decoupled)


@kernel
def _denominator(tone: Any, radius: float) -> complex:
    """1 − 2r cos θ / z + r² / z² at z = exp(jθ)."""
    return (1 - radius) * (1 - radius * complex(tone.cos, -tone.sin) * complex(tone.cos, -tone.sin))


@kernel
def turn(tone: Any, angle: float) -> None:
    """Move the pole. Over a small step the zeros stay right, so the whole notch moves with it."""
    tone.angle = min(max(angle, _LEAST_ANGLE), math.pi - _LEAST_ANGLE)
    tone.cos, tone.sin = math.cos(tone.angle), math.sin(tone.angle)


@kernel
def _retune(
    notches: Notches, slot: int, radius: float, tone_in: complex, gain: complex, power: float
) -> None:
    """Put all three sections in the state that a tone at the pole's angle would have left them in."""
    tone, spread = notches.tones[slot], notches.rival_fraction * (1 - radius) + notches.rival_step
    for k in range(3):
        section = notches.sections[slot, k]
        width = 1 - radius + spread * (int(k == _WIDER) - int(k == _NARROWER))
        section.radius = 1 - min(max(width, tone.narrowest), tone.widest)
        denominator = _denominator(tone, section.radius)
        size = denominator.real**2 + denominator.imag**2
        u, zero = tone_in * denominator.conjugate() * (1 / size), gain * denominator
        section.u, section.u1, section.power = u.real, u.real * tone.cos + u.imag * tone.sin, power / size
        section.d = -zero.imag / tone.sin
        section.c = zero.real - section.d * tone.cos
    forget(notches, slot)


@kernel
def start(notches: Notches, slot: int, angle: float, radius: float, power: float) -> None:
    """Take a slot for a tone of about this angle and power."""
    turn(notches.tones[slot], angle)
    _retune(notches, slot, radius, 0j, 1 + 0j, power)


@kernel
def forget(notches: Notches, slot: int) -> None:
    """Begin the averages for the next `steer`."""
    tone = notches.tones[slot]
    tone.weight = tone.c_sum = tone.d_sum = 0.0
    for k in range(3):
        notches.sections[slot, k].cost = 0.0


@kernel
def run(notches: Notches, samples: Floats, lines: Floats) -> None:
    """Write Σ y to `lines`, and adapt the zeros."""
    tones, sections = notches.tones, notches.sections
    for n in range(len(samples)):
        x, total, expected = float(samples[n]), 0.0, 0.0
        # Predict each tone's next sample, to take it out of the other sections' inputs.
        for slot in range(len(tones)):
            tone, s = tones[slot], sections[slot, _MAIN]
            is_subtracted = notches.decoupled and tone.angle > 0
            tone.expected = s.c * (2 * tone.cos * s.u - s.u1) + s.d * s.u if is_subtracted else 0.0
            expected += tone.expected
        for slot in range(len(tones)):
            heard = x - expected + tones[slot].expected
            for k in range(3 if tones[slot].angle else 0):
                s = sections[slot, k]
                s.u, s.u1 = heard + s.radius * (2 * tones[slot].cos * s.u - s.radius * s.u1), s.u
                s.y = s.c * s.u + s.d * s.u1
                total += s.y if k == _MAIN else 0.0
        lines[n] = total
        for slot in range(len(tones)):
            tone, main = tones[slot], sections[slot, _MAIN]
            if not tone.angle:
                continue
            for k in range(3):
                # The paper steps along u(n) and u(n−1), which for hum are all but parallel. This steps along
                # u and its quadrature q: NLMS, or LMS while they are under their usual power.
                s = sections[slot, k]
                error, q = x - total + main.y - s.y, (s.u1 - tone.cos * s.u) / tone.sin
                energy = s.u * s.u + q * q
                s.power = smooth(s.power, energy / 2, _POWER_SMOOTHING)
                change = tone.step * error / (max(energy, s.power) + _TINY)
                s.d += change * q / tone.sin
                s.c += change * (s.u - q * tone.cos / tone.sin)
                # E[(e − S₀)²] = E[e²] − (1 − 2c) E[S₀²], where S₀ is all that is not a tone. If S₀ is not
                # white, half of that 2c weighs its density by the tone, and half its whole power.
                s.cost += tone.step * (error * error + s.c * (tone.background + (x - total) ** 2))
            tone.weight += tone.step
            tone.c_sum += tone.step * main.c
            tone.d_sum += tone.step * main.d


@kernel
def steer(notches: Notches, slot: int, moves_angle: bool) -> None:
    """Move the pole to where the averages since the last call point."""
    tone, sections = notches.tones[slot], notches.sections[slot]
    if tone.weight < _TINY:
        return
    best, radius = sections[_MAIN], sections[_MAIN].radius
    for k in range(1, 3):
        if sections[k].cost < best.cost:
            best = sections[k]
    old_cos = tone.cos
    if moves_angle and tone.c_sum > 0:
        # A tone at Θ draws the zeros to c = 1 − r² and d = 2r² cos Θ − 2r cos θ. The paper reads Θ from d;
        # d / c gives the same, and is not misled when noise scales both.
        d = tone.d_sum / tone.c_sum * (1 - radius * radius)
        cosine = (d + 2 * radius * tone.cos) / (2 * radius * radius)
        if abs(cosine) < 1:
            turn(tone, math.acos(cosine))
    # Restart all three sections around the best one, from the tone's phasor and that section's gain at it.
    delay = complex(tone.cos, -tone.sin)
    denominator = 1 + best.radius * delay * (best.radius * delay - 2 * old_cos)
    size = denominator.real**2 + denominator.imag**2
    tone_in = complex(best.u, (best.u1 - tone.cos * best.u) / tone.sin) * denominator
    gain = (best.c + best.d * delay) * denominator.conjugate() * (1 / size)
    _retune(notches, slot, best.radius, tone_in, gain, best.power * size)


@kernel
def extrapolate(notches: Notches, lines: Floats) -> None:
    """Write how Σ y would go on if every tone held steady."""
    for n in range(len(lines)):
        lines[n] = 0
    for slot in range(len(notches.tones)):
        tone, main = notches.tones[slot], notches.sections[slot, _MAIN]
        u, u1 = main.u, main.u1
        for n in range(len(lines) if tone.angle else 0):
            u, u1 = 2 * tone.cos * u - u1, u
            lines[n] += main.c * u + main.d * u1
