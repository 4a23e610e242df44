"""Double-talk protection for the filters that have none of their own.

The subband H∞ pair learns through double talk and follows a moved room within a few frames. So error that
it does not share is echo, which calls for a full step; error that it shares and did not predict is the near
voice, which calls for none. No level is compared with the reference's, so a loud echo does not fool it.
"""

from echocanceller.engine.compiled.kernel import Scalars, follow, kernel, scalars
from echocanceller.engine.dsp.framing import TINY_POWER

# 2 ms at 16 kHz: the step must shrink as a word begins, well before a frame can show it.
_SAMPLE_SHARE = 1 / 32
_FRAME_SHARE = 0.3
_MARGIN = 4.0
# The share of the echo that a real device leaves unexplained is tracked as a minimum, rising 3 dB a second.
_LEAK_RISE = 1.005
_LEAST_LEAK = 1e-3
_FAR_BEHIND = 8.0
_FAR_BEHIND_FRAMES = 16


def create() -> Scalars:
    return scalars(
        sample_error=0.0,
        sample_echo=0.0,
        own_error=0.0,
        guide_error=0.0,
        guide_echo=0.0,
        leak=_LEAST_LEAK,
        misfit=0.0,
        frames_behind=0,
    )


@kernel
def observe_frame(
    control: Scalars, own_error: float, guide_error: float, guide_echo: float, guide_residual: float
) -> bool:
    """Take a frame's powers. Returns whether the echo path has changed under the filter."""
    now = control[0]
    now.own_error = follow(now.own_error, own_error, _FRAME_SHARE)
    now.guide_error = follow(now.guide_error, guide_error, _FRAME_SHARE)
    now.guide_echo = follow(now.guide_echo, guide_echo, _FRAME_SHARE)
    if now.guide_echo > now.guide_error:
        now.leak = max(min(now.leak * _LEAK_RISE, now.guide_error / now.guide_echo), _LEAST_LEAK)
    now.misfit = guide_residual + max(now.own_error - 1.2 * now.guide_error, 0.0)
    is_behind = now.own_error > _FAR_BEHIND * now.guide_error and now.own_error > 0.1 * now.guide_echo
    now.frames_behind = now.frames_behind + 1 if is_behind else now.frames_behind - (now.frames_behind > 0)
    if now.frames_behind < _FAR_BEHIND_FRAMES:
        return False
    now.frames_behind = -4 * _FAR_BEHIND_FRAMES
    return True


@kernel
def step_share(control: Scalars, error: float, echo: float) -> float:
    """How much of its step, from 0 to 1, a filter may take on this sample."""
    now = control[0]
    now.sample_error = follow(now.sample_error, error * error, _SAMPLE_SHARE)
    now.sample_echo = follow(now.sample_echo, echo * echo, _SAMPLE_SHARE)
    expected = now.misfit + now.leak * max(now.sample_echo, now.guide_echo)
    return min(_MARGIN * expected / (now.sample_error + TINY_POWER), 1.0) ** 2


@kernel
def reset(control: Scalars) -> None:
    now = control[0]
    now.sample_error = now.sample_echo = now.own_error = now.misfit = 0.0
