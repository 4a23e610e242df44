"""Samples to spectra and back, by weighted overlap-add. An unchanged spectrum gives back its samples."""

from typing import NamedTuple

import numpy as np

from echocanceller.engine.dsp import fft
from echocanceller.engine.dsp.fft import Fft
from echocanceller.engine.dsp.framing import HOPS_PER_WINDOW
from echocanceller.jit.kernel import Doubles, Floats, Spectrum, kernel, table, zeros
from echocanceller.jit.lanes import LANES, load, power, splat, total

# Steeper than a sine, so that bands alias less: that limits how deep a subband filter can cancel.
_WINDOW_EXPONENT = 1.5


class FilterBank(NamedTuple):
    analysis_window: Floats
    synthesis_window: Floats
    """Covers the newest samples of a frame. Its length sets the latency."""
    frame: Floats
    """Scratch space."""
    overlap: Floats
    fft: Fft


def windows(hop: int, low_latency: bool) -> tuple[Doubles, Doubles]:
    """The analysis and synthesis windows, scaled so that the bins' powers add up to the mean square."""
    length = HOPS_PER_WINDOW * hop
    if low_latency:
        analysis = np.concatenate([_sine(2 * (length - hop))[: length - hop], _sine(2 * hop)[hop:]])
        product = _sine(2 * hop) ** 2
    else:
        analysis = _sine(length) ** _WINDOW_EXPONENT
        product = analysis**2
    product /= np.resize(product.reshape(-1, hop).sum(axis=0), len(product))
    analysis *= np.sqrt(2 / (length * np.sum(analysis**2)))
    return analysis, product / (length * analysis[-len(product) :])


def _sine(length: int) -> Doubles:
    return np.sin(np.pi * (np.arange(length) + 0.5) / length)


def create(hop: int, low_latency: bool) -> FilterBank:
    analysis, synthesis = windows(hop, low_latency)
    length = len(analysis)
    return FilterBank(table(analysis), table(synthesis), zeros(length), zeros(length), fft.create(length))


@kernel
def total_power(spectrum: Spectrum, bins: int) -> float:
    """The mean square of what lies in the first `bins` bins."""
    powers = splat(0)
    for first in range(0, bins, LANES):
        powers += power(load(spectrum, first))
    return total(powers)


@kernel
def analyse(bank: FilterBank, samples: Floats, spectrum: Spectrum) -> None:
    frame, window = bank.frame, bank.analysis_window
    for i in range(len(frame)):
        frame[i] = samples[i] * window[i]
    fft.forward(bank.fft, frame, spectrum)


@kernel
def synthesise(bank: FilterBank, spectrum: Spectrum, finished: Floats) -> None:
    """Add a frame, and give the hop that no later frame will touch."""
    fft.inverse(bank.fft, spectrum, bank.frame)
    overlap, window, hop = bank.overlap, bank.synthesis_window, len(finished)
    newest, rest = bank.frame[len(bank.frame) - len(window) :], overlap[hop:]
    for i in range(len(window)):
        overlap[i] += newest[i] * window[i]
    for i in range(hop):
        finished[i] = overlap[i]
    for i in range(len(rest)):
        overlap[i] = rest[i]
    for i in range(len(rest), len(overlap)):
        overlap[i] = 0
