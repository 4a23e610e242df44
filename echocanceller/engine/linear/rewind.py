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

LONGEST_HOPS = int(0.9 / HOP_S)
_RINGING_DECAY = 0.7
# A hop further back must be this much quieter, as a share of the usual power, to be worth the wait.
_COST_PER_HOP = 2e-6
# The initial covariance scales with the reference's power. If that grows by this ratio within this many
# filter lengths of the start, the filter starts again.
_YOUNG_LENGTHS = 6
_OUTGROWN = 3.0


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
    control: Scalars,
    echo: Floats,
) -> None:
    now, hop, ring = rewind.now[0], len(mic), len(rewind.mics)
    if is_young(hinf) and usual_power > _OUTGROWN * now.start_power:
        restart(rewind, hinf, reference[hop:], usual_power, ring - 1)
    now.head, now.hops_kept = (now.head + 1) % ring, min(now.hops_kept + 1, ring - 1)
    copy(mic, rewind.mics[now.head])
    for age in range(now.hops_behind, max(now.hops_behind - 2, -1), -1):
        # The double-talk control knows only the present.
        past_mic, protected = rewind.mics[(now.head - age) % ring], age == 0
        fast_hinf.cancel(
            hinf, weights, reference[age * hop :], usual_power, past_mic, control, protected, echo
        )
    if now.hops_behind > 1:
        for i in range(hop):
            echo[i] = dot(weights, reference[hop - 1 - i :])
    now.hops_behind = max(now.hops_behind - 1, 0)
