"""Rebuilds the learned suppressor's weights. Run it again, with the same options, to go on after a stop."""

import argparse
from pathlib import Path

from echocanceller.engine.suppression.network import WEIGHTS_FILE
from training import examples, fit, options
from training.options import positive


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m training", description=__doc__)
    add = parser.add_argument
    add("work", type=Path, help="folder for the examples and checkpoints: 2 MB a scene")
    options.add_recordings(parser)
    add("--output", type=Path, default=WEIGHTS_FILE, help="default: the package's own weights")
    add("--start-from", type=options.existing_file, metavar="WEIGHTS", help="default: random weights")
    add("--scenes", type=positive, default=4000, help="calls of 14.4 s to train on")
    add("--validation-scenes", type=positive, default=128)
    add("--steps", type=positive, default=21000)
    add("--learning-rate", type=float, default=2e-3, help="at its peak")
    add(
        "--seed", type=int, default=0, help="of the first weights and the calls' order; each has a checkpoint"
    )
    add("--cores", type=positive, default=2, help="each one adds 27 calls to a step")
    return parser


def main() -> None:
    parser = _parser()
    args = parser.parse_args()
    if not args.output.parent.is_dir():
        parser.error(f"there is no folder {args.output.parent}")
    if not args.learning_rate > 0:
        parser.error(f"--learning-rate must be over 0, not {args.learning_rate}")

    for name, count in (("validation", args.validation_scenes), ("training", args.scenes)):
        held_out = name == "validation"
        with options.reporting_bad_recordings(parser):
            recordings = options.read_recordings(args, held_out)
            hours = sum(talker.duration_s for talker in recordings.talkers) / 3600
            talkers = f"{len(recordings.talkers)} talkers and {hours:.1f} hours of speech"
            print(f"simulating {count} scenes for {name}, from {talkers}", flush=True)
            examples.write(args.work / name, recordings, count, (0, int(held_out)), args.cores)

    fit.fit(
        fit.Run(
            args.work, args.output, args.start_from, args.steps, args.learning_rate, args.seed, args.cores
        )
    )
    print(f"wrote {args.output}")


if __name__ == "__main__":
    main()
