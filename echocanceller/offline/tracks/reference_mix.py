"""Folds a reference of more than two channels down to left and right."""

from collections.abc import Sequence

import numpy as np

from echocanceller.files.speakers import Speakers, usual_speakers

_HALF_POWER = 0.5**0.5


def reference_mix(picked: Sequence[int], channels: int, speakers: Speakers) -> tuple[np.ndarray, str | None]:
    """The weights of the file's channels in each of the reference's, and a note if they are mixed."""
    mix = np.zeros((channels, min(len(picked), 2)), np.float32)
    if len(picked) <= 2:
        mix[picked, range(len(picked))] = 1
        return mix, None
    names = [speakers[channel] for channel in picked] if speakers else list(usual_speakers(len(picked)))
    if not {"FL", "FR"} <= set(names):
        names = list(usual_speakers(len(picked)))
    if names:
        mix[list(picked)] = [_left_and_right(name) for name in names]
        how = f"taken as {' '.join(names)}, and folded down to stereo with left and right kept apart"
    else:
        mix[picked[0::2], 0] = mix[picked[1::2], 1] = 1
        how = "folded down to stereo, with left and right in turn"
    return mix / mix.sum(axis=0).max(), f"The reference's {len(picked)} channels are {how}"


def _left_and_right(speaker: str) -> tuple[float, float]:
    """As a stereo player folds them (ITU-R BS.775), which leaves the subwoofer's channel out."""
    if speaker.startswith("LFE"):
        return 0, 0
    level = 1 if speaker in ("FL", "FR", "FLC", "FRC") else _HALF_POWER
    side = speaker.removesuffix("C")[-1:]
    return (level, 0) if side == "L" else (0, level) if side == "R" else (level, level)
