"""The demo's call, scene by scene: the bundled voices on a laptop in a simulated room."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from echocanceller.simulation.arrays import array_response, heard_by_each, line
from echocanceller.simulation.rooms import convolve, room_response
from echocanceller.simulation.speech import load_sentences

SAMPLE_RATE = 16000
NOISE_DBFS = -68  # A quiet room.
MOVE_S = 0.4  # How long it takes to move the laptop.
PAUSE_S = 0.3  # The near talker begins this late, and the far one ends a scene with it.
LAPTOP_SPACING_M = 0.06  # Between two microphones in a lid.
OVERDRIVE_GAIN = 6.0  # Its loudspeaker saturates from about the reciprocal of this.
FAN_DBFS = -38  # Loud enough to hear what the second microphone takes off it.


@dataclass(frozen=True)
class Scene:
    caption: str
    far: tuple[int, ...] = ()
    """Which sentences of recordings/far.txt are spoken, counted from 0."""
    near: tuple[int, ...] = ()
    moved: bool = False


DEMO = (
    Scene("The far end talks, and the filter learns the room.", far=(0, 2)),
    Scene("Both talk. The echo goes, and the near voice stays.", far=(3, 4), near=(0, 1)),
    Scene("The near end talks alone, and passes through.", near=(3,)),
    Scene("The laptop is moved. The echo changes, and the filter learns it again.", far=(5, 7), moved=True),
)
NOISY_DESK = (
    Scene("A laptop with two microphones plays loud, beside a fan.", far=(0, 2)),
    Scene("Both talk. The beam turns away from the loudspeaker and the fan.", far=(3, 4), near=(0, 1)),
    Scene("The near end talks alone, and the beam goes on lowering the fan.", near=(3,)),
)
SAMPLE_PAIR = (Scene("Far end", far=(7, 8)), Scene("Both", far=(9,), near=(0,)))


@dataclass(frozen=True)
class Story:
    mic: np.ndarray
    reference: np.ndarray
    near: np.ndarray
    """The near voice as the microphone hears it: what a perfect canceller would leave."""
    starts_s: tuple[float, ...]
    scenes: tuple[Scene, ...]

    def caption_at(self, time_s: float) -> str:
        return self.scenes[int(np.searchsorted(self.starts_s, time_s, "right")) - 1].caption


def _speak(scenes: tuple[Scene, ...]) -> tuple[np.ndarray, np.ndarray, tuple[float, ...]]:
    """The far voice, the near voice, and when each scene starts."""
    far_sentences = load_sentences("far", SAMPLE_RATE, 1 + max(n for scene in scenes for n in scene.far))
    near_sentences = load_sentences("near", SAMPLE_RATE, 1 + max(n for scene in scenes for n in scene.near))
    pause = np.zeros(round(PAUSE_S * SAMPLE_RATE), np.float32)
    parts, starts_s = [], [0.0]
    for scene in scenes:
        far = np.concatenate([*(far_sentences[n] for n in scene.far), pause])
        near = np.concatenate([pause, *(near_sentences[n] for n in scene.near)])
        length = max(len(far), len(near))
        parts.append([np.pad(voice, (0, length - len(voice))) for voice in (far, near)])
        starts_s.append(starts_s[-1] + length / SAMPLE_RATE)
    reference, near = np.concatenate(parts, axis=1)
    return reference, near, tuple(starts_s[:-1])


def tell(scenes: tuple[Scene, ...] = DEMO, room: Callable[..., np.ndarray] = room_response) -> Story:
    reference, near, starts_s = _speak(scenes)
    time_s = np.arange(len(reference)) / SAMPLE_RATE
    echo = convolve(reference, room(SAMPLE_RATE, seed=1, delay_ms=60, gain_db=-2))
    for index, (scene, start_s) in enumerate(zip(scenes, starts_s, strict=False)):
        if scene.moved:
            elsewhere = convolve(reference, room(SAMPLE_RATE, 10 + index, delay_ms=61, gain_db=-1))
            echo += np.clip((time_s - start_s) / MOVE_S, 0, 1) * (elsewhere - echo)
    near = convolve(near, room_response(SAMPLE_RATE, 2, delay_ms=2, gain_db=-2, direct_to_reverberant_db=12))
    noise = np.random.default_rng(0).normal(0, 10 ** (NOISE_DBFS / 20), len(reference))
    return Story((echo + near + noise).astype(np.float32), reference, near, starts_s, scenes)


def tell_with_two_microphones() -> Story:
    """What one microphone cannot remove: a fan, and the distortion of a small loudspeaker that plays loud."""
    reference, near, starts_s = _speak(NOISY_DESK)
    lid, random = line(LAPTOP_SPACING_M), np.random.default_rng(0)
    cone = np.tanh(OVERDRIVE_GAIN * reference) / OVERDRIVE_GAIN
    loudspeaker = array_response(
        SAMPLE_RATE, lid, -60, 1, delay_ms=60, gain_db=4, direct_to_reverberant_db=16
    )
    voice = heard_by_each(
        near, array_response(SAMPLE_RATE, lid, 10, 2, gain_db=-6, direct_to_reverberant_db=12)
    )
    # A short moving average takes the hiss out of the fan.
    whirr = np.convolve(random.normal(0, 10 ** (FAN_DBFS / 20), len(near)), np.hanning(5)[1:-1], "same")
    fan = heard_by_each(whirr, array_response(SAMPLE_RATE, lid, -70, 3, direct_to_reverberant_db=12))
    mic = (
        heard_by_each(cone, loudspeaker)
        + voice
        + fan
        + random.normal(0, 10 ** (NOISE_DBFS / 20), voice.shape)
    )
    return Story(mic.astype(np.float32), reference, voice[:, 0], starts_s, NOISY_DESK)
