"""Finds out whether each track hears the other, as two microphones at one table do.

Each talker is much louder in their own track than in the other. So the windows are sorted by the ratio of the
two levels, and matched at both extremes. In an ordinary call only one extreme matches, or both match by the
same echo path.
"""

from typing import NamedTuple

import numpy as np

from echocanceller.engine.dsp.correlation import moving_mean
from echocanceller.engine.dsp.decibels import powers_db
from echocanceller.engine.slips.waveform import CELL
from echocanceller.engine.slips.whitening import HOP
from echocanceller.offline.search.direction import LONGEST_ROUND_TRIP, RINGING_DB, ringing_db
from echocanceller.offline.search.lags import cell_strengths, correlation_at, hop_products
from echocanceller.offline.search.recording import BLOCK, RATE, Signal, Whitened
from echocanceller.offline.search.tracking import WINDOW, Anchor, Run

# 1.5 s: long enough to match a diffuse path, and short enough to lie within one turn.
_LEVEL_WINDOW = 96 * HOP
# Levels are measured in at most this many windows, so that the cost does not grow with the recording.
_MOST_WINDOWS = 600
# Of each talker's windows, at most this many are correlated.
_MOST_MATCHED = 16
# A window counts if either track is within this of its own loudest.
_SPEECH_RANGE_DB = 20
# Under this loss from one track to the other and back, the levels do not show who is talking.
_LEAST_LOOP_LOSS_DB = 9
# The levels of a voice and of its bleed rise and fall together. Those of two voices do not.
_LEAST_LEVEL_CORRELATION = 0.45
# 35 cm of air, there and back.
_SHORTEST_ROUND_TRIP = 0.002 * RATE
# A diffuse path's strongest tap lies within this of its cell, and most of its energy within twice this.
_PATH_REACH = RATE // 12
# Bleed is taken to die away no faster than in a room with a reverberation time of 0.6 s.
_DECAY_DB_PER_HOP = 60 / 0.6 * HOP / RATE


class Crosstalk(NamedTuple):
    bleed: Run
    """Windows in which the microphone holds only the reference's talker."""
    round_trip_s: float
    own_voice: np.ndarray
    """For each hop of the microphone, whether it is too loud to be only the other's bleed."""
    other_voice: np.ndarray
    """Likewise for the reference, as it lines up with the microphone."""


def find_crosstalk(mic: Whitened, reference: Whitened, rough: Run) -> Crosstalk | None:
    """`rough` gives lags that are right to within a round trip."""
    starts = np.arange(0, len(mic) - _LEVEL_WINDOW, max(_LEVEL_WINDOW // 4, len(mic) // _MOST_WINDOWS))
    if len(starts) < 3:
        return None
    windows = [Anchor(int(start), rough.nearest(int(start)).lag, 0) for start in starts]
    levels_db = powers_db(np.array([_powers(mic, reference, window).mean(axis=1) for window in windows]))
    has_speech = np.any(levels_db > levels_db.max(axis=0) - _SPEECH_RANGE_DB, axis=1)
    ratios_db = np.where(has_speech, levels_db[:, 0] - levels_db[:, 1], np.nan)
    lowest_db, highest_db = np.nanquantile(ratios_db, [0.02, 0.98])
    if highest_db - lowest_db < _LEAST_LOOP_LOSS_DB:
        return None
    margin_db = (highest_db - lowest_db) / 4
    is_own, is_other = ratios_db > highest_db - margin_db, ratios_db < lowest_db + margin_db
    own = _matched(mic, reference, [windows[index] for index in np.flatnonzero(is_own)])
    bleed = own and _matched(mic, reference, [windows[index] for index in np.flatnonzero(is_other)])
    if not own or not bleed:
        return None
    round_trip = float(np.median([bleed.nearest(each.start).lag - each.lag for each in own.anchors]))
    # A second, louder loudspeaker also has a lag and a level of its own, but the room rings after it.
    is_echo = np.median(ringing_db(mic, reference, own.anchors, 2 * _PATH_REACH)) > RINGING_DB
    if round_trip < _SHORTEST_ROUND_TRIP or is_echo:
        return None
    balance_db = (np.median(ratios_db[is_own]) + np.median(ratios_db[is_other])) / 2
    return Crosstalk(bleed, round_trip / RATE, *_who_speaks(mic, reference, bleed, balance_db))


def _powers(mic: Whitened, reference: Whitened, window: Anchor) -> np.ndarray:
    """A row for each track, with a column for each hop."""
    start, lag = window.start, round(window.lag)
    return np.array([mic.powers(start, _LEVEL_WINDOW), reference.powers(start - lag, _LEVEL_WINDOW)])


def _matched(mic: Whitened, reference: Whitened, windows: list[Anchor]) -> Run | None:
    """The windows at their own lags, if in over a third of them both tracks hold one and the same sound."""
    tried, found = windows[:: len(windows) // _MOST_MATCHED + 1], []
    for start, rough_lag, _ in tried:
        heard, lowest = mic.read(start, _LEVEL_WINDOW), round(rough_lag) - LONGEST_ROUND_TRIP
        strengths = cell_strengths(heard, start, reference, lowest, lowest + 2 * LONGEST_ROUND_TRIP).max(
            axis=0
        )
        lowest += int(strengths.argmax()) * CELL - _PATH_REACH
        path = correlation_at(heard, start, reference, lowest, lowest + 2 * _PATH_REACH)
        window = Anchor(start, lowest + int(np.abs(path).argmax()), float(strengths.max()))
        if window.score >= 1 and _level_correlation(mic, reference, window) > _LEAST_LEVEL_CORRELATION:
            found.append(window)
    return Run(found) if 3 * len(found) > len(tried) else None


def _level_correlation(mic: Whitened, reference: Whitened, window: Anchor) -> float:
    heard, played = (row - row.mean() for row in _powers(mic, reference, window).astype(float) ** 0.25)
    return float(heard @ played / (np.linalg.norm(heard) * np.linalg.norm(played) + 1e-30))


def _who_speaks(mic: Whitened, reference: Whitened, bleed: Run, balance_db: float) -> np.ndarray:
    """A row of flags for each talker, with a column for each hop.

    `balance_db` is the microphone's level over the reference's, midway between the two talkers' values.
    """
    blocks, hops = [], BLOCK // HOP
    for start in range(0, len(mic), BLOCK):
        # The blocks before and after are read too, for the sound that reaches into this one.
        heard_db = powers_db(mic.powers(start - BLOCK, 3 * BLOCK))
        lag = round(bleed.nearest(start).lag)
        played_db = powers_db(reference.powers(start - BLOCK - lag, 3 * BLOCK)) + balance_db
        own = heard_db > _with_reverberation(played_db)
        other = played_db > _with_reverberation(np.where(own, heard_db, -np.inf))
        blocks.append(np.array([own, other])[:, hops : 2 * hops])
    return np.concatenate(blocks, axis=1)


def _with_reverberation(levels_db: np.ndarray) -> np.ndarray:
    """Holds each peak with a room's decay. It begins two hops early, to allow for an error in the lag."""
    decay_db = _DECAY_DB_PER_HOP * np.arange(len(levels_db))
    return np.roll(np.maximum.accumulate(levels_db + decay_db) - decay_db, -2)


def is_bleed(run: Run, mic: Signal, reference: Signal, crosstalk: Crosstalk) -> bool:
    """Whether more of the run's match comes from the reference's talker than from the microphone's."""
    lead = 0.0
    for start, lag, _ in run.anchors[:: len(run.anchors) // _MOST_MATCHED + 1]:
        products = hop_products(mic.read(start, WINDOW), start, reference, round(lag))
        hops = start // HOP + np.arange(len(products))
        own, other = (flags.take(hops, mode="clip") for flags in (crosstalk.own_voice, crosstalk.other_voice))
        lead += products[~own & other].sum() - products[own].sum()
    return lead > 0


class BleedOnly:
    """The microphone, muted during its own talker's turns. The ends of turns may still get through."""

    def __init__(self, mic: Whitened, crosstalk: Crosstalk) -> None:
        self._mic = mic
        # A turn is where the own voice fills a quarter of the second around.
        self._is_turn = moving_mean(crosstalk.own_voice.astype(np.float32), RATE // HOP) > 0.25

    def __len__(self) -> int:
        return len(self._mic)

    def read(self, start: int, count: int) -> np.ndarray:
        is_turn = self._is_turn.take(np.arange(start, start + count) // HOP, mode="clip")
        return self._mic.read(start, count) * ~is_turn
