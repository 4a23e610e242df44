"""Runs the two searches for the echo's delay, and says when they are convincing."""

from typing import NamedTuple

from echocanceller.engine.delay import delay_search, envelope_search
from echocanceller.engine.delay.delay_search import DelaySearch
from echocanceller.engine.delay.envelope_search import EnvelopeSearch
from echocanceller.engine.dsp import envelopes
from echocanceller.engine.dsp.envelopes import Envelopes
from echocanceller.engine.dsp.framing import HOPS_PER_WINDOW, SEARCH_STEP_FRAMES, Framing
from echocanceller.jit.kernel import Scalars, Spectrum, kernel, scalars

# Unrelated speech seldom scores above 30 in `delay_search`.
_PEAK_THRESHOLD = 45.0
# It seldom scores above 5 in `envelope_search`.
_ENVELOPE_THRESHOLD = 6.5
# How long a correlation peak must stay in place to count as an echo.
STEADY_PEAK_S = 0.04
# How far it may stray meanwhile.
SAME_PEAK_S = 0.001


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
            # The delay that the aligner's slower search has found, and for how many more frames it counts.
            reported_delay=0.0,
            reported_frames=0,
        ),
    )


def report_delay(evidence: Evidence, delay: int) -> None:
    evidence.now["reported_delay"], evidence.now["reported_frames"] = delay, 2


@kernel
def shows_echo(evidence: Evidence) -> bool:
    now = evidence.now[0]
    return now.peak_held_s >= STEADY_PEAK_S or now.envelopes_match or now.reported_frames > 0


@kernel
def update(evidence: Evidence, frame: int, framing: Framing, mic: Spectrum, undelayed: Spectrum) -> None:
    now, search = evidence.now[0], evidence.search.now[0]
    # Skip the first frames: the stream's start is a step in both signals, which correlates at no delay.
    now.has_searched = frame % SEARCH_STEP_FRAMES == 0 and frame > HOPS_PER_WINDOW
    if now.has_searched:
        delay_search.update(evidence.search, framing, mic, undelayed)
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
