"""What several microphones gain over the first alone, in points of STOI, on simulated arrays.

pip install pystoi
python benchmarks/arrays.py [CONFIG]
"""

import sys

import numpy as np
from pystoi import stoi
from signals import noise

from echocanceller.offline.arrays import cancel_as_given
from echocanceller.simulation.arrays import array_response, heard_by_each, line, ring
from echocanceller.simulation.speech import load_speech

RATE, SECONDS, TALKS_FROM_S, ROOMS = 16000, 20, 5, 3
ARRAYS = {"2, 2 cm apart": line(0.02), "2, 7 cm apart": line(0.07), "4, in a ring of 7 cm": ring(0.07)}
# In dB: the echo over the voice, the noise over the voice, and the direct noise over its reverberation.
SCENES = {"loud echo": (15, -30, 0), "echo and a fan": (5, -3, 6), "echo and diffuse noise": (5, -3, -60)}


def gain_points(positions: np.ndarray, scene: tuple[int, int, int], seed: int, config: str) -> float:
    def heard(sound: np.ndarray, azimuth: float, over_voice_db: float, **room: float) -> np.ndarray:
        mics = heard_by_each(
            sound, array_response(RATE, positions, azimuth, int(random.integers(999)), **room)
        )
        return mics * 10 ** ((over_voice_db - 36) / 20) / mics[talk, 0].std()

    random, talk = np.random.default_rng(seed), slice(TALKS_FROM_S * RATE, None)
    far, near = load_speech("far", RATE, SECONDS), load_speech("near", RATE, SECONDS).copy()
    near[: talk.start] = 0
    voice, (echo_db, noise_db, noise_direct_db) = heard(near, random.uniform(-30, 30), 0), scene
    mics = voice + heard(np.tanh(10 * far), -70, echo_db, delay_ms=40, direct_to_reverberant_db=14)
    mics += heard(noise(len(far), 0, seed), 80, noise_db, direct_to_reverberant_db=noise_direct_db)
    mics += noise(mics.size, -72, seed + 1).reshape(mics.shape)
    one, all_ = (
        stoi(voice[talk, 0], cancel_as_given(x, far, RATE, config)[talk], RATE) for x in (mics[:, 0], mics)
    )
    return float(100 * (all_ - one))


if __name__ == "__main__":
    chosen = sys.argv[1] if len(sys.argv) > 1 else "voice-agent"
    print(f"{'Microphones':22}" + "".join(f"{name:>24}" for name in SCENES))
    for name, array in ARRAYS.items():
        gains = (
            [gain_points(array, scene, seed, chosen) for seed in range(ROOMS)] for scene in SCENES.values()
        )
        print(f"{name:22}" + "".join(f"{np.mean(points):+24.1f}" for points in gains), flush=True)
