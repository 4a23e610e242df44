"""The one definition of ERLE: microphone energy over output energy, in the frames that count.

A frame counts while the reference plays, unless a near voice is heard. The suppressor takes echo that gets
through for a voice too, so the filter has to confirm one:

- While the echo leaks or stays lost, the voice may be the echo, and the frame counts.
- While the filter is cancelling, a voice raises its error. One that does not is echo, and counts.
- A filter that has not learned the echo cannot tell. If such frames would change the figure, there is none.
"""

from typing import NamedTuple

import numpy as np

from echocanceller.engine.dsp.decibels import power_db
from echocanceller.engine.dsp.framing import HOP_S
from echocanceller.engine.health.monitor import (
    Monitor,
    echo_gets_through,
    has_just_jumped,
    misfit_is_building,
)
from echocanceller.engine.health.states import LEARNING, LOST
from echocanceller.jit.kernel import Doubles, Scalars, clear, kernel, scalars, smooth, zeros

MIC, ERROR, OUT, FRAMES = range(4)  # A set of sums holds three signals' powers and the number of frames.
_SUMS = 4  # The length of such a set.
FLOOR_POWER = 1e-10  # -100 dBFS, the rounding noise of 16-bit audio. A signal counts as at least this loud.
_RECENT_SMOOTHING = HOP_S / 0.3  # For the running ERLE.
_VOICE_THRESHOLD = 0.5  # Not `double_talk.threshold`, so that ERLE means the same under every config.
_EARLY_FRAMES = round(3 / HOP_S)  # For this much reference, the network may half take an echo for a voice.
_SURE_VOICE_THRESHOLD = 0.95  # A voice that begins then and never reaches this was echo.
_HANGOVER_FRAMES = round(0.2 / HOP_S)  # Frames are left out for this long after a voice.
_PENDING_FRAMES = 12  # A voice is detected a little after it begins, so each frame is judged this much later.
_USUAL_ERROR_MARGIN = 1.5  # A stretch held no voice if the filter's ERLE in it was this near the usual one.
_LARGEST_ERROR_RATIO = 0.1  # That ERLE must also be over 10 dB.
_LARGEST_DOUBT_DB = 6  # There is no figure if the frames that cannot be judged would lower it by more.
CURRENT_FRAMES = round(0.1 / HOP_S)  # The running ERLE is current for this long after a frame has counted.


class Erle(NamedTuple):
    pending: Doubles
    """A ring of the frames that are yet to be judged. Zeros where the reference did not play."""
    skipped_since_misfit: Doubles
    """The frames left out as voice since a loss of the echo was first suspected."""
    stretch: Doubles
    """The frames left out as voice since one last counted."""
    skipped_while_learning: Doubles
    """The frames left out as voice since the filter was last cancelling."""
    recent: Doubles
    overall: Doubles
    playing: Doubles
    """Every frame in which the reference played, voice or not."""
    now: Scalars


def create() -> Erle:
    skipped_since_misfit, stretch, skipped_while_learning, recent, overall, playing = zeros(
        6, _SUMS, dtype=np.float64
    )
    return Erle(
        zeros(_PENDING_FRAMES, _SUMS, dtype=np.float64),
        skipped_since_misfit,
        stretch,
        skipped_while_learning,
        recent,
        overall,
        playing,
        scalars(
            head=0,
            frames_since_voice=_HANGOVER_FRAMES + _PENDING_FRAMES,
            frames_since_counted=CURRENT_FRAMES,
            voice_is_doubtful=False,
            echo_seen=False,
            search_failed=False,
        ),
    )


def ratio_db(sums: Doubles, signal: int) -> float | None:
    """The microphone over `signal`. None if nothing has been summed, or the microphone is under the floor."""
    mic, other, frames = float(sums[MIC]), float(sums[signal]), float(sums[FRAMES])
    if frames <= 0 or mic <= FLOOR_POWER * frames:
        return None
    return power_db(mic / frames) - power_db(other / frames, FLOOR_POWER)


def is_measurable(erle: Erle) -> bool:
    """Whether there is an echo, and voices that the filter cannot confirm would change little."""
    counted_db, worst_db = (
        ratio_db(erle.overall, OUT),
        ratio_db(erle.overall + erle.skipped_while_learning, OUT),
    )
    return bool(erle.now["echo_seen"][0]) and (counted_db or 0) - (worst_db or 0) < _LARGEST_DOUBT_DB


@kernel
def observe(erle: Erle, near_probability: float, echo_found: bool, searching: bool) -> None:
    """Take in what the frame's detectors say. Call before `add`."""
    now = erle.now[0]
    is_voice = near_probability > _VOICE_THRESHOLD
    if is_voice and not voice_is_heard(erle) and erle.playing[FRAMES] < _EARLY_FRAMES:
        clear(erle.stretch)
        now.voice_is_doubtful = True
    now.voice_is_doubtful &= near_probability < _SURE_VOICE_THRESHOLD
    now.frames_since_voice = 0 if is_voice else now.frames_since_voice + 1
    if now.search_failed and searching:
        # A much louder reference has restarted the search: what played before was too faint to echo.
        clear(erle.recent)
        clear(erle.overall)
    now.echo_seen = now.echo_seen or echo_found
    now.search_failed = not (now.echo_seen or searching)


@kernel
def voice_is_heard(erle: Erle) -> bool:
    return erle.now[0].frames_since_voice <= _HANGOVER_FRAMES


@kernel
def filter_error_ratio(erle: Erle) -> float:
    """The inverse of the filter's running ERLE. 1 until a frame has counted."""
    return (erle.recent[ERROR] + FLOOR_POWER**2) / (erle.recent[MIC] + FLOOR_POWER**2)


@kernel
def _move(source: Doubles, target: Doubles) -> None:
    for i in range(_SUMS):
        target[i] += source[i]
    clear(source)


@kernel
def _leave_out(erle: Erle, frame: Doubles, health: Monitor) -> None:
    for i in range(_SUMS):
        erle.skipped_since_misfit[i] += frame[i]
        erle.stretch[i] += frame[i]
        erle.skipped_while_learning[i] += frame[i] * health.now[0].found


@kernel
def _count(erle: Erle, frame: Doubles) -> None:
    """Add a frame to the sums, and the stretch before it if that turns out to have held no voice."""
    now, stretch = erle.now[0], erle.stretch
    usual_ratio = min(_USUAL_ERROR_MARGIN * filter_error_ratio(erle), _LARGEST_ERROR_RATIO)
    if (now.voice_is_doubtful and now.echo_seen) or stretch[ERROR] < usual_ratio * stretch[MIC]:
        _move(stretch, erle.overall)
        clear(erle.skipped_since_misfit)
    clear(stretch)
    now.voice_is_doubtful = False
    for i in range(_SUMS):
        erle.overall[i] += frame[i]
        erle.recent[i] = smooth(erle.recent[i], frame[i], _RECENT_SMOOTHING)


@kernel
def add(erle: Erle, health: Monitor, playing: bool, powers: tuple[float, float, float]) -> None:
    """`powers` are the microphone's, the filter's error's and the output's."""
    now, state = erle.now[0], health.now[0].state
    now.head = (now.head + 1) % _PENDING_FRAMES
    oldest, lost = erle.pending[now.head], echo_gets_through(health)
    no_voice = now.frames_since_voice > _HANGOVER_FRAMES + _PENDING_FRAMES
    # If an echo turns up after the search has failed, it was leaking until then.
    counts = oldest[FRAMES] > 0 and (no_voice or lost or now.search_failed)
    now.frames_since_counted = 0 if counts else now.frames_since_counted + 1
    if counts:
        _count(erle, oldest)
    else:
        _leave_out(erle, oldest, health)
    # A loss that ends in a jump was a real one, however short.
    if lost or has_just_jumped(health):
        _move(erle.skipped_since_misfit, erle.overall)
    elif not misfit_is_building(health):
        clear(erle.skipped_since_misfit)
    if state not in (LEARNING, LOST):
        clear(erle.skipped_while_learning)
    newest = (powers[MIC], powers[ERROR], powers[OUT], 1.0)
    for i in range(_SUMS):
        oldest[i] = newest[i] if playing else 0.0
        erle.playing[i] += oldest[i]
