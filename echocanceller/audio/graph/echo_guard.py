"""Mutes the output under the far end's sound, from a dropout until the canceller has the echo again."""

from typing import NamedTuple

from echocanceller.audio.buffers.ring import Ring, Samples, frames_written
from echocanceller.jit.kernel import Floats, Scalars, kernel, scalars

_FAR_SOUND_POWER = 1e-6  # -60 dBFS. Anything quieter leaves no audible echo.
_BLOCK_S = 0.01  # That power is measured over this much time.
_PLAYED_AHEAD_S = 0.05  # Sound enters the ring about this long before the microphone is paired with it.
_USUAL_ECHO_S = 0.5  # Most echoes have come and faded within this time.
_REVERBERATION_S = 0.35  # How long after its strongest arrival an echo can be heard, in an ordinary room.
_ATTACK_S = 0.003  # The mute fades in over this time.
_RELEASE_S = 0.02  # And it fades out over this.
_CANCELLING_S = 0.3  # The engine takes this much of the far end's sound to notice that the echo was lost.
# A poor loudspeaker or a near voice can keep the error high. By now the suppressor has taken over.
_LONGEST_S = 3.0


class EchoGuard(NamedTuple):
    sample_rate: int
    now: Scalars
    """It is armed while the audio thread has raised more `alarms` than `GuardControl` has `cleared`. `echo_s`
    is how long after a sound its echo lasts, or 0 where there is no echo."""


class GuardControl:
    """Disarms the guard, from a slow thread. Its times count only while the far end sounds."""

    def __init__(self, guard: EchoGuard) -> None:
        self._now = guard.now
        self._alarms = 0
        self._alarm_s = self._failing_s = 0.0

    def update(self, delay_s: float | None, is_cancelling: bool, is_aligned: bool) -> None:
        """`delay_s` is None while no echo is known, as on headphones. Muting could then only harm."""
        now = self._now
        alarms, far_sound_s = int(now["alarms"][0]), float(now["far_sound_s"][0])
        if delay_s is None:
            now["echo_s"], now["cleared"] = 0, alarms
            return
        now["echo_s"] = delay_s + _REVERBERATION_S
        if alarms != self._alarms or not is_aligned:
            self._alarms, self._alarm_s = alarms, far_sound_s
        # Until the delay has passed, the microphone still hears what was played before the dropout.
        if not is_cancelling or far_sound_s - self._alarm_s <= delay_s:
            self._failing_s = far_sound_s
        if far_sound_s - self._failing_s >= _CANCELLING_S or far_sound_s - self._alarm_s >= _LONGEST_S:
            now["cleared"] = alarms


def create_guard(sample_rate: int) -> EchoGuard:
    return EchoGuard(
        sample_rate, scalars(alarms=0, cleared=0, echo_s=0.0, far_sound_s=0.0, muted_s=0.0, gain=1.0)
    )


@kernel
def _has_sound(block: Samples) -> bool:
    samples, energy = block.flat, 0.0
    for i in range(block.size):
        energy += float(samples[i]) ** 2
    return energy > _FAR_SOUND_POWER * block.size


@kernel
def _has_played(played: Ring, from_s: float, to_s: float) -> bool:
    """Both times count back from the newest frame."""
    newest, capacity = frames_written(played), len(played.samples)
    oldest = max(newest - round(from_s * played.sample_rate), 0)
    stop = newest - round(to_s * played.sample_rate)
    while stop > oldest:
        end = (stop - 1) % capacity + 1
        frames = min(round(_BLOCK_S * played.sample_rate) + 1, stop - oldest, end)
        if _has_sound(played.samples[end - frames : end]):
            return True
        stop -= frames
    return False


@kernel
def note_first_pair(guard: EchoGuard, played: Ring) -> None:
    """A microphone that opens in mid-sound hears the echo of sound that the canceller never got."""
    guard.now[0].muted_s = _USUAL_ECHO_S * _has_played(played, _USUAL_ECHO_S, _PLAYED_AHEAD_S)


@kernel
def apply_guard(guard: EchoGuard, played: Ring, reference: Samples, voice: Floats) -> None:
    """It goes by all that was `played` lately, since after a dropout the paired `reference` may be wrong."""
    now, length_s = guard.now[0], len(voice) / guard.sample_rate
    is_muted, now.muted_s = now.muted_s > 0, max(now.muted_s - length_s, 0.0)
    if now.alarms != now.cleared and now.echo_s:
        now.far_sound_s += _has_sound(reference) * length_s
        is_muted |= _has_played(played, now.echo_s + _PLAYED_AHEAD_S, 0.0)
    if is_muted or now.gain < 1:
        slope = (-1 / _ATTACK_S if is_muted else 1 / _RELEASE_S) / guard.sample_rate
        for i in range(len(voice)):
            now.gain = min(max(now.gain + slope, 0.0), 1.0)
            voice[i] *= now.gain
