"""Double-talk protection for the filters that have none of their own.

The subband filter adapts through double talk and tracks a changed echo path within a few frames. So whatever
a filter's error has beyond the subband filter's is residual echo, which calls for a full step. Error common
to both, beyond the predicted residual echo, is near speech, which calls for none. No level is compared with
the reference's, so an echo louder than the voice is not taken for double talk.
"""

from echocanceller.engine.dsp.framing import TINY_POWER
from echocanceller.jit.kernel import Scalars, kernel, scalars, smooth

# 2 ms at 16 kHz: the step must shrink as a word begins, well before a frame can show it.
_SAMPLE_SMOOTHING = 1 / 32
_FRAME_SMOOTHING = 0.3
_MARGIN = 4.0
# The share of the echo that no linear filter removes is tracked as a minimum, rising 3 dB a second.
_LEAK_RISE = 1.005
_LEAST_LEAK = 1e-3
_FAR_BEHIND = 8.0
_FAR_BEHIND_FRAMES = 16


def create() -> Scalars:
    return scalars(
        sample_error=0.0,
        sample_echo=0.0,
        own_error=0.0,
        subband_error=0.0,
        subband_echo=0.0,
        leak=_LEAST_LEAK,
        misfit=0.0,
        frames_behind=0,
    )


@kernel
def observe_frame(
    control: Scalars, own_error: float, subband_error: float, subband_echo: float, subband_residual: float
) -> bool:
    """Take a frame's powers. Returns whether the echo path has changed under the filter."""
    now = control[0]
    now.own_error = smooth(now.own_error, own_error, _FRAME_SMOOTHING)
    now.subband_error = smooth(now.subband_error, subband_error, _FRAME_SMOOTHING)
    now.subband_echo = smooth(now.subband_echo, subband_echo, _FRAME_SMOOTHING)
    if now.subband_echo > now.subband_error:
        now.leak = max(min(now.leak * _LEAK_RISE, now.subband_error / now.subband_echo), _LEAST_LEAK)
    now.misfit = subband_residual + max(now.own_error - 1.2 * now.subband_error, 0.0)
    is_behind = now.own_error > _FAR_BEHIND * now.subband_error and now.own_error > 0.1 * now.subband_echo
    now.frames_behind = now.frames_behind + 1 if is_behind else now.frames_behind - (now.frames_behind > 0)
    if now.frames_behind < _FAR_BEHIND_FRAMES:
        return False
    now.frames_behind = -4 * _FAR_BEHIND_FRAMES
    return True


@kernel
def step_share(control: Scalars, error: float, echo: float) -> float:
    """How much of its step, from 0 to 1, a filter may take on this sample."""
    now = control[0]
    now.sample_error = smooth(now.sample_error, error * error, _SAMPLE_SMOOTHING)
    now.sample_echo = smooth(now.sample_echo, echo * echo, _SAMPLE_SMOOTHING)
    expected = now.misfit + now.leak * max(now.sample_echo, now.subband_echo)
    return min(_MARGIN * expected / (now.sample_error + TINY_POWER), 1.0) ** 2


@kernel
def reset(control: Scalars) -> None:
    now = control[0]
    now.sample_error = now.sample_echo = now.own_error = now.misfit = 0.0
