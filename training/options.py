"""The command-line options that training and validation share."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from training import corpus

_FOLDERS = {
    "speech": "clean speech, with a file or a folder for each talker",
    "music": "music; without any, all music is synthetic",
    "noise": "noise with no speech in it; without any, all noise is synthetic",
    "rooms": "impulse responses, with a file or a folder for each room; without any, all rooms are simulated",
}


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, not {text}")
    return int(text)


def existing_file(text: str) -> Path:
    if not Path(text).is_file():
        raise argparse.ArgumentTypeError(f"there is no file {text}")
    return Path(text)


def _existing_folder(text: str) -> Path:
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"there is no folder {text}")
    return Path(text)


def add_recordings(parser: argparse.ArgumentParser) -> None:
    for name, content in _FOLDERS.items():
        parser.add_argument(
            f"--{name}",
            type=_existing_folder,
            nargs="+",
            default=[],
            metavar="FOLDER",
            required=name == "speech",
            help=content,
        )


def read_recordings(args: argparse.Namespace, held_out: bool) -> corpus.Corpus:
    return corpus.read(args.speech, args.music, args.noise, args.rooms, held_out)


@contextmanager
def reporting_bad_recordings(parser: argparse.ArgumentParser) -> Iterator[None]:
    try:
        yield
    except corpus.CorpusError as error:
        parser.error(str(error))
