"""Mutes the output under the far end's sound, from a dropout until the canceller has the echo again."""

from typing import NamedTuple

from echocanceller.engine.compiled.kernel import Floats, Scalars, kernel, scalars
from echocanceller.streams.ring import Samples

_FAR_SOUND_POWER = 1e-6  # -60 dBFS
_CLOSING_S, _OPENING_S = 0.003, 0.02


class EchoGuard(NamedTuple):
    sample_rate: int
    now: Scalars
    """It is armed while the audio thread has raised more `alarms` than another has `cleared`. That one also
    sets `echo_s`: how long after a sound its echo lasts, or 0 where there is no echo."""

    @property
    def is_armed(self) -> bool:
        return bool(self.now["alarms"][0] != self.now["cleared"][0])


def create_guard(sample_rate: int) -> EchoGuard:
    now = scalars(alarms=0, cleared=0, echo_s=0.0, far_quiet_s=1e9, far_sound_s=0.0, gain=1.0)
    return EchoGuard(sample_rate, now)


@kernel
def apply_guard(guard: EchoGuard, reference: Samples, voice: Floats) -> None:
    now, length_s = guard.now[0], len(voice) / guard.sample_rate
    samples, energy = reference.flat, 0.0
    for i in range(reference.size):
        energy += float(samples[i]) ** 2
    if energy > _FAR_SOUND_POWER * reference.size:
        now.far_quiet_s, now.far_sound_s = 0.0, now.far_sound_s + length_s
    else:
        now.far_quiet_s += length_s
    closed = now.alarms != now.cleared and now.far_quiet_s < now.echo_s
    if closed or now.gain < 1:
        slope = (-1 / _CLOSING_S if closed else 1 / _OPENING_S) / guard.sample_rate
        for i in range(len(voice)):
            now.gain = min(max(now.gain + slope, 0.0), 1.0)
            voice[i] *= now.gain
