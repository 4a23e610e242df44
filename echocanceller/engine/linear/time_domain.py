"""Runs a time-domain filter on a hop of samples, at about 16 kHz at most, and gives its estimate's spectrum.

Each such filter is a state and a kernel of one form:

    cancel(state, weights, reference, usual_power, mic, step_fraction, echo)

`reference` is newest first, and sample i of `mic` pairs with `reference[len(mic) - 1 - i:]`. The kernel
writes its a priori estimates to `echo`. Only estimates are subtracted, so the voice is never resampled.

Weights that adapt on every sample also predict the next sample of a near voice or of noise, which distorts
the voice and reads as ERLE. So there are two paths, after Ochiai. The background is the adapting filter. The
foreground is a running mean of its weights, held through each hop, which cannot follow a near sound.
`selected.py` chooses between their estimates.
"""

from typing import NamedTuple

import numpy as np

from echocanceller.config.settings import Config
from echocanceller.engine.dsp import delay_line, filter_bank
from echocanceller.engine.dsp.delay_line import DelayLine
from echocanceller.engine.dsp.far_end import FarEnd
from echocanceller.engine.dsp.filter_bank import FilterBank
from echocanceller.engine.dsp.framing import CORE_BINS, CORE_HOP, HOP_S, HOPS_PER_WINDOW, Framing
from echocanceller.engine.linear import affine_projection, fast_hinf, nlms, rewind
from echocanceller.engine.linear.affine_projection import AffineProjection
from echocanceller.engine.linear.fast_hinf import FastHinf
from echocanceller.engine.linear.nlms import Nlms
from echocanceller.engine.linear.rewind import Rewind
from echocanceller.engine.linear.vectors import dot
from echocanceller.jit.kernel import Floats, Spectrum, copy, kernel, smooth, zeros
from echocanceller.jit.lanes import padded

FAST_HINF, NLMS, AFFINE_PROJECTION = range(3)
KINDS = {"fast-hinf": FAST_HINF, "nlms": NLMS, "affine-projection": AFFINE_PROJECTION}
# Lowering the rate takes a transition band from 6 to 8 kHz. Aliases would be noise that no filter can model.
_CUTOFF_FRACTION = 0.87
_DECIMATED_BINS = 176  # The bins under that band.
_FOREGROUND_SMOOTHING = HOP_S / 0.1  # The foreground is the mean of the weights over 100 ms.


class TimeDomain(NamedTuple):
    bins: int
    """How many bins of the estimate can be trusted."""
    decimation: float
    lag: float
    """How old the newest sample is. At a lower rate too, a frame's first sample must be the microphone's."""
    kernels: Floats
    bank: FilterBank
    weights: Floats
    """The background's."""
    foreground: Floats
    saved_weights: Floats
    reference: Floats
    mic: Floats
    echoes: Floats
    """The foreground's and the background's estimates over a frame."""
    fast_hinf: FastHinf
    rewind: Rewind
    nlms: Nlms
    affine_projection: AffineProjection


def create(framing: Framing, config: Config) -> TimeDomain:
    settings, hop = config.filter, min(framing.hop, CORE_HOP)
    decimation = framing.hop / hop
    taps = padded(int(np.ceil(settings.tail_ms / 1000 * framing.sample_rate / decimation)))
    rewind_hops = rewind.LONGEST_HOPS if settings.algorithm == "fast-hinf" else 0
    reference_hops = -(-(taps + settings.affine_projection.order) // hop) + 1 + rewind_hops
    return TimeDomain(
        bins=CORE_BINS if decimation == 1 else _DECIMATED_BINS,
        decimation=decimation,
        lag=framing.lookahead + decimation - 1,
        kernels=delay_line.sinc_kernels(
            framing.lookahead, 1 if decimation == 1 else decimation / _CUTOFF_FRACTION
        ),
        bank=filter_bank.create(hop, config.filter_bank.low_latency),
        weights=zeros(taps),
        foreground=zeros(taps),
        saved_weights=zeros(taps),
        reference=zeros(reference_hops * hop),
        mic=zeros(hop),
        echoes=zeros(2, HOPS_PER_WINDOW * hop),
        fast_hinf=fast_hinf.create(settings.fast_hinf, taps, hop),
        rewind=rewind.create(rewind_hops, hop),
        nlms=nlms.create(settings.nlms, taps, hop),
        affine_projection=affine_projection.create(settings.affine_projection),
    )


@kernel
def _read_reference(fullband: TimeDomain, far: FarEnd, framing: Framing, age: int, place: int) -> None:
    """Read the hop from `age` frames ago into a place in `reference`, as the sum of the channels."""
    now, hop, samples = far.now[0], len(fullband.mic), fullband.mic
    delay = fullband.lag + now.delay + age * framing.hop * (1 - now.drift)
    target = fullband.reference[place * hop : (place + 1) * hop]
    step, sum_over_mid = fullband.decimation * (1 - now.drift), np.float32(np.sqrt(len(far.line.samples)))
    delay_line.resample(far.line, 0, fullband.kernels, framing.lookahead, delay, step, samples)
    for i in range(hop):
        target[i] = samples[hop - 1 - i] * sum_over_mid


@kernel
def restart(
    fullband: TimeDomain, far: FarEnd, framing: Framing, usual_power: float, rewinds: bool, age: int
) -> None:
    """Read the history again up to `age` frames ago, and drop all derived from it. The weights stay."""
    for place in range(len(fullband.reference) // len(fullband.mic)):
        _read_reference(fullband, far, framing, age + place, place)
    rewind.restart(
        fullband.rewind, fullband.fast_hinf, fullband.reference, usual_power, rewinds * rewind.LONGEST_HOPS
    )
    nlms.restart(fullband.nlms)
    affine_projection.restart(fullband.affine_projection, len(fullband.weights), fullband.reference)


@kernel
def read_hop(fullband: TimeDomain, far: FarEnd, framing: Framing, mic: DelayLine) -> None:
    """Take the newest hop of both signals."""
    hop, reference = len(fullband.mic), fullband.reference
    for start in range(len(reference) - hop, 0, -hop):
        copy(reference[start - hop : start], reference[start:])
    _read_reference(fullband, far, framing, 0, 0)
    delay_line.resample(
        mic, 0, fullband.kernels, framing.lookahead, fullband.lag, fullband.decimation, fullband.mic
    )


@kernel
def run_foreground(fullband: TimeDomain, spectrum: Spectrum) -> float:
    """Write the frame's estimate. Returns the mean square of the error in the newest hop."""
    hop, energy = len(fullband.mic), 0.0
    for path in range(len(fullband.echoes)):
        copy(fullband.echoes[path, hop:], fullband.echoes[path])
    echo = fullband.echoes[0, -hop:]
    for i in range(hop):
        echo[i] = dot(fullband.foreground, fullband.reference[hop - 1 - i :])
        energy += (fullband.mic[i] - echo[i]) ** 2
    filter_bank.analyse(fullband.bank, fullband.echoes[0], spectrum)
    return energy / hop


@kernel
def run_background(
    fullband: TimeDomain, kind: int, usual_power: float, step_fraction: float, spectrum: Spectrum
) -> None:
    """Adapt on the newest hop, write the frame's estimate, and move the foreground towards the weights."""
    weights, foreground = fullband.weights, fullband.foreground
    reference, mic = fullband.reference, fullband.mic
    echo, projection = fullband.echoes[1, -len(mic) :], fullband.affine_projection
    if kind == FAST_HINF:
        rewind.cancel(
            fullband.rewind, fullband.fast_hinf, weights, reference, usual_power, mic, step_fraction, echo
        )
    elif kind == NLMS:
        nlms.cancel(fullband.nlms, weights, reference, usual_power, mic, step_fraction, echo)
    else:
        affine_projection.cancel(projection, weights, reference, usual_power, mic, step_fraction, echo)
    filter_bank.analyse(fullband.bank, fullband.echoes[1], spectrum)
    # Least squares is a mean already.
    smoothing = 1.0 if kind == FAST_HINF else _FOREGROUND_SMOOTHING
    for tap in range(len(weights)):
        foreground[tap] = smooth(foreground[tap], weights[tap], np.float32(smoothing))
    if kind == AFFINE_PROJECTION:
        affine_projection.add_pending(projection, reference, smoothing, foreground)
