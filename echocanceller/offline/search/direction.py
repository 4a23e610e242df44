"""Tells an echo from its opposite: the microphone's own sound, which turns up in the reference later.

That happens when the far end sends the user's voice back, and when the two files are swapped. The lag's sign
cannot decide it, because the recorders may have started at any time.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from echocanceller.offline.search.lags import correlation_at, hop_products
from echocanceller.offline.search.recording import RATE, Whitened
from echocanceller.offline.search.tracking import CLEAR_SCORE, SAME_LAG, WINDOW, Anchor, Run

# The direct sound lies within this of the correlation's peak: 2 ms.
_DIRECT = 2 * RATE // 1000
# A loudspeaker or a telephone's filter rings for this long.
_FILTER = 7 * RATE // 1000
# A room's reverberation is measured up to here.
_ROOM = 40 * RATE // 1000
# No call sends a voice back sooner.
SHORTEST_CALL_S = 0.15
# Nor later.
LONGEST_ROUND_TRIP = 2 * RATE
# One lag is judged by at most this many windows, so that the cost does not grow with the recording.
_MOST_WINDOWS = 60
# Its levels are compared over at most this long, for the same reason.
_LONGEST_SPAN = 1200 * RATE
# Beside an echo, a lag with fewer windows is taken for a piece of that echo between two skips.
_FEWEST_WINDOWS = 6

# Real laptops ring by 0.5 to 8 dB, and a digital copy by 0.1 dB at most.
RINGING_DB = 0.4
# This much is beyond doubt, even at a lag that no call explains.
_SURE_RINGING_DB = 2.0
# A loudspeaker in a room leaves more reverberation than this, and a telephone's filters less.
_LEAST_REVERBERATION = 0.025
# Real echoes with less reverberation than that leave under 0.01 of the reference unheard.
_UNHEARD_FRACTION = 0.08
# A headset call leaves 0.3 unheard.
_SURE_UNHEARD_FRACTION = 0.25
# With no other sign, the louder of two copies is the source. In doubt the voice is kept.
_LOUDEST_DRY_ECHO_DB = -3.0
# A hop is missing from a copy if its power there is under this ratio of what was expected: -15 dB.
_MISSING_POWER_RATIO = 0.03


class DirectionCues(NamedTuple):
    """What shows which of the two recordings is the source of a match."""

    ringing_db: float
    """Correlation just after the peak over just before it. Sound rings after its direct arrival, so this is
    positive for an echo, near 0 for a digital copy, and negative if the room lies on the reference's side."""
    ringing_error_db: float
    """Its standard error, from the spread between windows."""
    reverberation: float
    """The part of that excess which comes too late for a filter to explain, over the peak's energy."""
    unheard_fraction: float
    """Of the reference's loud moments, those in which the microphone is too quiet to hold their echo. A
    loudspeaker plays all of the reference, but a headset lets none of the far end's speech through."""
    unsent_fraction: float
    """The same the other way round. If the microphone is the source, all of it reaches the reference."""
    gain_db: float
    """The microphone's level over the reference's, where they match."""
    score: float
    """The median over the windows."""
    lag_s: float
    """Where they match."""

    @property
    def is_dry(self) -> bool:
        return self.reverberation < _LEAST_REVERBERATION and self.score >= CLEAR_SCORE

    @property
    def is_exact_copy(self) -> bool:
        """Whether the sound went from one recording to the other by wire, through no loudspeaker or room."""
        return self.is_dry and self.ringing_db < RINGING_DB

    @property
    def is_reversed(self) -> bool:
        # If the peak is a reflection, the direct sound comes before it, but the reverberation still follows.
        rings_first = self.ringing_db < -max(RINGING_DB, 2 * self.ringing_error_db)
        return rings_first and self.reverberation < _LEAST_REVERBERATION

    @property
    def is_unlike_a_second_microphone(self) -> bool:
        """Two microphones side by side hear all the same sounds, and the room rings alike in both."""
        return self.ringing_db > 2 * RINGING_DB or self.unheard_fraction > _SURE_UNHEARD_FRACTION

    @property
    def is_from_a_loudspeaker(self) -> bool:
        """Either sign will do. If the peak lies late in a diffuse path, the ringing comes before it."""
        return self.ringing_db > RINGING_DB or self.unheard_fraction < _UNHEARD_FRACTION

    @property
    def mic_has_other_sound(self) -> bool:
        return self.unsent_fraction > _UNHEARD_FRACTION

    @property
    def is_one_part_of_a_mix(self) -> bool:
        """Whether the microphone holds the reference unfiltered, and other sound too."""
        return abs(self.ringing_db) < RINGING_DB and self.mic_has_other_sound

    @property
    def is_surely_reversed(self) -> bool:
        return (
            self.is_reversed
            and self.ringing_db < -_SURE_RINGING_DB
            and self.unsent_fraction < _UNHEARD_FRACTION
        )


class SentBack(NamedTuple):
    """A lag at which the reference holds the microphone's own sound."""

    lag: float
    may_be_swapped: bool


def find_sent_back(
    mic: Whitened, reference: Whitened, chain: list[Run], known: list[SentBack]
) -> list[SentBack]:
    """The lags in the chain at which the microphone is the source, the best supported first."""
    # Each run's lag would hold from the end of the run before it to the start of the next.
    starts = [0, *(run.last.start + WINDOW for run in chain[:-1])]
    ends = [*(run.anchors[0].start for run in chain[1:]), len(mic)]
    # Runs at nearly the same lag are judged together.
    groups: dict[int, list[int]] = {}
    lags = [run.lag for run in chain]
    for index in sorted(range(len(chain)), key=lambda index: lags[index]):
        leader = next(reversed(groups), index)
        groups.setdefault(leader if lags[index] - lags[leader] < 2 * SAME_LAG else index, []).append(index)
    runs = [(Run.joined(chain[index] for index in members), members) for members in groups.values()]

    found: list[SentBack] = []
    for rank, (run, members) in enumerate(sorted(runs, key=lambda item: -item[0].support)):
        if rank and not found and len(run.anchors) < _FEWEST_WINDOWS:
            continue
        cues = _measure_cues(mic, reference, run, (starts[min(members)], ends[max(members)]))
        # Far from a known copy, a lag that does not ring as an echo does is a repeat of the same sound.
        is_distant = known and not any(0 < run.lag - other.lag < LONGEST_ROUND_TRIP for other in known)
        if cues.ringing_db < RINGING_DB if is_distant else _is_sent_back(run, cues):
            found.append(SentBack(run.lag, _may_be_swapped(run.lag, cues)))
    return found


def cues_of(mic: Whitened, reference: Whitened, chain: list[Run]) -> DirectionCues:
    """Those of the chain's best supported run."""
    run = max(chain, key=lambda run: run.support)
    return _measure_cues(mic, reference, run, (run.anchors[0].start, run.last.start))


def _may_be_swapped(lag: float, cues: DirectionCues) -> bool:
    """A telephone's filters ring a little too, but a call takes longer than most echoes and has a far end."""
    is_call = lag < -SHORTEST_CALL_S * RATE and cues.unheard_fraction > _SURE_UNHEARD_FRACTION
    return cues.is_surely_reversed or (cues.is_reversed and not is_call)


def _is_sent_back(run: Run, cues: DirectionCues) -> bool:
    is_bare_copy = cues.is_exact_copy and cues.gain_db > _LOUDEST_DRY_ECHO_DB
    if -LONGEST_ROUND_TRIP < run.lag < -SAME_LAG / 4:
        return cues.is_reversed or is_bare_copy or (cues.is_dry and cues.unheard_fraction > _UNHEARD_FRACTION)
    # A lag that is no round trip also needs recorders that started apart, and so takes more evidence.
    return cues.is_surely_reversed or (is_bare_copy and cues.unheard_fraction > _SURE_UNHEARD_FRACTION)


def ringing_db(mic: Whitened, reference: Whitened, anchors: list[Anchor], reach: int) -> np.ndarray:
    """For each window, the correlation's energy after its peak over that before it."""
    return _ringing_db(_path_energies(mic, reference, anchors, reach))


def _ringing_db(energies: np.ndarray) -> np.ndarray:
    peak = energies.shape[1] // 2
    return 10 * np.log10(
        energies[:, peak + _DIRECT :].sum(axis=1) / energies[:, : peak + 1 - _DIRECT].sum(axis=1)
    )


def _path_energies(mic: Whitened, reference: Whitened, anchors: list[Anchor], reach: int) -> np.ndarray:
    """A row for each window, with its peak in the middle."""
    paths = [
        correlation_at(mic.read(start, WINDOW), start, reference, round(lag) - reach, round(lag) + reach)
        for start, lag, _ in anchors
    ]
    return np.square(paths, dtype=np.float64) + 1e-6


def _measure_cues(mic: Whitened, reference: Whitened, run: Run, span: tuple[int, int]) -> DirectionCues:
    """`span` is the stretch of the microphone in which the run's lag would hold."""
    anchors = run.anchors[:: -(-len(run.anchors) // _MOST_WINDOWS)]
    energies, matches, gains = _path_energies(mic, reference, anchors, _ROOM), [], []
    for start, lag, _ in anchors:
        matches.append(hop_products(mic.read(start, WINDOW), start, reference, round(lag)))
        played = reference.powers(start - round(lag), WINDOW)
        gains.append((mic.powers(start, WINDOW) + 1e-20) / (played + 1e-20))
    after, before, ringings_db = energies[:, _ROOM:], energies[:, _ROOM::-1], _ringing_db(energies)
    # Medians, because a window in which the sound starts or stops is lopsided.
    typical_db = float(np.median(ringings_db))
    spread_db = 1.48 * np.median(np.abs(ringings_db - typical_db))  # A robust standard deviation.
    peak = after[:, :_FILTER].sum() + before[:, 1:_FILTER].sum()
    gain = float(np.median(np.array(gains)[np.array(matches) >= np.quantile(matches, 0.85)]))

    start = max(min(span[0], run.anchors[0].start), run.anchors[0].start - _LONGEST_SPAN // 2)
    count = min(max(span[1], run.last.start + WINDOW) - start, _LONGEST_SPAN)
    heard, played = mic.powers(start, count), reference.powers(start - round(run.lag), count)
    return DirectionCues(
        ringing_db=typical_db,
        # Windows overlap by half, and a few of them can agree by chance.
        ringing_error_db=float(max(spread_db, 0.3) / np.sqrt(len(ringings_db) / 2)),
        reverberation=float((after[:, _FILTER:].sum() - before[:, _FILTER:].sum()) / peak),
        unheard_fraction=_missing_fraction(gain * played, heard),
        unsent_fraction=_missing_fraction(heard, gain * played),
        gain_db=float(10 * np.log10(gain)),
        score=run.usual_score,
        lag_s=run.lag / RATE,
    )


def _missing_fraction(source: np.ndarray, copy: np.ndarray) -> float:
    """Of the source's loud hops, those where the copy's power is far below, even a hop to either side."""
    loud = source > _MISSING_POWER_RATIO * np.quantile(source, 0.95)
    copy = sliding_window_view(np.pad(copy, 1), 3).max(axis=1)
    return np.count_nonzero(loud & (copy < _MISSING_POWER_RATIO * source)) / max(int(loud.sum()), 1)
