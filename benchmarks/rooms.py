"""Echo removed and voice kept in measured rooms, which ring far longer than simulated ones.

pip install livekit pystoi
python benchmarks/rooms.py ROOMS SPEECH [CANCELLER ...]

ROOMS holds impulse responses; those with `speaker` in their name are of loudspeakers, and are left out.
SPEECH holds recordings of one talker each. In each room the far end talks for 20 s. Then either the echo
path changes to the next room's, or a voice joins in, 10 dB under the echo.
"""

import argparse
from pathlib import Path

import cancellers
import numpy as np
from pystoi import stoi
from signals import at_level, noise, ratio_db, read_mono, sound_files

from echocanceller.simulation.rooms import convolve

RATE = 16000
CALL_S = 28
CHANGE_S = 20
DELAY_SAMPLES = RATE // 25  # The buffers of a sound card.
REFERENCE_DBFS = -23
ECHO_DBFS = -26
VOICE_DBFS = -36
NOISE_DBFS = -75
WINDOWS_S = {"Seconds 2 to 5, dB": (2, 5), "Seconds 10 to 20, dB": (10, 20), "After a move, dB": (22, 26)}


def figures(name: str, far: np.ndarray, near: np.ndarray, echoes: list[np.ndarray]) -> list[float]:
    change = CHANGE_S * RATE
    moved = np.concatenate([echoes[0][:change], echoes[1][change:]])
    out = cancellers.clean(name, RATE, moved, far)
    windows = (slice(from_s * RATE, to_s * RATE) for from_s, to_s in WINDOWS_S.values())
    removed_db = [ratio_db(moved[window], out[window]) for window in windows]
    voice = at_level(near[change:], VOICE_DBFS)
    out = cancellers.clean(name, RATE, echoes[0] + np.pad(voice, (change, 0)), far)
    return [*removed_db, stoi(voice, out[change:], RATE)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("rooms", type=Path)
    parser.add_argument("speech", type=Path)
    cancellers.add_argument(parser, "untouched aec3 filter default")
    args = parser.parse_args()
    files = [file for file in sound_files(args.rooms) if "speaker" not in file.name]
    rooms = [np.pad(read_mono(file, RATE), (DELAY_SAMPLES, 0)) for file in files]
    talkers = [at_level(read_mono(file, RATE), REFERENCE_DBFS) for file in sound_files(args.speech)]
    if len(rooms) < 2 or len(talkers) < 2:
        parser.error("each folder must hold at least two WAV, FLAC or Ogg files")

    random, rows = np.random.default_rng(0), {name: [] for name in args.cancellers}
    for number, pair in enumerate(zip(rooms, rooms[1:] + rooms[:1], strict=True)):
        ends = np.array_split(random.permutation(len(talkers)), 2)  # The two ends share no talker.
        far, near = (np.resize(np.concatenate([talkers[i] for i in end]), CALL_S * RATE) for end in ends)
        hiss = noise(len(far), NOISE_DBFS, number)
        echoes = [at_level(convolve(far, room), ECHO_DBFS) + hiss for room in pair]
        for name, row in rows.items():
            row.append(figures(name, far, near, echoes))
    print(f"| Mean of {len(rooms)} rooms |", " | ".join(WINDOWS_S), "| The voice, STOI |")
    print("|---" * (len(WINDOWS_S) + 2) + "|")
    for name, row in rows.items():
        *removed_db, intelligibility = np.mean(row, axis=0)
        print(f"| {name} |", *(f"{db:.0f} |" for db in removed_db), f"{intelligibility:.2f} |")


if __name__ == "__main__":
    main()
