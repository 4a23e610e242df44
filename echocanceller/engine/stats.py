"""What a canceller reports about itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from echocanceller.engine.health.states import Health
from echocanceller.engine.problems.problem import Problem


class TalkState(StrEnum):
    SILENCE = "silence"
    FAR = "far"
    NEAR = "near"
    BOTH = "both"


class ChannelUse(StrEnum):
    IN_USE = "in-use"
    COPY = "copy"
    DEAD = "dead"
    NOISY = "noisy"
    FAINT = "faint"
    PLAYBACK = "playback"
    NOT_CHOSEN = "not-chosen"


_WHY_UNUSED = {
    ChannelUse.COPY: "is a copy of another",
    ChannelUse.DEAD: "is dead",
    ChannelUse.NOISY: "is too noisy",
    ChannelUse.FAINT: "is faint or covered",
    ChannelUse.PLAYBACK: "seems to carry the playback",
    ChannelUse.NOT_CHOSEN: "is left out by microphones.combine",
}


@dataclass(frozen=True)
class Microphone:
    """One channel of the microphone."""

    use: ChannelUse
    """`in-use`, or why it is not."""
    is_lead: bool
    """The output has the voice as this channel hears it. The timing and the meters are this channel's too."""

    @property
    def in_use(self) -> bool:
        return self.use is ChannelUse.IN_USE


def describe_channels(uses: Sequence[str], numbers: Sequence[int] = ()) -> str:
    """As in "channels 1, 2 in use; 3 is dead". `numbers` are the device's, if they are not 1, 2 and so on."""
    numbered = list(zip(numbers or range(1, len(uses) + 1), map(ChannelUse, uses), strict=True))
    used = [str(number) for number, use in numbered if use is ChannelUse.IN_USE]
    unused = [f"{number} {_WHY_UNUSED[use]}" for number, use in numbered if use is not ChannelUse.IN_USE]
    return "; ".join([f"channel{'s' * (len(used) > 1)} {', '.join(used)} in use", *unused])


@dataclass(frozen=True)
class Tone:
    frequency_hz: float
    level_dbfs: float
    """Before its removal."""


@dataclass(frozen=True)
class Stats:
    """A snapshot. Levels are RMS over the last 100 ms, and -120 dBFS in digital silence.

    ERLE (echo return loss enhancement) is microphone power over output power, counted while the reference
    plays and no near voice is heard. While the filter has lost the echo, what sounds like a voice counts too.
    The output counts as at least -100 dBFS. ERLE keeps its last value while nothing counts. It is None
    until an echo has been found, and while a filter that has not learned it cannot tell a voice from a leak.
    """

    time_s: float
    """How much audio has been processed."""
    reference_dbfs: float
    mic_dbfs: float
    out_dbfs: float
    residual_echo_dbfs: float
    """An estimate of the echo left in the output."""
    erle_db: float | None
    """All stages together, over about the last second that counted."""
    filter_erle_db: float | None
    """The adaptive filter alone, likewise."""
    mean_erle_db: float | None
    """All stages together, over all the time that counted."""
    mean_filter_erle_db: float | None
    talk_state: TalkState
    near_probability: float
    """How likely it is, from 0 to 1, that someone at the microphone is speaking now."""
    far_active_s: float
    """For how long in all the reference has carried sound."""
    delay_ms: float | None
    """From the reference to its echo's strongest arrival. None while no echo has been found."""
    drift_ppm: float
    """How fast the delay grows, in microseconds per second."""
    delay_jumps: int
    clipped_samples: int
    """Microphone samples at full scale so far."""
    recoveries: int
    """How often the canceller has met unusable input or a diverging filter, and put itself right."""
    echo_path_db: tuple[float, ...]
    """The learned echo path's gain against time, in steps of `echo_path_step_ms`."""
    echo_path_start_ms: float
    echo_path_step_ms: float
    tones: tuple[Tone, ...] = ()
    """What the line canceller is removing, lowest first."""
    problem: Problem | None = None
    """Why the echo is not being removed. None while all is well, and when there is no echo to remove."""
    erle_is_current: bool = False
    """Whether `erle_db` and `filter_erle_db` are being measured now, rather than held."""
    mic_to_output_db: float | None = None
    """Microphone energy over output energy in all the time that the reference played, near voice and all."""
    health: Health = Health.NO_ECHO
    """Whether the echo is being removed."""
    tail_ms: float = 0
    """How much of the echo path the filter now models, in the band where that is longest."""
    reverberation_time_s: float | None = None
    """The room's RT60, from the decay of the learned echo path. None until enough of it is known."""
    adaptation: float = 0.0
    """How much of its step the filter took over the last 100 ms, from 0 to 1. 0 while nothing plays."""
    microphones: tuple[Microphone, ...] = (Microphone(ChannelUse.IN_USE, True),)
    """For each channel of the microphone."""

    @property
    def lead_channel(self) -> int:
        """Counted from 0."""
        return [microphone.is_lead for microphone in self.microphones].index(True)
