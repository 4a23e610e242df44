"""Starts the fast H∞ filter from the last quiet moment, and lets it catch up at double speed.

Its recursion assumes silence before its start. Started amid speech, it fits the weights to the echo of
samples that it has not seen, and least squares keeps that bias for seconds: 20 dB are lost.
"""

from typing import NamedTuple

from echocanceller.engine.dsp.framing import HOP_S
from echocanceller.engine.linear import fast_hinf
from echocanceller.engine.linear.fast_hinf import FastHinf
from echocanceller.engine.linear.vectors import dot
from echocanceller.jit.kernel import Floats, Scalars, copy, kernel, scalars, zeros

LONGEST_HOPS = int(0.9 / HOP_S)  # It goes back this far at most.
_RINGING_DECAY = 0.7  # Of the echo's power in a hop, for judging how quiet a moment was.
_COST_PER_HOP = 2e-6  # A hop further back must be quieter by this fraction of the usual power.
_YOUNG_LENGTHS = 6  # The initial covariance still matters for this many filter lengths after a start.
_OUTGROWN_RATIO = 3.0  # If the reference's power grows this much in that time, the filter starts again.


class Rewind(NamedTuple):
    mics: Floats
    """A ring of the last hops."""
    now: Scalars


def create(hops: int, hop: int) -> Rewind:
    return Rewind(zeros(hops + 1, hop), scalars(head=0, hops_kept=0, hops_behind=0, start_power=0.0))


@kernel
def restart(rewind: Rewind, hinf: FastHinf, reference: Floats, usual_power: float, longest_hops: int) -> None:
    """Call between hops. `reference` is newest first."""
    now, hop = rewind.now[0], rewind.mics.shape[1]
    ringing, best_cost, best_ringing = 0.0, 1e30, 0.0
    for age in range(len(reference) // hop - 1, -1, -1):
        power = 0.0
        for sample in reference[age * hop : (age + 1) * hop]:
            power += sample * sample / hop
        ringing = _RINGING_DECAY * ringing + (1 - _RINGING_DECAY) * power
        cost = ringing + _COST_PER_HOP * usual_power * age
        if age <= min(longest_hops, now.hops_kept) and cost < best_cost:
            best_cost, best_ringing, now.hops_behind = cost, ringing, age
    now.start_power = usual_power
    fast_hinf.restart(hinf, usual_power, best_ringing)


@kernel
def is_young(hinf: FastHinf) -> bool:
    return hinf.now[0].age < _YOUNG_LENGTHS * len(hinf.forward)


@kernel
def cancel(
    rewind: Rewind,
    hinf: FastHinf,
    weights: Floats,
    reference: Floats,
    usual_power: float,
    mic: Floats,
    step_fraction: float,
    echo: Floats,
) -> None:
    """Run the two oldest hops that wait. They take the newest one's step, as the control knows no other."""
    now, hop, ring = rewind.now[0], len(mic), len(rewind.mics)
    if is_young(hinf) and usual_power > _OUTGROWN_RATIO * now.start_power:
        restart(rewind, hinf, reference[hop:], usual_power, ring - 1)
    now.head, now.hops_kept = (now.head + 1) % ring, min(now.hops_kept + 1, ring - 1)
    copy(mic, rewind.mics[now.head])
    for age in range(now.hops_behind, max(now.hops_behind - 2, -1), -1):
        past_mic = rewind.mics[(now.head - age) % ring]
        fast_hinf.cancel(hinf, weights, reference[age * hop :], usual_power, past_mic, step_fraction, echo)
    if now.hops_behind > 1:
        for i in range(hop):
            echo[i] = dot(weights, reference[hop - 1 - i :])
    now.hops_behind = max(now.hops_behind - 1, 0)
