"""The echo that each filter removes by itself around a near voice as loud as the echo, under each control.

python benchmarks/double_talk.py                          # the bundled voices in simulated rooms
python benchmarks/double_talk.py --speech DIR --rooms DIR # your own talkers and impulse responses

The voice is known, so it is subtracted from the output. What a filter does to the voice counts as echo left.
"""

import argparse
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from signals import at_level, noise, ratio_db

from echocanceller import InputError, load_config
from echocanceller.files.reading import SoundReader
from echocanceller.offline.arrays import cancel_as_given
from echocanceller.simulation.rooms import convolve, room_response
from echocanceller.simulation.speech import load_speech

RATE = 16000
SECONDS = 26
CALLS = 6
VOICE_S = (10, 16)
MOVE_S = 20
WINDOWS_S = {
    "Far end alone": (6, 10),
    "Under a voice": VOICE_S,
    "Just after it": (16, 17),
    "After a move": (22, 26),
}
ROWS = [
    *((preset, "step") for preset in ("subband", "fast-hinf", "affine-projection", "nlms")),
    *(("nlms", control) for control in ("cross-correlation", "geigel", "off")),
]
REFERENCE_DBFS = -23
ECHO_DBFS = -35  # Geigel's detector needs an echo that is weaker than the reference.
NOISE_DBFS = -80


class KnownCall(NamedTuple):
    reference: np.ndarray
    echo: np.ndarray
    voice: np.ndarray


def read_folder(folder: Path) -> list[np.ndarray]:
    """The first channel of each sound file."""
    sounds = []
    for path in sorted(path for path in folder.glob("*") if path.suffix.lower() in (".wav", ".flac", ".ogg")):
        with SoundReader(path) as reader:
            sounds.append(np.concatenate([block[:, 0] for block in reader.blocks(RATE)]))
    if len(sounds) < 2:
        raise InputError(f"{folder} must hold at least two WAV, FLAC or Ogg files")
    return sounds


def span(from_s: int, to_s: int) -> slice:
    return slice(from_s * RATE, to_s * RATE)


def calls(talkers: list[np.ndarray], rooms: list[np.ndarray]) -> Iterator[KnownCall]:
    random = np.random.default_rng(0)
    for number in range(CALLS):
        # The two ends never share a recording.
        ends = np.array_split(random.permutation(len(talkers)), 2)
        speeches = (np.concatenate([talkers[i] for i in end]) for end in ends)
        far, near = (np.resize(np.roll(x, -random.integers(len(x))), SECONDS * RATE) for x in speeches)
        before, after = (rooms[i] for i in random.choice(len(rooms), 2, replace=False))
        echo = at_level(convolve(far, before), ECHO_DBFS)
        echo[MOVE_S * RATE :] = at_level(convolve(far, after), ECHO_DBFS)[MOVE_S * RATE :]
        voice = np.zeros_like(echo)
        voice[span(*VOICE_S)] = at_level(near[span(*VOICE_S)], ECHO_DBFS)
        yield KnownCall(at_level(far, REFERENCE_DBFS), echo + noise(len(echo), NOISE_DBFS, number), voice)


def removed_db(call: KnownCall, preset: str, control: str) -> list[float]:
    settings = {"double_talk.control": control, "suppressor.enabled": False, "high_pass.cutoff_hz": 0}
    out = cancel_as_given(call.echo + call.voice, call.reference, RATE, load_config(preset, settings))
    left = out - call.voice
    return [ratio_db(call.echo[span(*window)], left[span(*window)]) for window in WINDOWS_S.values()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--speech", type=Path, metavar="DIR", help="recordings of one talker each")
    parser.add_argument("--rooms", type=Path, metavar="DIR", help="impulse responses")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)  # A filter that diverges is meant to, here.
    talkers = [load_speech("far", RATE), load_speech("near", RATE)]
    rooms = [room_response(RATE, seed, rt60_s=0.3 + 0.05 * seed) for seed in range(CALLS)]
    try:
        talkers = read_folder(arguments.speech) if arguments.speech else talkers
        rooms = (
            [np.pad(x, (RATE // 25, 0)) for x in read_folder(arguments.rooms)] if arguments.rooms else rooms
        )
    except InputError as error:
        parser.error(str(error))
    known_calls = list(calls(talkers, rooms))
    print("| Preset | Control |", " | ".join(WINDOWS_S), "|\n" + "|---" * (len(WINDOWS_S) + 2) + "|")
    for preset, control in ROWS:
        means_db = np.mean([removed_db(call, preset, control) for call in known_calls], axis=0)
        shown = "Its own" if preset == "subband" else f"`{control}`"
        print(f"| `{preset}` | {shown} |", " | ".join(f"{db:.0f}" for db in means_db), "|")


if __name__ == "__main__":
    main()
