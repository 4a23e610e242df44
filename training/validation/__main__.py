"""Scores weights beside the filter alone. Scores are kept, so after a stop it goes on where it was."""

import argparse
import hashlib
import json
import logging
import pickle
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

import echocanceller
from echocanceller.engine.suppression import network
from training import examples, options, scenes
from training.corpus import Corpus
from training.signals import RATE
from training.validation import listeners, measures, product
from training.validation.measures import Scores

_SEED, _BATCH = 2, 16
_DECIMALS = {
    "words wrong %": 1,
    "PESQ": 3,
    "STOI": 3,
    "echo rating": 2,
    "voice rating": 2,
    "music kept dB": 1,
    "echo left dB": 1,
    "false talk %": 1,
    "missed talk %": 1,
}


class Call(NamedTuple):
    kind: scenes.Kind
    scene: scenes.Scene
    said: str
    """The recogniser's reading of the true voice."""


def _kept(folder: Path, count: int, make: Callable[[list[int]], Iterable[bytes]]) -> list[bytes]:
    """The contents of so many numbered files. Those that are missing are made, in batches."""
    folder.mkdir(parents=True, exist_ok=True)
    missing = [number for number in range(count) if not (folder / str(number)).exists()]
    for numbers in (missing[first : first + _BATCH] for first in range(0, len(missing), _BATCH)):
        for number, content in zip(numbers, make(numbers), strict=True):
            unfinished = folder / f"{number}.part"
            unfinished.write_bytes(content)
            unfinished.replace(folder / str(number))
    return [(folder / str(number)).read_bytes() for number in range(count)]


def _draw(recordings: Corpus, numbers: list[int]) -> Iterable[bytes]:
    randoms = [np.random.default_rng((_SEED, number)) for number in numbers]
    kinds = [scenes.any_kind(random) for random in randoms]
    drawn = [
        scenes.draw(x, recordings, examples.LENGTH, kind) for x, kind in zip(randoms, kinds, strict=True)
    ]
    texts = iter(listeners.transcribe([measures.true_voice(x) for x in drawn if measures.has_speech(x)]))
    for kind, scene in zip(kinds, drawn, strict=True):
        yield pickle.dumps((kind, scene, next(texts) if measures.has_speech(scene) else ""))


def _score(calls: list[Call], config: str, weights: Path | None) -> list[Scores]:
    scores, spoken = [], []
    for call in calls:
        result = product.run(call.scene, config, weights)
        scores.append(measures.measure(call.scene, result))
        if call.said.strip():
            spoken.append((call, measures.during_turns(call.scene, result.out), scores[-1]))
            if call.kind != "noise" and call.scene.sample_rate == RATE:
                echo, voice = listeners.ratings(call.scene.mic, call.scene.reference, result.out)
                scores[-1] |= {"echo rating": (echo, 1), "voice rating": (voice, 1)}
    for (call, out, own), heard in zip(spoken, listeners.transcribe([x[1] for x in spoken]), strict=True):
        own["words wrong %"] = 100 * listeners.wrong_words(call.said, heard), len(call.said.split())
        own["PESQ"] = listeners.quality(measures.true_voice(call.scene), out), 1
    if not weights:
        # The talk state comes from the network even while the suppressor is off.
        scores = [{name: x for name, x in own.items() if "talk" not in name} for own in scores]
    return scores


def _fingerprint(config: str, weights: Path | None) -> str:
    """Of all that decides the output, so that no kept score outlives a change to the product."""
    files = [*sorted(Path(echocanceller.__file__).parent.glob("engine/**/*.py")), *filter(None, [weights])]
    settings = repr(echocanceller.load_config(config)).encode()
    return hashlib.sha256(b"".join([settings, *(file.read_bytes() for file in files)])).hexdigest()[:16]


def _scores(work: Path, calls: list[Call], config: str, weights: Path | None) -> list[Scores]:
    def make(numbers: list[int]) -> Iterable[bytes]:
        return (json.dumps(x).encode() for x in _score([calls[n] for n in numbers], config, weights))

    return [json.loads(x) for x in _kept(work / "scores" / _fingerprint(config, weights), len(calls), make)]


def _print_table(calls: list[Call], systems: dict[str, list[Scores]]) -> None:
    width = max(map(len, systems)) + 20

    def print_row(title: str, values: Iterable[float | None]) -> None:
        cells = ("" if x is None else f"{x:.{n}f}" for x, n in zip(values, _DECIMALS.values(), strict=True))
        print(f"{title:{width}}" + "".join(f"{cell:>15}" for cell in cells))

    print(" " * width + "".join(f"{name:>15}" for name in _DECIMALS))
    for kind in (*scenes.SHARES, "all"):
        numbers = [number for number, call in enumerate(calls) if kind in (call.kind, "all")]
        print(f"{kind}: {len(numbers)} of {len(calls)} calls")
        for system, scores in systems.items() if numbers else ():
            print_row(f"  {system}", (measures.figure([scores[n] for n in numbers], x) for x in _DECIMALS))
    _, (first_name, first), *others = systems.items()
    if others:
        print(f"standard error of the difference from {first_name}")
    for system, scores in others:
        print_row(f"  {system}", (measures.standard_error(scores, first, x) for x in _DECIMALS))


def main() -> None:
    parser = argparse.ArgumentParser("python -m training.validation", description=__doc__)
    add = parser.add_argument
    add("work", type=Path, help="folder for the calls and their scores: 3 MB a call")
    add("weights", type=options.existing_file, nargs="*", help="default: those that --config chooses")
    options.add_recordings(parser)
    add("--config", default="voice-agent", help="a preset or a file; default: %(default)s")
    add("--calls", type=options.positive, default=96)
    args = parser.parse_args()
    try:
        config = echocanceller.load_config(args.config)
    except echocanceller.ConfigError as error:
        parser.error(str(error))
    files = args.weights or [network.weights_file(config.suppressor.network)]
    for file in files:
        try:
            network.load_weights(file)
        except (KeyError, ValueError, OSError, EOFError):
            parser.error(f"{file} does not hold the network's weights")

    logging.getLogger("echocanceller").setLevel(logging.ERROR)
    with options.reporting_bad_recordings(parser):
        recordings = options.read_recordings(args, held_out=True)
        kept = _kept(args.work / "calls", args.calls, lambda numbers: _draw(recordings, numbers))
    calls = [Call(*pickle.loads(x)) for x in kept]
    systems = {"filter alone": None} | {str(file): file for file in files}
    _print_table(calls, {name: _scores(args.work, calls, args.config, x) for name, x in systems.items()})


if __name__ == "__main__":
    main()
