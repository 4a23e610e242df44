"""Settings that are allowed, but will not do what their user hopes."""

import math

from echocanceller.config.settings import Config

# The time-domain filters run at this rate at most. On speech, fast H∞ needs γ² of five times its taps.
_HIGHEST_FILTER_RATE = 16000
_LEAST_MEMORY_PER_TAP = 5


def cautions(config: Config, sample_rate: int = _HIGHEST_FILTER_RATE) -> list[str]:
    settings = config.filter
    taps = settings.tail_ms / 1000 * min(sample_rate, _HIGHEST_FILTER_RATE)
    gamma, least = settings.fast_hinf.gamma, int(math.sqrt(_LEAST_MEMORY_PER_TAP * taps))
    if settings.algorithm != "fast-hinf" or gamma is None or gamma >= least:
        return []
    return [
        f"filter.fast_hinf.gamma is {gamma:g}, but with a tail of {settings.tail_ms:g} ms the filter needs "
        f"{least} or more to be stable on speech. It will keep restarting, and at the paper's 2 removes "
        "nothing. Leave it empty for a value that suits."
    ]
