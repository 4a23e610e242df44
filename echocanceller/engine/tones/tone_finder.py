"""Tells steady tones from the harmonics of a voice, in a spectrum long enough to resolve those of mains hum.

A tone stands out from the bins around it time after time, and never dips. A voice may hide it for a while,
but the voice's own peaks vanish at every pause.
"""

import math
from typing import NamedTuple

import numpy as np

from echocanceller.engine.dsp import fft
from echocanceller.engine.dsp.fft import Fft
from echocanceller.engine.dsp.framing import Framing
from echocanceller.jit.kernel import (
    Floats,
    Scalars,
    Spectrum,
    kernel,
    scalars,
    smooth,
    spectra,
    table,
    zeros,
)

WINDOW_HOPS = 48  # The spectrum spans 360 ms, so its bins are 2.8 Hz apart.
HOPS_PER_LOOK = 12  # A new spectrum, or "look", is taken every 90 ms.
DIP_THRESHOLD = 0.2  # Under this fraction of its usual power, a tone has stopped.
_LOWEST_HZ = 30  # No tone is looked for below this.
_FAINTEST_POWER = 1e-8  # Nor under -80 dBFS.
_NEAR_FLANK = 3  # A peak is compared with the bins from this far away on either side.
MARGIN_BINS = 6  # Those flanks end this far away.
_PROMINENCE_RATIO = 10.0  # A peak has this multiple of the flanks' mean power.
_HIDDEN_PENALTY = 0.1  # What a score loses in a look that shows neither a peak nor a dip.
_LEVEL_RISE_FRACTION = 0.2  # A peak's level rises by at most this much in a look.


class ToneFinder(NamedTuple):
    first_bin: int
    window: Floats
    ring: Floats
    frame: Floats
    fft: Fft
    spectrum: Spectrum
    powers: Floats
    """A sinusoid shows as its mean square."""
    scores: Floats
    """For each bin, how many looks have seen a peak there since the last dip. Row 1 is the last look's."""
    levels: Floats
    """The power that each of those peaks has kept up, laid out likewise."""
    now: Scalars


def create(framing: Framing, enabled: bool) -> ToneFinder:
    length = WINDOW_HOPS * framing.hop if enabled else 0
    window, bins = np.hanning(length), length // 2 + 1
    return ToneFinder(
        max(int(_LOWEST_HZ * length / framing.sample_rate), MARGIN_BINS),
        table(window * np.sqrt(2) / max(window.sum(), 1)),
        zeros(length),
        zeros(length),
        fft.create(length or framing.window),
        spectra(bins),
        zeros(bins),
        zeros(2, bins),
        zeros(2, bins),
        scalars(hops=0),
    )


@kernel
def listen(finder: ToneFinder, hop: Floats) -> bool:
    """Take a hop of samples. Returns whether a new spectrum (a "look") has renewed powers and scores."""
    now, ring = finder.now[0], finder.ring
    for i in range(len(hop)):
        ring[now.hops % WINDOW_HOPS * len(hop) + i] = hop[i]
    now.hops += 1
    if now.hops % HOPS_PER_LOOK:
        return False
    oldest = now.hops % WINDOW_HOPS * len(hop)
    for i in range(len(ring)):
        finder.frame[i] = ring[oldest + i - len(ring)] * finder.window[i]
    fft.forward(finder.fft, finder.frame, finder.spectrum)
    powers, scores, levels = finder.powers, finder.scores, finder.levels
    for k in range(len(powers)):
        powers[k] = finder.spectrum[k].real ** 2 + finder.spectrum[k].imag ** 2
        scores[1, k], levels[1, k] = scores[0, k], levels[0, k]
    for k in range(finder.first_bin, len(powers) - MARGIN_BINS):
        # A peak inherits from the bins beside it, so that a tone may drift.
        source, peak = k, is_peak(finder, k)
        for beside in range(k - 1, k + 2 if peak else 0):
            source = beside if scores[1, beside] > scores[1, source] else source
        score, level = scores[1, source], levels[1, source]
        if powers[k] < DIP_THRESHOLD * level or score <= 0:
            score, level = np.float32(0), powers[k]
        scores[0, k] = score + (1 if peak else -_HIDDEN_PENALTY)
        levels[0, k] = min(powers[k], smooth(level, 2 * level, _LEVEL_RISE_FRACTION)) if peak else level
    return True


@kernel
def is_peak(finder: ToneFinder, k: int) -> bool:
    powers = finder.powers
    if powers[k] <= max(powers[k - 1], _FAINTEST_POWER) or powers[k] < powers[k + 1]:
        return False
    return powers[k] > _PROMINENCE_RATIO * flank_power(finder, k)


@kernel
def flank_power(finder: ToneFinder, k: int) -> float:
    """The mean power of the bins around a peak. White noise of power σ² gives 3 σ² / length."""
    flanks = 0.0
    for distance in range(_NEAR_FLANK, MARGIN_BINS + 1):
        flanks += finder.powers[k - distance] + finder.powers[k + distance]
    return flanks / (2 * (MARGIN_BINS + 1 - _NEAR_FLANK))


@kernel
def peak_angle(finder: ToneFinder, k: int) -> float:
    """A peak's frequency in radians a sample. Under a Hann window this is exact for a lone sinusoid."""
    below, at, above = (
        math.sqrt(finder.powers[k - 1]),
        math.sqrt(finder.powers[k]),
        math.sqrt(finder.powers[k + 1]),
    )
    return 2 * math.pi * (k + 2 * (above - below) / (below + 2 * at + above)) / len(finder.ring)
