"""What can be measured of a result from the true voice alone, and how calls add up to a figure."""

import numpy as np
from numpy.typing import NDArray
from pystoi import stoi
from scipy import ndimage

from training.scenes import Scene
from training.signals import RATE, Signal
from training.validation.product import BLOCK_S, Result, at_full_rate

Scores = dict[str, tuple[float, float]]
"""A call's sum and count for each figure that applies to it. The figure is all sums over all counts."""

_SPEAKING_RANGE_DB = 25
# A pause begins when a voice has died away and the talk state's hangover has run out.
_MARGIN_BLOCKS, _HANGOVER_BLOCKS = 4, 15
_PLAYING_DBFS, _LEAST_ECHO_LEFT_DB = -60, -60
_LEAST_SPEECH_S = 1.5
_RESAMPLINGS = 500


def _block_powers(x: Signal, rate: int) -> NDArray[np.float64]:
    return np.asarray(np.square(x, dtype=np.float64).reshape(-1, round(BLOCK_S * rate)).mean(axis=1))


def _speaking(scene: Scene) -> NDArray[np.bool_]:
    powers = _block_powers(scene.voice, scene.sample_rate)
    return np.asarray(powers > powers.max() * 10 ** (-_SPEAKING_RANGE_DB / 10))


def _turns(scene: Scene) -> NDArray[np.bool_]:
    return np.asarray(ndimage.binary_dilation(_speaking(scene), iterations=_MARGIN_BLOCKS))


def has_speech(scene: Scene) -> bool:
    """Whether there is enough to score."""
    return scene.sound == "speech" and bool(_speaking(scene).sum() * BLOCK_S >= _LEAST_SPEECH_S)


def during_turns(scene: Scene, sound: Signal) -> Signal:
    """Without the user's pauses, where any suppressor would beat the filter alone just by muting."""
    return sound[np.repeat(_turns(scene), round(BLOCK_S * RATE))]


def true_voice(scene: Scene) -> Signal:
    return during_turns(scene, at_full_rate(scene.voice, scene.sample_rate))


def measure(scene: Scene, result: Result) -> Scores:
    speaking, scores = _speaking(scene), {}
    pause = np.convolve(_turns(scene), np.ones(_HANGOVER_BLOCKS))[: len(speaking)] == 0
    if has_speech(scene):
        scores["STOI"] = float(stoi(true_voice(scene), during_turns(scene, result.out), RATE)), 1.0
        scores["missed talk %"] = 100.0 * np.sum(speaking & ~result.talking), float(speaking.sum())
    elif speaking.any() and scene.sound != "speech":
        voice = true_voice(scene)
        error = during_turns(scene, result.out) - voice
        scores["music kept dB"] = float(10 * np.log10(voice.var() / (error.var() + 1e-3 * voice.var()))), 1.0
    voiceless = pause | (scene.sound == "instrument")
    scores["false talk %"] = 100.0 * np.sum(voiceless & result.talking), float(voiceless.sum())

    far_alone = pause & (_block_powers(scene.reference, scene.sample_rate) > 10 ** (_PLAYING_DBFS / 10))
    heard = _block_powers(scene.mic, scene.sample_rate)[far_alone].sum()
    if heard:
        left = _block_powers(result.out, RATE)[far_alone].sum() / heard + 10 ** (_LEAST_ECHO_LEFT_DB / 10)
        scores["echo left dB"] = float(10 * np.log10(left) * far_alone.sum()), float(far_alone.sum())
    return scores


def _table(calls: list[Scores], name: str) -> NDArray[np.float64]:
    return np.array([scores.get(name, (0.0, 0.0)) for scores in calls]).T


def figure(calls: list[Scores], name: str) -> float | None:
    total, count = _table(calls, name).sum(axis=1)
    return float(total / count) if count else None


def standard_error(calls: list[Scores], others: list[Scores], name: str) -> float:
    """Of the difference between two systems' figures on the same calls, by the bootstrap."""
    drawn = np.random.default_rng(0).integers(len(calls), size=(_RESAMPLINGS, len(calls)))
    totals, counts = np.stack([_table(x, name)[:, drawn].sum(axis=2) for x in (calls, others)], axis=1)
    first, second = totals / np.maximum(counts, 1)
    return float(np.std(first - second))
