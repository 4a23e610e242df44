"""Runs the two searches for the echo's delay, and says when they are convincing."""

from typing import NamedTuple

from echocanceller.engine.delay import delay_search, envelope_search
from echocanceller.engine.delay.delay_search import DelaySearch
from echocanceller.engine.delay.envelope_search import EnvelopeSearch
from echocanceller.engine.dsp import envelopes
from echocanceller.engine.dsp.envelopes import Envelopes
from echocanceller.engine.dsp.far_end import SILENT_POWER
from echocanceller.engine.dsp.filter_bank import total_power
from echocanceller.engine.dsp.framing import CORE_BINS, HOPS_PER_WINDOW, SEARCH_STEP_FRAMES, Framing
from echocanceller.jit.kernel import Scalars, Spectrum, clear, kernel, scalars

# Unrelated speech seldom scores above 30 in `delay_search`.
_PEAK_THRESHOLD = 45.0
# It seldom scores above 5 in `envelope_search`.
_ENVELOPE_THRESHOLD = 6.5
# How long a correlation peak must stay in place to count as an echo.
STEADY_PEAK_S = 0.04
# How far it may stray meanwhile.
SAME_PEAK_S = 0.001
# A frame of reference with fewer strong bins than this holds only tones.
_TONAL_BINS = 16
# Tones count after this many such frames (180 ms), and end after half as many of other sound.
_TONAL_FRAMES = 12
# Frames this far under the reference's peak (30 dB) are pauses, and count as neither.
_PAUSE_RATIO = 1e-3


class Evidence(NamedTuple):
    search: DelaySearch
    envelopes: Envelopes
    envelope_search: EnvelopeSearch
    now: Scalars


def create(framing: Framing, max_ms: float) -> Evidence:
    search = delay_search.create(framing, max_ms)
    return Evidence(
        search,
        envelopes.create(len(search.chance)),
        envelope_search.create(len(search.chance)),
        scalars(
            has_searched=False,
            # The correlation's peak, in samples, and for how long it has been convincing there.
            peak_delay=0.0,
            peak_held_s=0.0,
            envelopes_match=False,
            # Whether only tones have been played of late, which fit at many lags.
            only_tones=False,
            tonal_frames=0,
            # The delay that the aligner's slower search has found, and for how many more frames it counts.
            reported_delay=0.0,
            reported_frames=0,
        ),
    )


def report_delay(evidence: Evidence, delay: int) -> None:
    evidence.now["reported_delay"], evidence.now["reported_frames"] = delay, 2


@kernel
def restart(evidence: Evidence) -> None:
    """Forget what has been correlated so far."""
    search, by_envelopes = evidence.search, evidence.envelope_search
    clear(search.correlation)
    for lags in (search.chance, by_envelopes.correlation, by_envelopes.chance):
        clear(lags)
    search.now[0].score = by_envelopes.now[0].score = evidence.now[0].peak_held_s = 0.0
    evidence.now[0].envelopes_match = False


@kernel
def shows_echo(evidence: Evidence) -> bool:
    now = evidence.now[0]
    return now.peak_held_s >= STEADY_PEAK_S or now.envelopes_match or now.reported_frames > 0


@kernel
def _detect_tones(evidence: Evidence, undelayed: Spectrum, peak_power: float) -> None:
    now = evidence.now[0]
    if total_power(undelayed, CORE_BINS) > _PAUSE_RATIO * peak_power + SILENT_POWER:
        is_tonal = delay_search.strong_bins(undelayed) < _TONAL_BINS
        now.tonal_frames = min(max(now.tonal_frames + (1 if is_tonal else -2), 0), _TONAL_FRAMES)
        now.only_tones = now.tonal_frames == _TONAL_FRAMES or (now.only_tones and now.tonal_frames > 0)


@kernel
def update(
    evidence: Evidence, frame: int, framing: Framing, mic: Spectrum, undelayed: Spectrum, peak_power: float
) -> None:
    now, search = evidence.now[0], evidence.search.now[0]
    # Skip the first frames: the stream's start is a step in both signals, which correlates at no delay.
    now.has_searched = frame % SEARCH_STEP_FRAMES == 0 and frame > HOPS_PER_WINDOW
    if now.has_searched:
        delay_search.update(evidence.search, framing, mic, undelayed)
        _detect_tones(evidence, undelayed, peak_power)
        envelopes.update(evidence.envelopes, mic, undelayed)
        envelope_search.update(evidence.envelope_search, framing, evidence.envelopes)

    if search.score < _PEAK_THRESHOLD:
        now.peak_held_s = 0
    elif abs(search.delay - now.peak_delay) < SAME_PEAK_S * framing.sample_rate:
        now.peak_held_s += framing.hop_s
    else:
        now.peak_held_s = framing.hop_s
    now.peak_delay = search.delay
    now.envelopes_match = evidence.envelope_search.now[0].score > _ENVELOPE_THRESHOLD
    now.reported_frames = max(now.reported_frames - 1, 0)
