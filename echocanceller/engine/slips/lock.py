"""What the engine's delay estimator has achieved, as slip recovery needs to know it."""

import math
from typing import NamedTuple

from echocanceller.engine.state import State

# An error this far under the microphone (2 dB) is a filter that works, however poor the device.
_WORKING_SHARE = 0.6
# The engine lets go of an echo that its own searches cannot see, so the search has to renew it before then.
_UNHEARD_S = 2.5
_SHORTEST_DELAY_S = 0.002
# How far from a fixed delay the filter's first taps and its tail still reach.
_BEFORE_FIXED_S, _AFTER_FIXED_S = 0.012, 0.03


class Lock(NamedTuple):
    """Delays are in samples."""

    holds_echo: bool = False
    recent_error_share: float = 1
    """The main filter's error over the microphone, in the last 90 ms. 1 while nothing plays."""
    far_silent_s: float = math.inf
    delay: float | None = None
    """Of the echo path that has been saved."""
    fixed_delay: int | None = None
    delays: range = range(0)
    """Those that the engine finds by itself."""
    longest_delay: int = 0
    longest_delay_ms: float = 0


def read_lock(state: State) -> Lock:
    seen, placed, rate = state.evidence.now[0], state.placement.now[0], state.framing.sample_rate
    longest_s, searches = state.evidence.search_range_s, state.placement.searches
    longest, fixed = round(longest_s * rate), round(state.placement.fixed_delay)
    delays = range(round(_SHORTEST_DELAY_S * rate), longest)
    if not searches:
        delays = range(fixed - round(_BEFORE_FIXED_S * rate), fixed + round(_AFTER_FIXED_S * rate))
    # In double talk the error is large, but the correlation's peak stays.
    has_peak = seen["peak_held_s"] > 0 and int(seen["peak_delay"]) in delays
    mic_power, error_power = state.evidence.recent_powers.sum(axis=0).tolist()
    works = seen["error_power"] < _WORKING_SHARE * seen["mic_power"]
    return Lock(
        bool(has_peak or (works and seen["found"] and seen["unheard_s"] < _UNHEARD_S)),
        error_power / mic_power if mic_power and not seen["far_silent_s"] else 1,
        float(seen["far_silent_s"]),
        float(state.far.now[0]["delay"] + placed["lead"]) if placed["has_saved"] else None,
        None if searches else fixed,
        delays,
        max(longest, delays.stop),
        1000 * longest_s,
    )
