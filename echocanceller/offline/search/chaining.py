"""Chooses the runs that make up the recording: the best-supported chain that never goes back in time."""

from collections import deque
from itertools import groupby
from typing import NamedTuple

from echocanceller.offline.search.tracking import CHANCE_SCORE, WINDOW, Anchor, Run

# In the unit of a run's support. A jump costs more than one chance match brings, and an echo needs two.
_JUMP_COST, LEAST_SUPPORT = 5.0, 10.0
# A jump is tried from only this many earlier anchors, which keeps the time linear.
_LINKS_KEPT = 200


class _Link(NamedTuple):
    total: float
    anchor: Anchor
    run: Run
    before: "_Link | None"


def best_chain(runs: list[Run]) -> list[Run]:
    """Runs in the order of time, cut so that none overlap. Empty if there is too little evidence."""
    if all(run.support < LEAST_SUPPORT for run in runs):
        return []
    ends: dict[Run, _Link] = {}
    recent: deque[_Link] = deque(maxlen=_LINKS_KEPT)
    anchors = [(anchor, run) for run in runs for anchor in run.anchors]
    for anchor, run in sorted(anchors, key=lambda pair: pair[0]):
        before = ends.get(run)
        total = before.total if before else 0.0
        for link in recent:
            if link.total - _JUMP_COST > total and _can_follow(link.anchor, anchor):
                total, before = link.total - _JUMP_COST, link
        ends[run] = _Link(total + anchor.score - CHANCE_SCORE, anchor, run, before)
        recent.append(ends[run])
    return _unwind(max(ends.values(), key=lambda link: link.total))


def _can_follow(earlier: Anchor, later: Anchor) -> bool:
    """A window may match in only a part, so the two may overlap in the reference."""
    return later.start > earlier.start and later.start - later.lag + WINDOW > earlier.start - earlier.lag


def _unwind(link: _Link | None) -> list[Run]:
    links = []
    while link:
        links.append(link)
        link = link.before
    by_run = groupby(reversed(links), key=lambda link: link.run)
    return [Run([link.anchor for link in same_run]) for _, same_run in by_run]
