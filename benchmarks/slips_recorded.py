"""Slips in measured rooms and on real devices, and false alarms where nothing slips.

python benchmarks/slips_recorded.py --rooms FOLDER --speech FOLDER --pairs FOLDER

Each call is run with and without its slip. It has recovered if, from 3 s after the slip, it removes no
more than 10 dB less echo than the call without, or at least 30 dB.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr
from signals import noise, ratio_db

from echocanceller import EchoCanceller
from echocanceller.simulation.rooms import convolve

RATE, BLOCK, SETTLE_S, RATED_S = 16000, 1600, 3, 4
SHORTFALL_DB, ENOUGH_DB, NOTHING_DB = 10, 30, 6


class Outcome(NamedTuple):
    removed_db: float
    moves: int
    causes: set[str]


def read(path: Path) -> np.ndarray:
    samples, rate = soundfile.read(path, dtype="float32", always_2d=True)
    return soxr.resample(samples.mean(axis=1), rate, RATE)


def run(mic: np.ndarray, reference: np.ndarray, queued: bool = True) -> Outcome:
    canceller, out, causes = EchoCanceller(RATE), [], set()
    if queued:
        canceller.queue_reference(reference)
    for start in range(0, len(mic), BLOCK):
        block = slice(start, start + BLOCK)
        out.append(canceller.process(mic[block], None if queued else reference[block]))
        if problem := canceller.stats.problem:
            causes.add(str(problem.cause))
    rated = slice(-RATED_S * RATE, None)
    moves = canceller._queued.aligner.moves
    return Outcome(ratio_db(mic[rated], np.concatenate(out)[rated]), moves, causes)


def slipped(
    mic: np.ndarray, far: np.ndarray, other: np.ndarray, slip_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """Microphone is lost while `other` plays (a positive slip), or `other` is played and never queued."""
    at, gap = max(len(mic) - (SETTLE_S + RATED_S) * RATE, 0), round(abs(slip_s) * RATE)
    if slip_s > 0:
        return mic, np.insert(far, at, other[:gap])
    return np.insert(mic, at, other[:gap]), far


def room_calls(rooms: Path, speech: Path, count: int) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    responses, talkers = sorted(rooms.glob("*.flac")), sorted(speech.glob("*.flac"))
    for seed in range(count):
        random, room = np.random.default_rng(seed), responses[seed % len(responses)]
        far = np.concatenate([read(talkers[i]) for i in random.choice(len(talkers), 2, replace=False)])
        # The slip comes 0 to 5 s into the call.
        far = far[: round((random.uniform(0, 5) + SETTLE_S + RATED_S) * RATE)]
        mic = convolve(far, np.pad(read(room), (round(random.uniform(0.02, 0.2) * RATE), 0)))
        yield room.stem, 0.05 * mic / mic.std() + noise(len(mic), -75, seed), far


def device_calls(pairs: Path, pattern: str) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for path in sorted(pairs.glob(f"{pattern}_mic.*")):
        mic, far = read(path), read(path.with_name(path.name.replace("_mic", "_lpb")))
        length = min(len(mic), len(far))
        yield path.stem, mic[:length], far[:length]


def report_slips(title: str, calls: list[tuple[str, np.ndarray, np.ndarray]], slips_each: int) -> None:
    random, recovered, silent = np.random.default_rng(0), 0, 0
    for index, (name, mic, far) in enumerate(calls):
        steady, (_, other_mic, other_far) = run(mic, far), calls[index - 1]
        for _ in range(slips_each):
            slip_s = random.choice([-1, 1]) * np.exp(random.uniform(np.log(0.05), np.log(20)))
            other = np.resize(other_far if slip_s > 0 else other_mic, 20 * RATE)
            after = run(*slipped(mic, far, other, slip_s))
            is_back = after.removed_db > max(min(steady.removed_db - SHORTFALL_DB, ENOUGH_DB), NOTHING_DB)
            recovered += is_back
            silent += after.removed_db < NOTHING_DB and not after.causes
            if not is_back:
                print(
                    f"  {name}, {slip_s:+.2f} s: {after}, and {steady.removed_db:.0f} dB without", flush=True
                )
    print(f"{title}: {recovered} of {slips_each * len(calls)} recovered; {silent} removed nothing, unsaid")


def report_false_alarms(calls: list[tuple[str, np.ndarray, np.ndarray]]) -> None:
    alarms = 0
    for name, mic, far in calls:
        for queued in (False, True):
            if (outcome := run(mic, far, queued)).moves or outcome.causes:
                alarms += 1
                print(f"  {name}, {'queued' if queued else 'paired'}: {outcome}", flush=True)
    print(f"Untouched: a move or a problem in {alarms} of {2 * len(calls)} runs")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rooms", type=Path, help="impulse responses, as FLAC")
    parser.add_argument("--speech", type=Path, help="recordings of 6 s or more, as FLAC")
    parser.add_argument("--pairs", type=Path, help="real pairs, as *_mic and *_lpb; *farend* ones get slips")
    arguments = parser.parse_args()
    if arguments.rooms and arguments.speech:
        report_slips("Measured rooms", list(room_calls(arguments.rooms, arguments.speech, 57)), 1)
    if arguments.pairs:
        report_slips("Real devices", list(device_calls(arguments.pairs, "*farend*")), 3)
        report_false_alarms(list(device_calls(arguments.pairs, "*")))


if __name__ == "__main__":
    main()
