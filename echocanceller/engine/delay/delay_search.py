"""Finds the echo's delay by GCC-PHAT in subbands, between the microphone and the undelayed reference.

The lag whose whitened bands correlate most gives the delay to a frame. The phases across those bands give it
to a fraction of a millisecond, and say whether it is real: only a true echo lines them up.
"""

from typing import NamedTuple

import numpy as np

from echocanceller.engine.dsp import fft
from echocanceller.engine.dsp.fft import Fft
from echocanceller.engine.dsp.framing import (
    HOPS_PER_WINDOW,
    SEARCH_STEP_FRAMES,
    SEARCH_STEP_S,
    TINY_POWER,
    Framing,
)
from echocanceller.jit.kernel import (
    Floats,
    Scalars,
    Spectrum,
    kernel,
    scalars,
    smooth,
    spectra,
    zeros,
)
from echocanceller.jit.lanes import (
    LANES,
    complex_of,
    conj,
    is_positive,
    load,
    load_planar,
    power,
    prefetch_planar,
    splat,
    sqrt,
    store,
    store_planar,
    total,
)

# 270 Hz, about the lowest that a small loudspeaker plays.
_FIRST_BIN = 8
# Blocks of sixteen bins, up to 4 kHz, which the lowest sample rate carries.
_BLOCKS = 7
# The length of the inverse FFT that finds the peak within a frame.
_PEAK_POINTS = 512
# The correlation's memory is half a second.
_FORGETTING = 1 - SEARCH_STEP_S / 0.5
# A bin's mean power is taken over a second.
_POWER_SMOOTHING = SEARCH_STEP_S / 1.0
# Whitening stops this far under a bin's mean power (13 dB), so that pauses add little noise.
_WHITENING_FLOOR_RATIO = 0.05
# A bin is strong if it has this much of the power of all (-35 dB).
_STRONG_BIN_FRACTION = 3e-4


class DelaySearch(NamedTuple):
    mean_power: Floats
    whitened: Spectrum
    references: Floats
    """A ring of whitened reference frames."""
    correlation: Floats
    chance: Floats
    """For each lag, the energy that unrelated signals would leave in `correlation`."""
    fft: Fft
    peak_spectrum: Spectrum
    peak_shapes: Floats
    """The best lag's correlation within a frame, and its Hilbert transform."""
    now: Scalars
    """`delay` in samples, and its `score`: the peak's power over what chance gives on average.

    `prominence` is the best lag's correlation over that of all lags. It is near 1 for a steady tone.
    `sharpness` is the peak's power over that lag's mean: about 5 for reverberation, 112 for a pure delay.
    """


def create(framing: Framing, max_ms: float) -> DelaySearch:
    lags = int(np.ceil(max_ms / 1000 / (SEARCH_STEP_FRAMES * framing.hop_s))) + 1
    return DelaySearch(
        zeros(2, _BLOCKS * LANES),
        spectra(2, _BLOCKS * LANES),
        zeros(lags, _BLOCKS, 2 * LANES),
        zeros(lags, _BLOCKS, 2 * LANES),
        zeros(lags),
        fft.create(_PEAK_POINTS),
        spectra(_PEAK_POINTS // 2 + 1),
        zeros(2, _PEAK_POINTS),
        scalars(head=0, delay=0.0, score=0.0, prominence=0.0, sharpness=0.0),
    )


@kernel
def _whiten(spectrum: Spectrum, mean_power: Floats, whitened: Spectrum) -> None:
    for first in range(0, _BLOCKS * LANES, LANES):
        value = load(spectrum, _FIRST_BIN + first)
        mean = smooth(load(mean_power, first), power(value), _POWER_SMOOTHING)
        store(mean_power, first, mean)
        store(whitened, first, value / sqrt(power(value) + _WHITENING_FLOOR_RATIO * mean + 100 * TINY_POWER))


@kernel
def _find_peak(search: DelaySearch, lag: int) -> tuple[float, float]:
    """Where the correlation's envelope peaks, as a fraction of the window from -0.5 to 0.5, and its power."""
    shapes, points = search.peak_shapes, _PEAK_POINTS
    for part in range(2):
        for block in range(_BLOCKS):
            cross = load_planar(search.correlation, (lag, block, 0)) * complex_of(
                0.5 - 0.5 * part, -0.5 * part
            )
            store(search.peak_spectrum, _FIRST_BIN + block * LANES, cross)
        fft.inverse(search.fft, search.peak_spectrum, shapes[part])
    powers, best, best_power = shapes[0], 0, np.float32(0)
    for first in range(0, points, LANES):
        store(powers, first, power(complex_of(load(shapes, (0, first)), load(shapes, (1, first)))))
    for i in range(points):
        if powers[i] > best_power:
            best, best_power = i, powers[i]
    before, peak, after = np.sqrt(powers[best - 1]), np.sqrt(best_power), np.sqrt(powers[(best + 1) % points])
    position = (best + 0.5 * (after - before) / max(2 * peak - before - after, 1e-30)) / points
    return position - 1 if position > 0.5 else position, float(best_power)


@kernel
def correlate(
    search: DelaySearch, framing: Framing, mic: Spectrum, source: DelaySearch, forgetting: float
) -> None:
    """With the reference frames that `source` holds."""
    now, lags, whitened = search.now[0], len(search.chance), search.whitened
    references, head = source.references, source.now[0].head
    _whiten(mic, search.mean_power[0], whitened[0])

    # C[lag] = λ C[lag] + y conj(x[lag])
    best_lag, best_ratio, mean_ratio = 0, 0.0, 0.0
    for lag in range(lags):
        row = head + lag if head + lag < lags else head + lag - lags
        energy, chance = splat(0), splat(0)
        for block in range(_BLOCKS):
            product = load(whitened, (0, block * LANES)) * conj(load_planar(references, (row, block, 0)))
            correlation = load_planar(search.correlation, (lag, block, 0)) * forgetting + product
            store_planar(search.correlation, (lag, block, 0), correlation)
            prefetch_planar(search.correlation, (lag + 2, block, 0))
            prefetch_planar(references, (row + 2, block, 0))
            energy += power(correlation)
            chance += power(product)
        search.chance[lag] = search.chance[lag] * forgetting**2 + total(chance)
        ratio = total(energy) / (search.chance[lag] + 1)
        mean_ratio += ratio / lags
        if ratio > best_ratio:
            best_lag, best_ratio = lag, ratio

    offset, peak_power = _find_peak(search, best_lag)
    now.delay = (best_lag * SEARCH_STEP_FRAMES + offset * HOPS_PER_WINDOW) * framing.hop
    now.prominence = best_ratio / (mean_ratio + 1e-9)
    now.sharpness = peak_power / (best_ratio * (search.chance[best_lag] + 1) + 1e-9)
    now.score = peak_power / (search.chance[best_lag] + 1)


@kernel
def strong_bins(reference: Spectrum) -> float:
    """How many of the searched bins are strong. A tone fills about five, and speech thirty or more."""
    powers, count = splat(0), splat(0)
    for first in range(_FIRST_BIN, _FIRST_BIN + _BLOCKS * LANES, LANES):
        powers += power(load(reference, first))
    for first in range(_FIRST_BIN, _FIRST_BIN + _BLOCKS * LANES, LANES):
        count += is_positive(power(load(reference, first)) - _STRONG_BIN_FRACTION * total(powers))
    return total(count)


@kernel
def update(search: DelaySearch, framing: Framing, mic: Spectrum, reference: Spectrum) -> None:
    now = search.now[0]
    _whiten(reference, search.mean_power[1], search.whitened[1])
    now.head = (now.head - 1) % len(search.chance)
    for block in range(_BLOCKS):
        store_planar(search.references, (now.head, block, 0), load(search.whitened, (1, block * LANES)))
    correlate(search, framing, mic, search, _FORGETTING)
