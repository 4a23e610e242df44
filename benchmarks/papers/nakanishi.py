"""The experiments of Nakanishi et al., on the line canceller's own kernel with the paper's constants."""

import numba
import numpy as np
from scipy.signal import lfilter

from echocanceller.engine.tones import notches

STEP = 0.001
_start, _run, _forget, _steer = (
    numba.njit(step, error_model="numpy")
    for step in (notches.start, notches.run, notches.forget, notches.steer)
)


def narrow_band(random, degrees, radius, length):
    """Second-order autoregressive noise of unit power."""
    poles = [1, -2 * radius * np.cos(np.radians(degrees)), radius**2]
    signal = lfilter([1], poles, random.standard_normal(length + 50_000))[-length:]
    return signal / signal.std()


def follow(signal, starts_degrees, radius, period, averaged, *, moves_angle=True, radius_step=0.0):
    """After each period: the poles' angles in degrees, their radii, and their zeros (c, d). Then Σ y."""
    bank = notches.create(len(starts_degrees), 0.0, radius_step, decoupled=False)
    bank.tones["step"], bank.tones["narrowest"], bank.tones["widest"] = STEP, 1e-3, 0.5
    for slot, degrees in enumerate(starts_degrees):
        _start(bank, slot, np.radians(degrees), radius, 1.0)
    lines, history = np.zeros(len(signal)), []
    for x, y in zip(signal.reshape(-1, period), lines.reshape(-1, period), strict=True):
        _run(bank, x[:-averaged], y[:-averaged])
        # As in the paper, the output stands in for the broadband signal.
        bank.tones["background"] = np.var((x - y)[:-averaged])
        for slot in range(len(bank.tones)):
            _forget(bank, slot)
        _run(bank, x[-averaged:], y[-averaged:])
        for slot in range(len(bank.tones)):
            _steer(bank, slot, moves_angle)
        main = bank.sections[:, 0]
        history.append(np.array([np.degrees(bank.tones["angle"]), main["radius"], main["c"], main["d"]]))
    return *np.swapaxes(history, 0, 1), lines


def mixture(degrees, radius, length, seed=0):
    """The tones, and the tones in white noise as strong as each of them."""
    random = np.random.default_rng(seed)
    tones = sum(narrow_band(random, each, radius, length) for each in degrees)
    return tones, tones + random.standard_normal(length)


def converged_zero(pole_degrees):
    """Figure 3: d for a sinusoid at 45°, and the value that equation 18 gives."""
    signal = np.sin(np.radians(45) * np.arange(60_000))
    found = follow(signal, [pole_degrees], 0.96, 60_000, 1000, moves_angle=False)[3][-1, 0]
    return found, 2 * 0.96**2 * np.cos(np.radians(45)) - 2 * 0.96 * np.cos(np.radians(pole_degrees))


def one_tone(start_degrees, steps=120):
    """Table 1 and figure 6."""
    return follow(mixture([45], 0.999, steps * 2000)[1], [start_degrees], 0.96, 2000, 1000)[0][:, 0]


def two_tones(steps=60):
    """Figure 7."""
    return follow(mixture([45, 95], 0.999, steps * 2000)[1], [30, 120], 0.96, 2000, 1000)[0]


def radius_control(tone_radius, start_radius, steps=300):
    """Table 2 and figures 11 and 12."""
    period, averaged = (1250, 1000) if tone_radius < 0.9995 else (2500, 2000)
    signal = mixture([45], tone_radius, steps * period)[1]
    return follow(signal, [45], start_radius, period, averaged, moves_angle=False, radius_step=0.001)[1][:, 0]


def joint_control(start_degrees, steps=250):
    """Table 3 and figures 14 and 15: the angles, the radii, and the final error in dB of equation 8."""
    tones, signal = mixture([45], 0.999, steps * 3000)
    angles, radii, _, _, lines = follow(signal, [start_degrees], 0.9, 3000, 2000, radius_step=0.001)
    last = slice(-len(signal) // 4, None)
    return angles[:, 0], radii[:, 0], 10 * np.log10(np.var((tones - lines)[last]) / np.var(tones[last]))


def best_radius(tone_radius):
    """The radius and the error in dB at the minimum of equation 42, with c at its optimum and 0 dB SNR."""
    r = np.linspace(0.9, 0.9995, 2000)
    both = (tone_radius * r) ** 2
    c = (1 - r**4) * (2 - both) / 2
    error = 1 - 2 * c / (1 - both) + c**2 / (1 - r**4) * ((1 + both) / (1 - both) + 1)
    return r[error.argmin()], 10 * np.log10(error.min())
