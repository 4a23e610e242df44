"""Which microphone goes with which reference: two files, channels of one, a session, or a folder of pairs."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from echocanceller.errors import InputError
from echocanceller.files.decoder import MAX_CHANNELS
from echocanceller.files.whole_files import SOUND_SUFFIXES
from echocanceller.offline.tracks.content import survey_content
from echocanceller.offline.tracks.roles import choose_mic_track, choose_tracks
from echocanceller.offline.tracks.source import NO_REFERENCE, Track

PAIR_NAME = re.compile(
    rf"(?P<name>[^.].*)_(?P<role>mic|lpb|ref|reference)({'|'.join(map(re.escape, SOUND_SUFFIXES))})",
    re.IGNORECASE | re.DOTALL,
)
OUTPUT_ENDING = "_out"


class OneChannelError(InputError):
    """The file cannot hold both the microphone and the reference."""


@dataclass(frozen=True)
class Pair:
    name: str
    mic: Track
    reference: Track
    session: Path | None = None
    """The folder, if `live --record` wrote the pair."""
    notes: tuple[str, ...] = ()
    is_guess: bool = False
    """Whether only their order in one file says which is the microphone and which the reference."""

    @property
    def has_reference(self) -> bool:
        return self.reference is not NO_REFERENCE

    def is_dual_mono(self) -> bool:
        """Whether channels that were only guessed to be a pair are copies of each other."""
        if not self.is_guess or self.mic.number != self.reference.number:
            return False
        return any(why != "silent" for why in survey_content([self.mic, self.reference]).left_out.values())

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
    skipped: tuple[tuple[Path, str], ...] = ()
    """Everything else in a folder that is left alone, and why."""

    @property
    def paths(self) -> list[Path]:
        """Every file that an output must not replace."""
        paths = [track.path for pair in self.pairs for track in (pair.mic, pair.reference)]
        sessions = [pair.session for pair in self.pairs if pair.session]
        paths += [
            path for path, _ in self.skipped if not path.stem.endswith(OUTPUT_ENDING) and _is_sound(path)
        ]
        return paths + [session / name for session in sessions for name in ("out.wav", "config.yaml")]


def find_inputs(
    first: Path,
    second: Path | None,
    mic_channels: Sequence[str] | None = None,
    reference_channels: Sequence[str] | None = None,
    mic_track: int | None = None,
    reference_track: int | None = None,
    no_reference: bool = False,
) -> Inputs:
    """Channels and tracks are given as on the command line: counted from 1, and channels as in "8,9"."""
    mic = Track(first, _parse_channels("--mic-channel", mic_channels), mic_track and mic_track - 1)
    reference = Track(
        second or first,
        _parse_channels("--reference-channel", reference_channels),
        reference_track and reference_track - 1,
    )
    if no_reference:
        if second or reference_channels or reference_track:
            raise InputError(
                "--no-reference takes the microphone alone; leave out the reference, or that option"
            )
        reference = NO_REFERENCE
    if second is not None:
        return Inputs([Pair(first.stem, mic, reference)])
    if not first.is_dir():
        return Inputs([_one_file(mic, reference)])
    if (first / "mic.wav").exists():
        return Inputs([_session(first, mic, reference)])
    return _scan_folder(first, mic, reference)


def _parse_channels(option: str, texts: Sequence[str] | None) -> tuple[int, ...] | None:
    channels: list[int] = []
    for part in (part for text in texts or () for part in text.split(",")):
        found = re.fullmatch(r"\s*([0-9]{1,9})(?:-([0-9]{1,9}))?\s*", part)
        first, last = (int(found[1]), int(found[2] or found[1])) if found else (0, 0)
        if not 1 <= first <= last <= MAX_CHANNELS:
            raise InputError(
                f"{option}: expected channels from 1 to {MAX_CHANNELS}, as in 2, 8,9 or 3-8, "
                f"but found {part!r}"
            )
        if repeated := set(channels) & set(range(first - 1, last)):
            raise InputError(f"{option}: names channel {min(repeated) + 1} twice")
        channels += range(first - 1, last)
    return tuple(channels) or None


def _session(folder: Path, mic: Track, reference: Track) -> Pair:
    if reference is not NO_REFERENCE:
        reference = replace(reference, path=folder / "reference.wav")
    tracks = replace(mic, path=folder / "mic.wav"), reference
    # Only the config shows that `live` recorded these files, and so that they started together.
    return Pair(folder.resolve().name, *tracks, session=folder if (folder / "config.yaml").exists() else None)


def _one_file(mic: Track, reference: Track) -> Pair:
    """Both are in one file: as two of its tracks if it has several, or else as channels of one."""
    path = mic.path
    with Track(path).open() as reader:
        titles, undecodable = reader.titles, reader.undecodable_tracks
    has_several = len(titles) - len(undecodable) > 1
    if reference is NO_REFERENCE:
        if not has_several or mic.number is not None:
            return Pair(path.stem, mic, reference)
        number, note = choose_mic_track(path, titles, undecodable)
        return Pair(path.stem, replace(mic, number=number), reference, notes=(note,))
    if has_several and None in (mic.number, reference.number):
        roles = choose_tracks(path, titles, undecodable, mic.number, reference.number)
        tracks = replace(mic, number=roles.mic), replace(reference, path=path, number=roles.reference)
        return Pair(path.stem, *tracks, notes=roles.notes, is_guess=roles.is_guess)
    is_guess = {mic.channels, reference.channels, mic.number, reference.number} == {None}
    mic, reference = (
        replace(mic, number=reader.track if mic.number is None else mic.number),
        replace(reference, path=path, number=reader.track if reference.number is None else reference.number),
    )
    if mic.number == reference.number:
        mic, reference = _split_channels(mic, reference)
    return Pair(path.stem, mic, reference, is_guess=is_guess)


def _split_channels(mic: Track, reference: Track) -> tuple[Track, Track]:
    path = mic.path
    with mic.open() as reader:
        every = range(reader.channels)
    if len(every) == 1:
        raise OneChannelError(
            f"{path}: has one channel; name the reference too, as in: MIC REFERENCE, "
            f"or remove only its noise with --no-reference"
        )
    heard = mic.channels or (next((c for c in every if c not in (reference.channels or ())), 0),)
    played = reference.channels or tuple(c for c in every if c not in heard)
    if both := set(heard) & set(played):
        raise InputError(f"{path}: channel {min(both) + 1} cannot be both the microphone and the reference")
    if not played:
        raise InputError(f"{path}: --mic-channel leaves no channel for the reference")
    if reference.channels is None and len(played) > 2:
        raise InputError(
            f"{path}: has {len(every)} channels; choose with --mic-channel and --reference-channel"
        )
    return replace(mic, channels=heard), replace(reference, channels=played)


def _scan_folder(folder: Path, mic: Track, reference: Track) -> Inputs:
    pairs, problems, singles, skipped = [], [], [], []
    groups: dict[str, list[re.Match[str]]] = defaultdict(list)
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder}: cannot read: {error.strerror}") from None
    for path in entries:
        match = PAIR_NAME.fullmatch(path.name)
        if match and reference is not NO_REFERENCE:
            groups[match["name"].casefold()].append(match)
        elif os.path.exists(path / "mic.wav"):
            pairs.append(replace(_session(path, mic, reference), name=path.name))
        elif reason := _why_skipped(path, match):
            skipped.append((path, reason))
        else:
            singles.append(path)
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
            pairs.append(Pair(name, replace(mic, path=mic_path), replace(reference, path=reference_path)))
    stems = Counter([*taken, *groups, *(path.stem.casefold() for path in singles)])
    for path in singles:
        # OBS leaves NAME.mkv beside NAME.mp4, and their outputs must not share a name.
        name = path.stem if stems[path.stem.casefold()] == 1 else path.name
        try:
            pair = replace(_one_file(replace(mic, path=path), reference), name=name)
            if pair.is_dual_mono():
                skipped.append((path, "has the same sound on its channels"))
            else:
                pairs.append(pair)
        except OneChannelError:
            skipped.append((path, "has one channel, and no _mic or _ref in its name"))
        except InputError as error:
            problems.append((name, str(error)))
    if not pairs:
        expected = "expected NAME_mic.wav with NAME_lpb.wav or NAME_ref.wav, or files that hold both tracks"
        causes = [cause for _, cause in problems] or [expected]
        lines = [*causes, *(f"Skipped {path.name}: {reason}" for path, reason in skipped)]
        raise InputError(f"{folder}: holds no pair of recordings; " + ". ".join(lines))
    return Inputs(pairs, is_folder=True, problems=tuple(problems), skipped=tuple(skipped))


def _is_sound(path: Path) -> bool:
    return path.suffix.lower() in SOUND_SUFFIXES and not path.name.startswith(".")


def _why_skipped(path: Path, match: re.Match[str] | None) -> str | None:
    if os.path.isdir(path):
        return "is a folder"
    if not _is_sound(path):
        return "is hidden" if path.name.startswith(".") else "is not a sound file or a video, by its name"
    if path.stem.endswith(OUTPUT_ENDING):
        return "is an earlier output, by its name"
    return "is a reference, by its name" if match and match["role"].lower() != "mic" else None
