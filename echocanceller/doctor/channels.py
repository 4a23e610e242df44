"""Says which of a microphone's channels the canceller will use, from what each heard of the sweeps."""

import math
from collections.abc import Sequence

import numpy as np

from echocanceller.doctor.advice import Finding
from echocanceller.doctor.analysis import Measurement
from echocanceller.engine.array.selection import FAINT_DB, NOISY_DB
from echocanceller.engine.stats import ChannelUse, describe_channels

_ADVICE = (
    "The canceller leaves such a channel out by itself, but removes more with two that work. Check that "
    "nothing covers it, and its cable and gain. --mic-channel chooses the channels."
)


def channel_uses(mic: np.ndarray, measured: Sequence[Measurement]) -> list[ChannelUse]:
    """`mic` has a column for each measurement. If none heard the sweeps, only zeros and copies show."""
    echoes_db = np.array([-math.inf if each.echo_db is None else each.echo_db for each in measured])
    noises_db = np.array([-120 if each.noise_dbfs is None else each.noise_dbfs for each in measured])
    clearest, uses = int(np.argmax(echoes_db - noises_db)), []
    for index, (echo_db, noise_db) in enumerate(zip(echoes_db, noises_db, strict=True)):
        is_clear = echo_db - noise_db >= echoes_db[clearest] - noises_db[clearest] - NOISY_DB
        if measured[index].peak_dbfs is None:
            uses.append(ChannelUse.DEAD)
        elif any(np.array_equal(mic[:, index], earlier) for earlier in mic.T[:index]):
            uses.append(ChannelUse.COPY)
        elif is_clear and echo_db >= echoes_db[clearest] - FAINT_DB:
            uses.append(ChannelUse.IN_USE)
        elif noise_db > noises_db[clearest] + NOISY_DB / 2:
            uses.append(ChannelUse.NOISY)
        else:
            uses.append(ChannelUse.DEAD if echo_db == -math.inf else ChannelUse.FAINT)
    return uses


def lead_channel(uses: Sequence[ChannelUse]) -> int:
    return uses.index(ChannelUse.IN_USE) if ChannelUse.IN_USE in uses else 0


def channels_finding(uses: Sequence[ChannelUse], numbers: Sequence[int]) -> Finding:
    """A copy is no fault: many devices give one capsule twice."""
    is_ok = all(use in (ChannelUse.IN_USE, ChannelUse.COPY) for use in uses)
    return Finding("Channels", describe_channels(uses, numbers), is_ok, "" if is_ok else _ADVICE)
