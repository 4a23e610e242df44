"""Chooses the microphone and the reference among one file's audio tracks, by their titles and content."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from echocanceller.errors import InputError
from echocanceller.offline.tracks.content import TrackContent, survey_content
from echocanceller.offline.tracks.source import NO_REFERENCE, Track

# Tried in this order, so that "Mic + Desktop" is a mix and "Voice chat" is no microphone.
_TITLE_WORDS = {
    "mix": r"(full|down)?mix(ed|down)?|master|all|everything|combined|mic\w*\b.*\b(desktop|game|system)"
    r"|(desktop|game|system)\b.*\bmic\w*",
    "reference": r"desktop|system|game|(loud)?speakers|loudspeaker|loopback|reference|ref|playback|output"
    r"|discord|zoom|call|chat|remote|music",
    "mic": r"mic|mike|mi[ck]ro(phone?|fon\w*)?|voice|commentary|narration|headset",
}
_UNDECODABLE = "in an encoding that cannot be read"
BY_ECHO = "because the microphone is the one that holds an echo of the other"


class Roles(NamedTuple):
    """Tracks are counted from 0."""

    mic: int
    reference: int
    notes: tuple[str, ...]
    """The first says what was chosen."""
    is_guess: bool


def choose_tracks(
    path: Path, titles: Sequence[str], undecodable: Sequence[int], mic: int | None, reference: int | None
) -> Roles:
    """`mic` or `reference` is the user's choice, if there is one."""
    given = {number for number in (mic, reference) if number is not None}
    if given and max(given) >= len(titles):
        raise InputError(f"{path}: has no audio track {max(given) + 1}, only {len(titles)}")
    others = [number for number in range(len(titles)) if number not in (*given, *undecodable)]
    mic = _titled("mic", titles, others) if mic is None else mic
    reference = _titled("reference", titles, others) if reference is None else reference
    left_out = {number: "a mix, by its title" for number in others if _role(titles[number]) == "mix"}
    left_out |= dict.fromkeys(undecodable, _UNDECODABLE)
    if mic is not None and reference is not None:
        return Roles(mic, reference, _notes(mic, reference, titles, "by their titles", left_out), False)

    content = _survey(path, len(titles), undecodable, [mic, reference])
    left_out |= content.left_out
    free = [number for number in others if number not in (mic, reference, *left_out)]
    if not free and len(titles) - len(undecodable) == 2 and "silent" in left_out.values():
        free = [number for number in others if number not in (mic, reference)]
    is_guess = mic is None and reference is None
    if len(free) != (mic, reference).count(None):
        raise _unclear(path, titles, left_out, mic, reference)
    mic = free.pop(0) if mic is None else mic
    reference = free.pop(0) if reference is None else reference
    if content.share_sound(mic, reference):
        raise _unclear(path, titles, _blame_mix(content, mic, reference) | left_out, None, None)
    why = "by their order" if is_guess else "since no other is left"
    return Roles(mic, reference, _notes(mic, reference, titles, why, left_out), is_guess)


def choose_mic_track(path: Path, titles: Sequence[str], undecodable: Sequence[int]) -> tuple[int, str]:
    """The track, and a note that says why."""
    decodable = [number for number in range(len(titles)) if number not in undecodable]
    number, why = _titled("mic", titles, decodable), "by its title"
    if number is None:
        left_out = _survey(path, len(titles), undecodable).left_out
        free = [number for number in range(len(titles)) if number not in left_out]
        if len(free) != 1:
            raise InputError(
                f"{path}: cannot tell which audio track is the microphone: {_listed(titles, left_out)}. "
                f"Name it, as in: {_command(path)} --no-reference --mic-track {[*free, 0][0] + 1}"
            )
        number, why = free[0], "since no other holds a sound of its own"
    return (
        number,
        f"Audio track {_named(number, titles)} is taken as the microphone, {why}; --mic-track chooses",
    )


def one_microphone_error(mic: Track, reference: Track) -> InputError:
    if mic.number == reference.number:
        parts, alone = "channels", ""
        with mic.open() as reader:
            last = reader.channels
        # With more than two, the others are likely to be microphones too.
        insist = f"--mic-channel {','.join(map(str, range(1, last)))}"
        insist += f" --reference-channel {last}" if last > 2 else ""
    else:
        parts, alone = "tracks", f" --mic-track {(mic.number or 0) + 1}"
        insist = f"{alone.strip()} --reference-track {(reference.number or 0) + 1}"
    return InputError(
        f"{mic.path}: its {parts} hold the same sound, as one microphone's do, so the voice would be "
        f"removed as echo. Give what the loudspeaker played as a second file, or if it is in this one, add "
        f"{insist}. To remove only the noise: {_command(mic.path)} --no-reference{alone}"
    )


def roles_note(mic: int, reference: int, why: str, titles: Sequence[str] = ()) -> str:
    return (
        f"Audio track {_named(mic, titles)} is taken as the microphone and {_named(reference, titles)} "
        f"as the reference, {why}; --mic-track and --reference-track choose others"
    )


def _survey(
    path: Path, count: int, undecodable: Sequence[int], preferred: Sequence[int | None] = ()
) -> TrackContent:
    # Silence stands in for those that cannot be decoded, so that the others keep their numbers.
    tracks = [
        NO_REFERENCE if number in undecodable else Track(path, number=number) for number in range(count)
    ]
    content = survey_content(tracks, preferred)
    return replace(content, left_out=content.left_out | dict.fromkeys(undecodable, _UNDECODABLE))


def _notes(
    mic: int, reference: int, titles: Sequence[str], why: str, left_out: dict[int, str]
) -> tuple[str, ...]:
    unused = [
        f"{_named(number, titles)} is {left_out[number]}"
        for number in sorted(left_out.keys() - {mic, reference})
    ]
    rest = [f"Of the other tracks, which are not cleaned, {'; '.join(unused)}"] if unused else []
    return roles_note(mic, reference, why, titles), *rest


def _blame_mix(content: TrackContent, first: int, second: int) -> dict[int, str]:
    part, mix = sorted((first, second), key=lambda number: content.covariance[number, number])
    return {mix: f"a mix that holds track {part + 1}"}


def _unclear(
    path: Path, titles: Sequence[str], left_out: dict[int, str], mic: int | None, reference: int | None
) -> InputError:
    free = [number for number in range(len(titles)) if number not in (mic, reference, *left_out)]
    spare = [
        number for number, why in left_out.items() if number not in (mic, reference) and why != _UNDECODABLE
    ]
    candidates = iter([*free, *spare])
    has_two = len(free) >= (mic, reference).count(None)
    mic = next(candidates) if mic is None else mic
    reference = next(candidates) if reference is None else reference
    both = f"--mic-track {mic + 1} --reference-track {reference + 1}"
    advice = f"Name them, as in: {_command(path)} {both}"
    if not has_two:
        advice = (
            f"Removing an echo takes each on a track of its own; to try these all the same, add {both}. "
            f"To remove only the noise: {_command(path)} --no-reference --mic-track {mic + 1}"
        )
    return InputError(
        f"{path}: cannot tell which audio tracks are the microphone and the reference: "
        f"{_listed(titles, left_out)}. {advice}"
    )


def _role(title: str) -> str | None:
    words = re.sub(r"[\W\d_]+", " ", title.casefold())
    return next(
        (role for role, pattern in _TITLE_WORDS.items() if re.search(rf"\b({pattern})\b", words)), None
    )


def _titled(role: str, titles: Sequence[str], among: Sequence[int]) -> int | None:
    """The only track whose title names this role."""
    numbers = [number for number in among if _role(titles[number]) == role]
    return numbers[0] if len(numbers) == 1 else None


def _named(number: int, titles: Sequence[str]) -> str:
    return f'{number + 1} ("{titles[number]}")' if titles and titles[number] else str(number + 1)


def _listed(titles: Sequence[str], left_out: dict[int, str]) -> str:
    return "; ".join(
        f"{_named(number, titles)} is {left_out.get(number, 'a sound of its own')}"
        for number in range(len(titles))
    )


def _command(path: Path) -> str:
    return f"echocanceller replay {shlex.quote(str(path))}"
