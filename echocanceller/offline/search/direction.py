"""Tells an echo from its opposite: the microphone's own sound, which turns up in the reference later.

That happens when the far end sends the user's voice back, and when the two files are swapped. The lag's sign
cannot decide it, because the recorders may have started at any time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from echocanceller.offline.search.lags import correlation_at, hop_products
from echocanceller.offline.search.recording import RATE, Whitened
from echocanceller.offline.search.tracking import CLEAR_SCORE, SAME_LAG, WINDOW, Run, share_heard_during

# From the peak: the direct sound, the ringing of a loudspeaker or a filter, and the room's reverberation.
_DIRECT, _FILTER, _ROOM = (ms * RATE // 1000 for ms in (2, 7, 40))
_SHORTEST_ROUND_TRIP, _LONGEST_ROUND_TRIP = 0.15 * RATE, 2 * RATE
_USUAL_DELAY = RATE
_MOST_WINDOWS = 60
_LONGEST_SPAN = 1200 * RATE

# Real laptops ring by 0.5 to 8 dB, and a digital copy by 0.1 dB at most.
_RINGING_DB, _SURE_RINGING_DB = 0.4, 2.0
_LEAST_REVERBERATION = 0.025
# Of real echoes with less reverberation than that, none leaves 0.01 unheard. A headset call leaves 0.3.
_UNHEARD_SHARE, _SURE_UNHEARD_SHARE = 0.08, 0.25
_LOUDEST_DRY_ECHO_DB = -3.0


class Evidence(NamedTuple):
    ringing_db: float
    """Correlation just after the peak over just before it. Sound rings after its direct arrival, so this is
    positive for an echo, near 0 for a digital copy, and negative if the room lies on the reference's side."""
    ringing_error_db: float
    """Its standard error, from the spread between windows."""
    reverberation: float
    """The part of that excess which comes too late for a filter to explain, over the peak's energy."""
    unheard_share: float
    """Of the reference's loud moments, those in which the microphone is too quiet to hold their echo. A
    loudspeaker plays all of the reference, but a headset lets none of the far end's speech through."""
    gain_db: float
    """The microphone's level over the reference's, where they match."""

    @property
    def is_reversed(self) -> bool:
        # If the peak is a reflection, the direct sound comes before it, but the reverberation still follows.
        rings_first = self.ringing_db < -max(_RINGING_DB, 2 * self.ringing_error_db)
        return rings_first and self.reverberation < _LEAST_REVERBERATION

    @property
    def is_surely_reversed(self) -> bool:
        return self.is_reversed and self.ringing_db < -_SURE_RINGING_DB


class SentBack(NamedTuple):
    lag: float
    may_be_swapped: bool


def find_sent_back(
    mic: Whitened, reference: Whitened, chain: list[Run], known: Sequence[SentBack] = ()
) -> list[SentBack]:
    """The lags in the chain at which the microphone is the source, the best supported first."""
    if not chain:
        return []
    # Each run's lag would hold from the end of the run before it to the start of the next.
    starts = [0, *(run.last.start + WINDOW for run in chain[:-1])]
    ends = [*(run.anchors[0].start for run in chain[1:]), len(mic)]
    groups: dict[int, list[int]] = {}
    lags = [run.lag for run in chain]
    for index in sorted(range(len(chain)), key=lambda index: lags[index]):
        leader = next(reversed(groups), index)
        groups.setdefault(leader if lags[index] - lags[leader] < 2 * SAME_LAG else index, []).append(index)

    weighed = []
    for members in groups.values():
        run = Run(sorted(anchor for index in members for anchor in chain[index].anchors))
        evidence = weigh(mic, reference, run, (starts[min(members)], ends[max(members)]))
        weighed.append((run, evidence, _is_sent_back(run, evidence, known)))
    weighed.sort(key=lambda item: -item[0].support)
    suspects = [(run, evidence) for run, evidence, is_sent_back in weighed if is_sent_back]
    echo = next((item for item in weighed if not item[2]), None)
    if echo and suspects and _is_wandering_copy(mic, reference, chain, echo[1]):
        suspects = [(run, evidence) for run, evidence, _ in weighed if run.lag < 0]
    elif echo:
        # A short piece between two skips gives little evidence. It is echo too unless its path is unlike the
        # echo's, or the echo goes on beside it.
        suspects = [
            (run, evidence)
            for run, evidence in suspects
            if (len(run.anchors) > 5 and evidence.ringing_db < echo[1].ringing_db - _SURE_RINGING_DB)
            or share_heard_during(echo[0], run, mic, reference) > 0.5
        ]
    return [SentBack(run.lag, _may_be_swapped(run.lag, evidence)) for run, evidence in suspects]


def _is_wandering_copy(mic: Whitened, reference: Whitened, chain: list[Run], doubted: Evidence) -> bool:
    """A network's delay varies, which splits a voice that is sent back into runs too short to judge alone."""
    if doubted.ringing_db > _RINGING_DB + 2 * doubted.ringing_error_db:
        return False
    whole = Run([anchor for run in chain for anchor in run.anchors])
    evidence = weigh(mic, reference, whole, (0, len(mic)))
    return whole.lag < 0 and evidence.ringing_db < _RINGING_DB and _is_sent_back(whole, evidence, ())


def _may_be_swapped(lag: float, evidence: Evidence) -> bool:
    """A telephone's filters ring a little too, but a call takes longer than most echoes and has a far end."""
    is_call = lag < -_SHORTEST_ROUND_TRIP and evidence.unheard_share > _SURE_UNHEARD_SHARE
    return evidence.is_surely_reversed or (evidence.is_reversed and not is_call)


def looks_swapped(mic: Whitened, reference: Whitened, chain: list[Run]) -> bool:
    """For a chain that is taken for echo all the same, because its delay is a usual one."""
    longest = max(chain, key=lambda run: run.support)
    return len(longest.anchors) > 5 and weigh(mic, reference, longest, (0, len(mic))).is_surely_reversed


def _is_sent_back(run: Run, evidence: Evidence, known: Sequence[SentBack]) -> bool:
    lag = run.lag
    if known and not any(0 < lag - other.lag < _LONGEST_ROUND_TRIP for other in known):
        return (
            evidence.ringing_db < _RINGING_DB
        )  # A repeat of the same sound, unless it rings as an echo does.
    is_clear = run.usual_score >= CLEAR_SCORE
    # A lag that is no round trip also needs recorders that started apart, and so takes more evidence.
    if not -_LONGEST_ROUND_TRIP < lag < -SAME_LAG / 4:
        is_copy = abs(evidence.ringing_db) < _RINGING_DB and evidence.reverberation < _LEAST_REVERBERATION
        is_headset = is_clear and evidence.unheard_share > _SURE_UNHEARD_SHARE
        if evidence.is_surely_reversed:
            return is_headset or not -SAME_LAG < lag < _USUAL_DELAY
        return is_copy and is_headset and evidence.gain_db > _LOUDEST_DRY_ECHO_DB
    if evidence.is_reversed or not is_clear:
        return evidence.is_reversed
    if evidence.reverberation > _LEAST_REVERBERATION:
        return False
    if evidence.unheard_share > _UNHEARD_SHARE:
        return True
    # A bare copy, and nothing else in the reference. The louder of the two is likelier to be the source, and
    # in doubt the voice is kept.
    return evidence.ringing_db < _RINGING_DB and evidence.gain_db > _LOUDEST_DRY_ECHO_DB


def weigh(mic: Whitened, reference: Whitened, run: Run, span: tuple[int, int]) -> Evidence:
    """`span` is the stretch of the microphone in which the run's lag would hold."""
    energies, matches, gains = [], [], []
    for anchor in run.anchors[:: -(-len(run.anchors) // _MOST_WINDOWS)]:
        start, lag = anchor.start, round(anchor.lag)
        heard = mic.read(start, WINDOW)
        energies.append(
            correlation_at(heard, start, reference, lag - _ROOM, lag + _ROOM).astype(float) ** 2 + 1e-6
        )
        matches.append(hop_products(heard, start, reference, lag))
        gains.append((mic.powers(start, WINDOW) + 1e-20) / (reference.powers(start - lag, WINDOW) + 1e-20))
    after, before = np.array(energies)[:, _ROOM:], np.array(energies)[:, _ROOM::-1]
    ringing_db = 10 * np.log10(after[:, _DIRECT:].sum(axis=1) / before[:, _DIRECT:].sum(axis=1))
    # Medians, because a window in which the sound starts or stops is lopsided.
    typical_db = float(np.median(ringing_db))
    spread_db = 1.48 * np.median(np.abs(ringing_db - typical_db))
    peak = after[:, :_FILTER].sum() + before[:, 1:_FILTER].sum()
    gain = float(np.median(np.array(gains)[np.array(matches) >= np.quantile(matches, 0.85)]))

    start = max(min(span[0], run.anchors[0].start), run.anchors[0].start - _LONGEST_SPAN // 2)
    count = min(max(span[1], run.last.start + WINDOW) - start, _LONGEST_SPAN)
    heard, played = mic.powers(start, count), reference.powers(start - round(run.lag), count)
    heard = sliding_window_view(np.pad(heard, 1), 3).max(axis=1)
    loud = played > 0.03 * np.quantile(played, 0.95)
    return Evidence(
        ringing_db=typical_db,
        # Windows overlap by half, and a few of them can agree by chance.
        ringing_error_db=float(max(spread_db, 0.3) / np.sqrt(len(ringing_db) / 2)),
        reverberation=float((after[:, _FILTER:].sum() - before[:, _FILTER:].sum()) / peak),
        unheard_share=np.count_nonzero(loud & (heard < 0.03 * gain * played)) / max(int(loud.sum()), 1),
        gain_db=float(10 * np.log10(gain)),
    )
