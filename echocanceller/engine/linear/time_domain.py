"""Runs a time-domain filter on a hop of samples, at about 16 kHz at most, and gives its estimate's spectrum.

Each such filter is a state and a kernel of one form:

    cancel(state, weights, reference, usual_power, mic, control, echo)

`reference` is newest first, and sample i of `mic` pairs with `reference[len(mic) - 1 - i:]`. The kernel
writes its a priori estimates to `echo`, and scales each update by `step_control.step_share`. Only those
estimates are subtracted from the microphone, so the voice itself is never resampled.
"""

from typing import NamedTuple

import numpy as np

from echocanceller.config.settings import Config
from echocanceller.engine.dsp import delay_line, filter_bank
from echocanceller.engine.dsp.delay_line import DelayLine
from echocanceller.engine.dsp.far_end import FarEnd
from echocanceller.engine.dsp.filter_bank import FilterBank
from echocanceller.engine.dsp.framing import CORE_BINS, CORE_HOP, HOPS_PER_WINDOW, Framing
from echocanceller.engine.linear import affine_projection, fast_hinf, nlms, rewind, step_control
from echocanceller.engine.linear.affine_projection import AffineProjection
from echocanceller.engine.linear.fast_hinf import FastHinf
from echocanceller.engine.linear.nlms import Nlms
from echocanceller.engine.linear.rewind import Rewind
from echocanceller.jit.kernel import Floats, Scalars, Spectrum, copy, kernel, zeros
from echocanceller.jit.lanes import padded

FAST_HINF, NLMS, AFFINE_PROJECTION = range(3)
KINDS = {"fast-hinf": FAST_HINF, "nlms": NLMS, "affine-projection": AFFINE_PROJECTION}
# Lowering the rate takes a transition band from 6 to 8 kHz. Aliases would be noise that no filter can model.
_DECIMATED_BINS, _CUTOFF_FRACTION = 176, 0.87


class TimeDomain(NamedTuple):
    bins: int
    """How many bins of the estimate can be trusted."""
    step: float
    lag: float
    """How old the newest sample is. At a lower rate too, a frame's first sample must be the microphone's."""
    kernels: Floats
    bank: FilterBank
    weights: Floats
    saved_weights: Floats
    reference: Floats
    mic: Floats
    echo: Floats
    control: Scalars
    fast_hinf: FastHinf
    rewind: Rewind
    nlms: Nlms
    affine_projection: AffineProjection


def create(framing: Framing, config: Config) -> TimeDomain:
    settings, hop = config.filter, min(framing.hop, CORE_HOP)
    step = framing.hop / hop
    taps = padded(int(np.ceil(settings.tail_ms / 1000 * framing.sample_rate / step)))
    rewind_hops = rewind.LONGEST_HOPS if settings.algorithm == "fast-hinf" else 0
    return TimeDomain(
        CORE_BINS if step == 1 else _DECIMATED_BINS,
        step,
        framing.lookahead + step - 1,
        delay_line.sinc_kernels(framing.lookahead, 1 if step == 1 else step / _CUTOFF_FRACTION),
        filter_bank.create(hop, config.filter_bank.low_latency),
        zeros(taps),
        zeros(taps),
        zeros((-(-(taps + settings.affine_projection.order) // hop) + 1 + rewind_hops) * hop),
        zeros(hop),
        zeros(HOPS_PER_WINDOW * hop),
        step_control.create(),
        fast_hinf.create(settings.fast_hinf, taps, hop),
        rewind.create(rewind_hops, hop),
        nlms.create(settings.nlms),
        affine_projection.create(settings.affine_projection),
    )


@kernel
def _read_reference(fullband: TimeDomain, far: FarEnd, framing: Framing, age: int, place: int) -> None:
    """Read the hop from `age` frames ago into a place in `reference`, as the sum of the channels."""
    now, hop, samples = far.now[0], len(fullband.mic), fullband.mic
    delay = fullband.lag + now.delay + age * framing.hop * (1 - now.drift)
    target = fullband.reference[place * hop : (place + 1) * hop]
    step, sum_over_mid = fullband.step * (1 - now.drift), np.float32(np.sqrt(len(far.line.samples)))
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
    affine_projection.restart(fullband.affine_projection, len(fullband.weights), fullband.reference)


@kernel
def cancel(
    fullband: TimeDomain,
    kind: int,
    far: FarEnd,
    framing: Framing,
    usual_power: float,
    mic: DelayLine,
    spectrum: Spectrum,
) -> None:
    hop, reference = len(fullband.mic), fullband.reference
    for start in range(len(reference) - hop, 0, -hop):
        copy(reference[start - hop : start], reference[start:])
    for i in range(len(fullband.echo) - hop):
        fullband.echo[i] = fullband.echo[i + hop]
    _read_reference(fullband, far, framing, 0, 0)
    delay_line.resample(
        mic, 0, fullband.kernels, framing.lookahead, fullband.lag, fullband.step, fullband.mic
    )

    weights, echo = fullband.weights, fullband.echo[-hop:]
    if kind == FAST_HINF:
        rewind.cancel(
            fullband.rewind,
            fullband.fast_hinf,
            weights,
            reference,
            usual_power,
            fullband.mic,
            fullband.control,
            echo,
        )
    elif kind == NLMS:
        nlms.cancel(fullband.nlms, weights, reference, usual_power, fullband.mic, fullband.control, echo)
    else:
        affine_projection.cancel(
            fullband.affine_projection, weights, reference, usual_power, fullband.mic, fullband.control, echo
        )
    filter_bank.analyse(fullband.bank, fullband.echo, spectrum)
