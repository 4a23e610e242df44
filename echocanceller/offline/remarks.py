"""The words for what the alignment has corrected or chosen."""

from collections.abc import Sequence

from echocanceller.offline.search.timing import ReferenceEdit
from echocanceller.offline.search.wrong_rate import usual_rate
from echocanceller.offline.tracks.source import Reader, Track

_LARGEST_CLOCK_ERROR = 0.005  # A larger error of speed is a wrong rate in the header.

SWAPPED = (
    "The inputs look swapped: the reference holds an echo of the microphone. The microphone comes first, "
    "then what the loudspeaker played. If they are in that order, the far end sent the voice back; it is kept"
)
MIX_AS_MICROPHONE = (
    "The microphone's file is a mix that holds the reference itself, and the reference is a microphone that "
    "hears the rest of that mix. Removing it would erase the voice, so nothing is removed. Give that real "
    "microphone first, and then only what the loudspeaker played"
)
EXACT_COPY = (
    "The microphone holds the reference's sound with no room between them, as a full mix does, and all of "
    "that sound is removed. If the reference is really a microphone, that erases the voice: give it first, "
    "and then only what the loudspeaker played"
)
CROSSTALK = (
    "Each track hears the other, as at one table or in a call with echo both ways. The reference's talker is "
    "removed, and the microphone's own is kept. To clean the other track, run again with the two exchanged"
)


def sent_back(lag_s: float) -> str:
    when = f", {-lag_s:.2f} s later" if lag_s < 0 else ""
    return (
        f"The reference holds a copy of the microphone's sound{when}, as when a call sends the user's voice "
        "back. That is not echo, so the voice is kept"
    )


def default_track(track: Track, reader: Reader, role: str) -> str:
    which = "the first that can be decoded" if reader.undecodable_tracks else "the first"
    return f"{track.path} has {reader.tracks} audio tracks, and {which} is used; --{role}-track chooses"


def track_start(later_s: float) -> str:
    return (
        f"By the file's timestamps, the reference's track starts {abs(later_s):.2f} s "
        f"{'after' if later_s > 0 else 'before'} the microphone's, and is placed so"
    )


def wrong_mic_rate(stated_hz: float, true_hz: int) -> str:
    return (
        f"The microphone is marked {stated_hz:.0f} Hz, but its echo shows that it is {true_hz} Hz. "
        "It is read at that rate, and the output has the corrected speed"
    )


def wrong_reference_rate(stated_hz: float, speed: float, other_mic_hz: int | None) -> str:
    """`other_mic_hz` is a rate of the microphone that would explain the echo just as well."""
    if abs(speed - 1) < _LARGEST_CLOCK_ERROR:
        return (
            f"The two recorders' clocks differ by {abs(speed - 1) * 1e6:.0f} ppm, so the reference is "
            f"resampled from {stated_hz * speed:.1f} Hz to follow the microphone"
        )
    true_hz = usual_rate(stated_hz * speed) or stated_hz * speed
    doubt = f". If the output plays at the wrong speed, the microphone is really {other_mic_hz} Hz"
    return (
        f"The reference is marked {stated_hz:.0f} Hz, but its echo shows that it is {true_hz:.0f} Hz. "
        f"It is read at that rate{doubt if other_mic_hz else ''}"
    )


def skips(edits: Sequence[ReferenceEdit]) -> str:
    lacks = []
    for role, sign in (("reference", 1), ("microphone", -1)):
        if lengths_s := [abs(edit.length_s) for edit in edits if edit.length_s * sign > 0]:
            places = f"{len(lengths_s)} place{'s' * (len(lengths_s) > 1)}"
            lacks.append(f"the {role} lacks {sum(lengths_s):.2f} s in {places}")
    return (
        f"The echo's delay jumps, as when a recorder skips: {', and '.join(lacks)}. Lined up piece by piece"
    )


def shift(offset_s: float, is_for_drift: bool, has_options: bool) -> str:
    means = f"with --offset {offset_s:g}" if has_options else f"by moving the reference {offset_s:+g} s"
    if is_for_drift:
        return f"Left room for the clocks to drift apart, {means}"
    order = "before" if offset_s > 0 else "after"
    return f"The microphone's recorder started {order} the reference's. Lined up {means}"
