"""Rebuilds the learned suppressor's weights. Run it again, with the same options, to go on after a stop."""

import argparse
from pathlib import Path

from echocanceller.engine.suppression import network
from training import examples, fit, options, weights_file
from training.model import SIZES, Network
from training.options import positive


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m training", description=__doc__)
    add = parser.add_argument
    add("work", type=Path, help="folder for the examples and checkpoints: 2 MB a scene")
    options.add_recordings(parser)
    add("--size", choices=SIZES, help="default: both, or small with --output or --start-from")
    add("--output", type=Path, help="default: the package's own weights")
    add("--start-from", type=options.existing_file, metavar="WEIGHTS", help="default: random weights")
    add("--scenes", type=positive, default=10000, help="calls of 14.4 s to train on")
    add("--validation-scenes", type=positive, default=256)
    add("--steps", type=positive, default=25000)
    add("--learning-rate", type=float, default=2e-3, help="at its peak")
    add(
        "--seed", type=int, default=0, help="of the first weights and the calls' order; each has a checkpoint"
    )
    add("--cores", type=positive, default=2, help="each one adds 27 calls to a step")
    return parser


def main() -> None:
    parser = _parser()
    args = parser.parse_args()
    sizes = [args.size or "small"] if args.size or args.output or args.start_from else list(SIZES)
    if args.output and not args.output.parent.is_dir():
        parser.error(f"there is no folder {args.output.parent}")
    if not args.learning_rate > 0:
        parser.error(f"--learning-rate must be over 0, not {args.learning_rate}")
    if args.start_from:
        try:
            weights_file.read_into(Network(SIZES[sizes[0]]), args.start_from)
        except (KeyError, ValueError, OSError, EOFError, RuntimeError):
            parser.error(f"{args.start_from} does not hold the {sizes[0]} network's weights")

    for name, count in (("validation", args.validation_scenes), ("training", args.scenes)):
        held_out = name == "validation"
        with options.reporting_bad_recordings(parser):
            recordings = options.read_recordings(args, held_out)
            hours = sum(talker.duration_s for talker in recordings.talkers) / 3600
            talkers = f"{len(recordings.talkers)} talkers and {hours:.1f} hours of speech"
            print(f"simulating {count} scenes for {name}, from {talkers}", flush=True)
            examples.write(args.work / name, recordings, count, (0, int(held_out)), args.cores)

    for size in sizes:
        output = args.output or network.weights_file(size)
        print(f"training the {size} network", flush=True)
        fit.fit(
            fit.Run(
                args.work,
                size,
                output,
                args.start_from,
                args.steps,
                args.learning_rate,
                args.seed,
                args.cores,
            )
        )
        print(f"wrote {output}")


if __name__ == "__main__":
    main()
