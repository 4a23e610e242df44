"""Rebuilds the learned suppressor's weights. Run it again, with the same options, to go on after a stop."""

import argparse
from pathlib import Path

import soundfile

from echocanceller.engine.suppression.network import WEIGHTS_FILE
from training import corpus, examples, fit

_FOLDERS = {
    "speech": "clean speech, one talker in each file",
    "music": "music; without any, all music is synthetic",
    "noise": "noise with no speech in it; without any, all noise is synthetic",
    "rooms": "impulse responses; without any, all rooms are simulated",
}


def _positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, not {text}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m training", description=__doc__)
    add = parser.add_argument
    add("work", type=Path, help="folder for the examples and checkpoints: 2 MB a scene")
    for name, content in _FOLDERS.items():
        add(
            f"--{name}",
            type=Path,
            nargs="+",
            default=[],
            metavar="FOLDER",
            required=name == "speech",
            help=content,
        )
    add("--output", type=Path, default=WEIGHTS_FILE, help="default: the package's own weights")
    add("--start-from", type=Path, metavar="WEIGHTS", help="default: random weights")
    add("--scenes", type=_positive, default=4000, help="calls of 14.4 s to train on")
    add("--validation-scenes", type=_positive, default=128)
    add("--steps", type=_positive, default=21000)
    add(
        "--seed", type=int, default=0, help="of the first weights and the calls' order; each has a checkpoint"
    )
    add("--cores", type=_positive, default=2, help="each one adds 27 calls to a step")
    return parser


def main() -> None:
    parser = _parser()
    args = parser.parse_args()
    folders = [getattr(args, name) for name in _FOLDERS]
    for folder in (args.output.parent, *(folder for kind in folders for folder in kind)):
        if not folder.is_dir():
            parser.error(f"there is no folder {folder}")
    if args.start_from and not args.start_from.is_file():
        parser.error(f"there is no file {args.start_from}")

    for name, count in (("validation", args.validation_scenes), ("training", args.scenes)):
        held_out = name == "validation"
        try:
            recordings = corpus.read(args.speech, args.music, args.noise, args.rooms, held_out)
        except soundfile.LibsndfileError as error:
            parser.error(str(error))
        if not recordings.speech:
            parser.error(
                f"--speech has no clean recording for {name}; about one file in 12 goes to validation"
            )
        print(f"simulating {count} scenes for {name}, from {len(recordings.speech)} speech files", flush=True)
        examples.write(args.work / name, recordings, count, (0, int(held_out)), args.cores)

    fit.fit(fit.Run(args.work, args.output, args.start_from, args.steps, args.seed, args.cores))
    print(f"wrote {args.output}")


if __name__ == "__main__":
    main()
