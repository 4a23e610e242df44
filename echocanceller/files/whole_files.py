"""Output files that appear only when whole, and never in place of an input."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from echocanceller.errors import InputError, RunError

SOUND_SUFFIXES = (
    *(".wav", ".wave", ".rf64", ".w64", ".flac", ".aif", ".aiff", ".aifc", ".caf", ".au"),
    *(".ogg", ".oga", ".opus", ".mp3", ".aac", ".ac3", ".amr", ".wma", ".wv"),
    *(".m4a", ".mp4", ".m4v", ".mov", ".3gp", ".webm", ".mkv", ".mka", ".ogv", ".avi", ".flv", ".ts"),
)


def check_outputs(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuses, before any work is done, outputs that would destroy something or cannot be written."""
    # By identity, which sees through links and through file systems that ignore case.
    sources = {identity: path for path in inputs if (identity := _identity(path))}
    seen = set()
    for path in outputs:
        target = Path(os.path.realpath(path))
        if source := sources.get(_identity(path) or ()):
            raise InputError(f"{path}: would overwrite the input {source}; choose another name")
        if target in seen:
            raise InputError(f"{path}: is named for two outputs")
        if os.path.exists(target) and not target.is_file():
            raise InputError(f"{path}: is a folder or a device; name a file")
        if not os.path.isdir(target.parent):
            raise InputError(f"{path}: cannot write: there is no folder {path.parent}")
        if not os.access(target if os.path.exists(target) else target.parent, os.W_OK):
            raise InputError(f"{path}: cannot write: no permission")
        seen.add(target)


def check_not_sound(option: str, path: Path | None) -> None:
    """In `--report mic.wav ref.wav` a recording is taken for the option's value, and would be lost."""
    if path and path.suffix.lower() in SOUND_SUFFIXES and not os.path.isdir(path):
        raise InputError(f"{path}: is a sound file's name, and {option} writes no sound; name a file for it")


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except FileExistsError:
        raise InputError(f"{path}: is a file, and a folder is needed here") from None
    except OSError as error:
        raise InputError(f"{path}: cannot make the folder: {error.strerror}") from None


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Gives a temporary path that becomes `path` on success. On failure an older `path` stays as it was."""
    target = Path(os.path.realpath(path))
    partial = target.with_name(f"{target.name[:50]}.{secrets.token_hex(4)}.part")
    try:
        partial.touch(exist_ok=False)
        # Before anything is written, so that a private file's new content is never open to others.
        with suppress(OSError):  # There may be no older file, and some file systems keep no modes.
            shutil.copymode(target, partial)
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise RunError(f"{path}: cannot write: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    with whole_file(path) as partial:
        partial.write_text(text, encoding="utf-8")


def _identity(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino
