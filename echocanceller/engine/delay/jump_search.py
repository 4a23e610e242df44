"""Finds the echo again after a jump in its delay, by matching the microphone against the predicted echo.

After a jump the filter still knows the room. So the saved weights filter the undelayed reference all the
time, and the microphone is that prediction p, delayed. A few frames of microphone y are enough to find the
delay τ that leaves the least error:

    E(τ) = Σ g y² − 2 Σ g y p(τ) + Σ g p(τ)²        g is the sum of those frames' windows

Both signals are synthesised from the bins below 3.2 kHz, at 64 samples a hop.
"""

from typing import NamedTuple

import numpy as np

from echocanceller.engine.dsp import fft, undelayed
from echocanceller.engine.dsp.fft import Fft
from echocanceller.engine.dsp.filter_bank import FilterBank
from echocanceller.engine.dsp.framing import HOPS_PER_WINDOW, Framing
from echocanceller.engine.dsp.undelayed import BINS, Undelayed
from echocanceller.engine.linear.subband import Subband
from echocanceller.jit.kernel import (
    Floats,
    Scalars,
    Spectrum,
    clear,
    kernel,
    scalars,
    spectra,
    table,
    zeros,
)
from echocanceller.jit.lanes import (
    LANES,
    complex_of,
    conj,
    load,
    load_planar,
    power,
    prefetch_planar,
    splat,
    store,
    total,
)

# The longest stretch of microphone that is matched: 120 ms.
MOST_FRAMES = 16
# One search covers about 200 ms either way.
SPAN_HOPS = 53
_HOP = 64
_WINDOW = HOPS_PER_WINDOW * _HOP
_POINTS = (SPAN_HOPS + MOST_FRAMES + HOPS_PER_WINDOW - 1) * _HOP
# The correlation is taken between the samples too, or its peak could be missed by 15%.
_OVERSAMPLING = 2
# Bins rise by 6 dB an octave up to this one (1.5 kHz). Otherwise a vowel would match a pitch period away.
_TILT_BIN = 45
# A prediction with under this fraction of the microphone's energy cannot explain it, and is not tried.
_FAINTEST_PREDICTION = 0.25
MIC, ERROR, ESTIMATE = range(3)


class JumpSearch(NamedTuple):
    tilt: Floats
    window: Floats
    predicted: Floats
    """A ring of hops. Frame n adds to hops n to n + 3."""
    predicted_powers: Floats
    """A ring of frames."""
    frames: Spectrum
    """Rings of the microphone's frames and of the main filter's error's."""
    powers: Floats
    """A ring of their powers, and the estimate's."""
    spectrum: Spectrum
    frame: Floats
    segment: Floats
    transforms: Spectrum
    correlation: Floats
    energies: Floats
    """Σ g p², at each whole hop of delay."""
    frame_fft: Fft
    segment_fft: Fft
    correlation_fft: Fft
    now: Scalars


class JumpMatch(NamedTuple):
    delay: float
    """The read delay, in samples."""
    error_fraction: float
    """The fraction of the matched signal's energy that the prediction leaves at that delay."""


def create(framing: Framing, bank: FilterBank, longest_delay_s: float) -> JumpSearch:
    hops, bins = int(longest_delay_s / framing.hop_s) + SPAN_HOPS + 2 * MOST_FRAMES, np.arange(BINS)
    shape = np.interp(
        np.arange(_WINDOW) / _WINDOW, np.arange(framing.window) / framing.window, bank.analysis_window
    )
    # Overlapping windows add up to 1, and Σ g y p then has the scale of the bins' powers.
    shape = shape * np.sqrt(_HOP / np.sum(shape**2) / (2 * _WINDOW))
    return JumpSearch(
        table(bins / np.hypot(bins, _TILT_BIN)),
        table(shape),
        zeros(hops, _HOP),
        zeros(hops),
        spectra(2, MOST_FRAMES, BINS),
        zeros(MOST_FRAMES, 3),
        spectra(_WINDOW // 2 + 1),
        zeros(_WINDOW),
        zeros(_POINTS),
        spectra(3, _OVERSAMPLING * _POINTS // 2 + LANES),
        zeros(_OVERSAMPLING * _POINTS),
        zeros(SPAN_HOPS + 1),
        fft.create(_WINDOW),
        fft.create(_POINTS),
        fft.create(_OVERSAMPLING * _POINTS),
        scalars(newest=0),
    )


@kernel
def forget(search: JumpSearch) -> None:
    """Drop the prediction, because the weights that made it have been shifted or cleared."""
    clear(search.predicted)
    clear(search.predicted_powers)


@kernel
def _add_frame(search: JumpSearch, hops: Floats, first_hop: int) -> None:
    """Overlap-add `spectrum` into a ring of hops."""
    fft.inverse(search.frame_fft, search.spectrum, search.frame)
    for part in range(HOPS_PER_WINDOW):
        row = (first_hop + part) % len(hops)
        for i in range(0, _HOP, LANES):
            added = load(search.frame, part * _HOP + i) * load(search.window, part * _HOP + i)
            store(hops, (row, i), load(hops, (row, i)) + added)


@kernel
def advance(search: JumpSearch, reference: Undelayed, subband: Subband, mic: Spectrum) -> None:
    """Keep this frame of the microphone, and predict the echo of the newest reference."""
    now, history = search.now[0], undelayed.history(reference)
    now.newest += 1
    slot, hops = now.newest % MOST_FRAMES, len(search.predicted)
    mic_power, error_power, estimate_power, predicted_power = splat(0), splat(0), splat(0), splat(0)
    for block in range(BINS // LANES):
        first, echo = block * LANES, complex_of(0, 0)
        for row in range(0, min(len(history), subband.saved_rows[block]), subband.main.strides[block]):
            echo += load_planar(subband.saved_weights, (block, row, 0)) * load(history, (row, first))
            prefetch_planar(subband.saved_weights, (block + 1, row, 0))
        tilt = load(search.tilt, first)
        y, error = load(mic, first) * tilt, load(subband.main.error, first) * tilt
        store(search.frames, (MIC, slot, first), y)
        store(search.frames, (ERROR, slot, first), error)
        store(search.spectrum, first, echo * tilt)
        mic_power += power(y)
        error_power += power(error)
        estimate_power += power(y - error)
        predicted_power += power(echo * tilt)
    powers = search.powers[slot]
    powers[MIC], powers[ERROR], powers[ESTIMATE] = total(mic_power), total(error_power), total(estimate_power)
    search.predicted_powers[now.newest % hops] = total(predicted_power)
    clear(search.predicted[(now.newest + HOPS_PER_WINDOW - 1) % hops])
    _add_frame(search, search.predicted, now.newest)


@kernel
def recent_energy(search: JumpSearch, signal: int, frames: int) -> float:
    energy = 0.0
    for age in range(frames):
        energy += search.powers[(search.now[0].newest - age) % MOST_FRAMES, signal]
    return energy


@kernel
def _correlate(search: JumpSearch, signal: int, frames: int, oldest: int) -> None:
    """Σ g y p, from the delay at which the microphone's frames begin at hop `oldest` of the prediction."""
    segment, transforms, newest = search.segment.reshape(-1, _HOP), search.transforms, search.now[0].newest
    clear(segment)
    for i in range(frames):
        for first in range(0, BINS, LANES):
            store(
                search.spectrum,
                first,
                load(search.frames, (signal, (newest - frames + 1 + i) % MOST_FRAMES, first)),
            )
        _add_frame(search, segment, i)
    fft.forward(search.segment_fft, search.segment, transforms[0])
    for hop in range(len(segment)):
        row, is_known = (oldest + hop) % len(search.predicted), oldest + hop < newest + HOPS_PER_WINDOW
        for i in range(0, _HOP, LANES):
            store(segment, (hop, i), load(search.predicted, (row, i)) * is_known)
    fft.forward(search.segment_fft, search.segment, transforms[1])
    for first in range(0, _POINTS // 2, LANES):
        product = load(transforms, (1, first)) * conj(load(transforms, (0, first)))
        store(transforms, (2, first), product * (1 / _POINTS))
    fft.inverse(search.correlation_fft, transforms[2], search.correlation)


@kernel
def _best_in_span(
    search: JumpSearch, framing: Framing, signal: int, frames: int, shortest: float, longest: float
) -> JumpMatch:
    """For the last `frames` of `MIC` or `ERROR`, between two delays at most `SPAN_HOPS` − 2 apart."""
    hops, mic_energy, energies = len(search.predicted), recent_energy(search, signal, frames), search.energies
    longest_hops, steps = int(longest / framing.hop) + 1, _OVERSAMPLING * _HOP
    oldest, loudest = search.now[0].newest - frames + 1 - longest_hops, 0.0
    for hop in range(len(energies)):
        energies[hop] = 0
        for frame in range(frames):
            energies[hop] += search.predicted_powers[(oldest + hop + frame) % hops] * (hop <= longest_hops)
        loudest = max(loudest, energies[hop])
    if loudest <= _FAINTEST_PREDICTION * mic_energy:
        return JumpMatch(0.0, 1.0)
    _correlate(search, signal, frames, oldest)

    correlation, best, best_gain = search.correlation, 1, 0.0
    first, stop = (
        (longest_hops - longest / framing.hop) * steps,
        (longest_hops - shortest / framing.hop) * steps,
    )
    for i in range(max(int(first), 1), min(int(stop) + 2, SPAN_HOPS * steps)):
        if 2 * correlation[i] > best_gain:
            hop, fraction = i // steps, i % steps / steps
            gain = (
                2 * correlation[i]
                - energies[hop]
                - fraction * (energies[min(hop + 1, longest_hops)] - energies[hop])
            )
            if gain > best_gain:
                best, best_gain = i, gain
    # A parabola through the peak and its neighbours.
    before, peak, after = correlation[best - 1], correlation[best], correlation[best + 1]
    offset = min(max(0.5 * (after - before) / max(2 * peak - before - after, 1e-30), -1.0), 1.0)
    delay = max((longest_hops - (best + offset) / steps) * framing.hop, 0.0)
    return JumpMatch(delay, 1 - best_gain / (mic_energy + 1e-30))


@kernel
def best_match(
    search: JumpSearch, framing: Framing, signal: int, frames: int, shortest: float, longest: float
) -> JumpMatch:
    """For the last `frames` of `MIC` or `ERROR`, between two delays."""
    best, span = JumpMatch(0.0, 1.0), (SPAN_HOPS - 2) * framing.hop
    for part in range(max(int(np.ceil((longest - shortest) / span - 1e-6)), 1)):
        first = shortest + part * span
        match = _best_in_span(search, framing, signal, frames, first, min(first + span, longest))
        best = match if match.error_fraction < best.error_fraction else best
    return best


@kernel
def newest_prediction(search: JumpSearch) -> float:
    return search.predicted_powers[search.now[0].newest % len(search.predicted_powers)]
