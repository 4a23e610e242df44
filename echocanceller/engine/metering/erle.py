"""The one definition of ERLE: microphone energy over output energy, in the frames that count.

A frame counts while the reference plays, unless a near voice is heard. A voice is believed only while the
filter holds the echo: otherwise it may be the echo itself, and the frame counts. So in doubt ERLE errs low.
"""

from typing import NamedTuple

import numpy as np

from echocanceller.engine.compiled.kernel import Doubles, Scalars, clear, kernel, scalars, smooth, zeros
from echocanceller.engine.dsp.decibels import power_db
from echocanceller.engine.dsp.framing import HOP_S

# A set of sums holds three signals' powers and the number of frames.
MIC, ERROR, OUT, FRAMES = range(4)
_SUMS = 4
# -100 dBFS, the rounding noise of 16-bit audio. A signal counts as at least this loud.
FLOOR_POWER = 1e-10
_RECENT_SMOOTHING = HOP_S / 0.3
# These are not the double_talk settings, so that ERLE means the same under every config.
_VOICE_PROBABILITY = 0.5
_HANGOVER_FRAMES = round(0.2 / HOP_S)
# A voice is detected a little after it begins, so each frame is judged this many frames later.
_PENDING_FRAMES = 12
CURRENT_FRAMES = round(0.1 / HOP_S)


class Erle(NamedTuple):
    pending: Doubles
    """A ring of the frames that are yet to be judged. Zeros where the reference did not play."""
    doubtful: Doubles
    """The frames left out as voice since a loss of the echo was first suspected."""
    recent: Doubles
    overall: Doubles
    playing: Doubles
    """Every frame in which the reference played, voice or not."""
    now: Scalars


def create() -> Erle:
    return Erle(
        zeros(_PENDING_FRAMES, _SUMS, dtype=np.float64),
        zeros(_SUMS, dtype=np.float64),
        zeros(_SUMS, dtype=np.float64),
        zeros(_SUMS, dtype=np.float64),
        zeros(_SUMS, dtype=np.float64),
        scalars(
            head=0,
            frames_since_voice=_HANGOVER_FRAMES + _PENDING_FRAMES,
            frames_since_counted=CURRENT_FRAMES,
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


@kernel
def observe(erle: Erle, near_probability: float, echo_found: bool, searching: bool) -> None:
    """Take in what the frame's detectors say. Call before `add`."""
    now = erle.now[0]
    now.frames_since_voice = 0 if near_probability > _VOICE_PROBABILITY else now.frames_since_voice + 1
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
def filter_leak(erle: Erle) -> float:
    """The filter's running ERLE as a share of the echo's power. 1 until a frame has counted."""
    return (erle.recent[ERROR] + FLOOR_POWER**2) / (erle.recent[MIC] + FLOOR_POWER**2)


@kernel
def add(erle: Erle, lost: bool, suspected: bool, playing: bool, powers: tuple[float, float, float]) -> None:
    """`powers` are the microphone's, the filter's error's and the output's."""
    now = erle.now[0]
    now.head = (now.head + 1) % _PENDING_FRAMES
    oldest = erle.pending[now.head]
    no_voice = now.frames_since_voice > _HANGOVER_FRAMES + _PENDING_FRAMES
    # If an echo turns up after the search has failed, it was leaking until then.
    counts = oldest[FRAMES] > 0 and (no_voice or lost or now.search_failed)
    now.frames_since_counted = 0 if counts else now.frames_since_counted + 1
    newest = (powers[MIC], powers[ERROR], powers[OUT], 1.0)
    for i in range(_SUMS):
        if counts:
            erle.overall[i] += oldest[i]
            erle.recent[i] = smooth(erle.recent[i], oldest[i], _RECENT_SMOOTHING)
        else:
            erle.doubtful[i] += oldest[i]
        if lost:
            erle.overall[i] += erle.doubtful[i]
        if lost or not suspected:
            erle.doubtful[i] = 0
        oldest[i] = newest[i] if playing else 0.0
        erle.playing[i] += oldest[i]
