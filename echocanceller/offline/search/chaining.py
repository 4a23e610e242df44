"""Chooses the runs that make up the recording, by dynamic programming over their anchors.

The best chain has the highest sum of scores above chance, less a cost for each jump of the lag, and never
goes back in time.
"""

from collections import deque
from itertools import groupby
from typing import NamedTuple

from echocanceller.offline.search.tracking import CHANCE_SCORE, WINDOW, Anchor, Run

# A jump costs more than the score above chance that one false match brings.
_JUMP_COST = 5.0
# The summed score above chance that makes an echo: about two matches.
LEAST_SUPPORT = 10.0
# A jump is tried from only this many earlier anchors, which keeps the time linear.
_NODES_KEPT = 200


class _ChainNode(NamedTuple):
    """The best chain that ends at this anchor."""

    total: float
    anchor: Anchor
    run: Run
    before: "_ChainNode | None"


def best_chain(runs: list[Run]) -> list[Run]:
    """Runs in the order of time, cut so that none overlap. Empty if there is too little evidence."""
    if all(run.support < LEAST_SUPPORT for run in runs):
        return []
    ends: dict[Run, _ChainNode] = {}
    recent: deque[_ChainNode] = deque(maxlen=_NODES_KEPT)
    anchors = [(anchor, run) for run in runs for anchor in run.anchors]
    for anchor, run in sorted(anchors, key=lambda pair: pair[0]):
        before = ends.get(run)
        total = before.total if before else 0.0
        for node in recent:
            if node.total - _JUMP_COST > total and _can_follow(node.anchor, anchor):
                total, before = node.total - _JUMP_COST, node
        ends[run] = _ChainNode(total + anchor.score - CHANCE_SCORE, anchor, run, before)
        recent.append(ends[run])
    return _unwind(max(ends.values(), key=lambda node: node.total))


def _can_follow(earlier: Anchor, later: Anchor) -> bool:
    """A window may match in only a part, so the two may overlap in the reference."""
    return later.start > earlier.start and later.start - later.lag + WINDOW > earlier.start - earlier.lag


def _unwind(node: _ChainNode | None) -> list[Run]:
    nodes = []
    while node:
        nodes.append(node)
        node = node.before
    by_run = groupby(reversed(nodes), key=lambda node: node.run)
    return [Run([node.anchor for node in same_run]) for _, same_run in by_run]
