"""Which microphone goes with which reference: two files, channels of one, a session, or a folder of pairs."""

import os
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

from echocanceller.errors import InputError
from echocanceller.files.reading import SoundReader

SOUND_SUFFIXES = "wav|wave|rf64|w64|flac|ogg|oga|opus|mp3|aif|aiff|aifc|caf|au"
PAIR_NAME = re.compile(
    rf"(?P<name>[^.].*)_(?P<role>mic|lpb|ref|reference)\.({SOUND_SUFFIXES})", re.IGNORECASE
)


@dataclass(frozen=True)
class Track:
    path: Path
    channels: tuple[int, ...] | None = None
    """Counted from 0. None takes them all."""


@dataclass(frozen=True)
class Pair:
    name: str
    mic: Track
    reference: Track
    session: Path | None = None
    """The folder, if `live --record` wrote the pair."""

    @property
    def recorded_config(self) -> Path | None:
        path = self.session and self.session / "config.yaml"
        return path if path and path.is_file() else None


@dataclass(frozen=True)
class Inputs:
    pairs: list[Pair]
    is_folder: bool = False
    problems: tuple[tuple[str, str], ...] = ()
    """The name and the cause for each recording in a folder that makes no pair."""

    @property
    def paths(self) -> list[Path]:
        """Every file that an output must not replace."""
        paths = [track.path for pair in self.pairs for track in (pair.mic, pair.reference)]
        sessions = [pair.session for pair in self.pairs if pair.session]
        return paths + [session / name for session in sessions for name in ("out.wav", "config.yaml")]


def find_inputs(
    first: Path, second: Path | None, mic_channel: int | None = None, reference_channel: int | None = None
) -> Inputs:
    """Channels are counted from 1 here, as on the command line."""
    mic, reference = (
        None if number is None else (number - 1,) for number in (mic_channel, reference_channel)
    )
    if second is not None:
        return Inputs([Pair(first.stem, Track(first, mic), Track(second, reference))])
    if not first.is_dir():
        return Inputs([_split_channels(first, mic, reference)])
    if (first / "mic.wav").exists():
        return Inputs([_session(first, mic, reference)])
    return _scan_folder(first, mic, reference)


Channels = tuple[int, ...] | None


def _session(folder: Path, mic: Channels, reference: Channels) -> Pair:
    tracks = Track(folder / "mic.wav", mic), Track(folder / "reference.wav", reference)
    # Without the config the names may be anyone's, and nothing says that the two started together.
    return Pair(folder.resolve().name, *tracks, session=folder if (folder / "config.yaml").exists() else None)


def _split_channels(path: Path, mic: Channels, reference: Channels) -> Pair:
    with SoundReader(path) as reader:
        every = range(reader.channels)
    if len(every) == 1:
        raise InputError(f"{path}: has one channel; name the reference too, as in: MIC REFERENCE")
    mic = mic or (1 if reference == (0,) else 0,)
    if mic == reference:
        raise InputError(f"{path}: channel {mic[0] + 1} cannot be both the microphone and the reference")
    if reference is None and len(every) > 3:
        raise InputError(
            f"{path}: has {len(every)} channels; choose with --mic-channel and --reference-channel"
        )
    return Pair(
        path.stem, Track(path, mic), Track(path, reference or tuple(c for c in every if c not in mic))
    )


def _scan_folder(folder: Path, mic: Channels, reference: Channels) -> Inputs:
    pairs, problems = [], []
    groups: dict[str, list[re.Match[str]]] = defaultdict(list)
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder}: cannot read: {error.strerror}") from None
    for path in entries:
        if match := PAIR_NAME.fullmatch(path.name):
            groups[match["name"].casefold()].append(match)
        elif os.path.exists(path / "mic.wav"):
            pairs.append(replace(_session(path, mic, reference), name=path.name))
    taken = {pair.name.casefold() for pair in pairs}
    for key, matches in groups.items():
        mics = [match for match in matches if match["role"].lower() == "mic"]
        references = [match for match in matches if match not in mics]
        name, found = (mics or references)[0]["name"], ", ".join(match.string for match in matches)
        if len(mics) != 1 or len(references) != 1:
            problems.append((name, f"{name}: needs one _mic file and one _lpb or _ref file; found {found}"))
        elif key in taken:
            problems.append((name, f"{name}: a session folder has the same name as {found}; rename one"))
        else:
            mic_path, reference_path = folder / mics[0].string, folder / references[0].string
            pairs.append(Pair(name, Track(mic_path, mic), Track(reference_path, reference)))
    if not pairs:
        cause = problems[0][1] if problems else "expected NAME_mic.wav with NAME_lpb.wav or NAME_ref.wav"
        raise InputError(f"{folder}: holds no pair of recordings; {cause}")
    return Inputs(pairs, is_folder=True, problems=tuple(problems))
