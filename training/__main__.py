"""Rebuilds the learned suppressor's weights from a folder of speech."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import torch

from echocanceller.engine.suppression.network import WEIGHTS_FILE
from training import examples, fit, model, sources


def main() -> None:
    parser = argparse.ArgumentParser("python -m training", description=__doc__)
    parser.add_argument("speech", type=Path, help="folder of clean speech, one talker in each file")
    parser.add_argument("--music", type=Path, help="folder of music; without it all music is synthetic")
    parser.add_argument(
        "--output", type=Path, default=WEIGHTS_FILE, help="default: the package's own weights"
    )
    parser.add_argument("--scenes", type=int, default=3000, help="14.4 s and 2.3 MB of temporary file each")
    parser.add_argument("--steps", type=int, default=14000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cores", type=int, default=2)
    args = parser.parse_args()
    corpus = sources.Corpus(
        sources.read_folder(args.speech), sources.read_folder(args.music) if args.music else []
    )
    if not corpus.speech or (args.music and not corpus.music):
        parser.error(
            f"{args.music if corpus.speech else args.speech} holds no sound file of a second or more"
        )
    if not args.output.parent.is_dir():
        parser.error(f"there is no folder {args.output.parent}")

    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "examples.npy"
        print(f"simulating {args.scenes} scenes", flush=True)
        examples.write(file, corpus, args.scenes, args.seed, args.cores)
        torch.manual_seed(args.seed)
        torch.set_num_threads(1)  # The layers are too small to gain from more.
        network = model.Network()
        for line in fit.fit(network, np.load(file, mmap_mode="r"), args.steps, args.seed):
            print(line, flush=True)
    model.export(network, args.output)
    print(f"wrote {args.output}")


if __name__ == "__main__":
    main()
