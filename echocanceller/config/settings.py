"""Every setting, with its type, limits, default and meaning."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator

Algorithm = Literal["subband", "fast-hinf", "nlms", "affine-projection"]
Control = Literal["step", "geigel", "cross-correlation", "off"]


class Section(BaseModel):
    # Validating a default makes 1 a float. Left an int, it would have the kernels compiled a second time.
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, validate_default=True)


class SubbandSettings(Section):
    rule: Literal["hinf", "nlms"] = Field(
        default="hinf",
        description="The update rule in each band: the H-infinity recursion, which is a Kalman filter "
        "unless gamma is set, or NLMS.",
    )
    gamma: float | None = Field(
        default=None,
        gt=1,
        le=1e6,
        description="The H-infinity bound. The filter remembers gamma squared frames of 7.5 ms. Empty is "
        "the limit of a large gamma, a Kalman filter.",
    )
    tracking: float = Field(
        default=3e-4,
        ge=1e-6,
        le=0.1,
        description="The process noise: how much the echo path is expected to change per frame. "
        "More follows movement sooner; less cancels a still room more deeply.",
    )


class FastHinfSettings(Section):
    gamma: float | None = Field(
        default=None,
        gt=1,
        le=1e6,
        description="The H-infinity bound. The filter remembers gamma squared samples, and on speech needs "
        "five times its length to be stable. Empty chooses a value that suits the length.",
    )


class NlmsSettings(Section):
    step: float = Field(
        default=0.7,
        gt=0,
        le=1,
        description="Step size, also of the subband NLMS rule. More learns sooner; less settles deeper.",
    )
    pre_emphasis: float = Field(
        default=0.9,
        ge=0,
        le=0.99,
        description="The most that a first-order filter flattens the reference before NLMS learns from it. "
        "More learns the treble of speech sooner; 0 is plain NLMS.",
    )


class AffineProjectionSettings(Section):
    order: int = Field(
        default=8, ge=1, le=64, description="Projection order. More learns speech sooner and costs more."
    )
    step: float = Field(
        default=0.25, gt=0, le=1, description="Step size. More learns sooner; less settles deeper."
    )
    regularization: float = Field(
        default=0.05,
        ge=1e-6,
        le=10,
        description="Diagonal loading, as a share of the reference's usual energy. More resists noise; "
        "less learns sooner.",
    )


def with_auto_tail(changes: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Changes that name `tail_ms` and not `auto_tail` fix the tail at that length."""
    key = f"{prefix}auto_tail"
    return changes | {key: changes.get(key, False)} if f"{prefix}tail_ms" in changes else changes


class FilterSettings(Section):
    algorithm: Algorithm = Field(default="subband", description="The adaptive filter.")
    tail_ms: float = Field(
        default=192,
        ge=16,
        le=1000,
        description="How much of the echo path the filter models, from 15 ms before its strongest "
        "arrival. Longer suits reverberant rooms, learns more slowly and costs more.",
    )
    auto_tail: bool = Field(
        default=True,
        description="Lets the subband filter fit its tail to the room, in each band and up to a second, "
        "starting from tail_ms. A config that names tail_ms and not this keeps that length.",
    )
    subband: SubbandSettings = SubbandSettings()
    fast_hinf: FastHinfSettings = FastHinfSettings()
    nlms: NlmsSettings = NlmsSettings()
    affine_projection: AffineProjectionSettings = AffineProjectionSettings()

    @model_validator(mode="before")
    @classmethod
    def _keep_a_named_tail(cls, values: Any) -> Any:
        return with_auto_tail(values) if isinstance(values, dict) else values

    @property
    def tail_fits_room(self) -> bool:
        """The other filters keep their papers' form, with a fixed length."""
        return self.auto_tail and self.algorithm == "subband" and self.subband.rule == "hinf"


class MicrophonesSettings(Section):
    combine: Literal["beam", "mix", "first"] = Field(
        default="beam",
        description="For a microphone with 2 to 8 channels: cancel the echo on each and combine them with "
        "an adaptive beamformer, take their mean, or use the first alone.",
    )


class FilterBankSettings(Section):
    low_latency: bool = Field(
        default=False, description="Halves the latency from 31 ms to 16 ms, at some cost in voice quality."
    )


class HighPassSettings(Section):
    cutoff_hz: float = Field(
        default=40, ge=0, le=500, description="Removes offset and rumble below this frequency. 0 is off."
    )


class DelaySettings(Section):
    max_ms: float = Field(
        default=1000, ge=50, le=5000, description="The longest delay from reference to echo to search for."
    )
    fixed_ms: float | None = Field(
        default=None, ge=0, le=5000, description="A known delay, to use in place of the one found."
    )
    correct_drift: bool = Field(
        default=True, description="Resamples the reference to follow clock drift and a wandering delay."
    )


class DoubleTalkSettings(Section):
    control: Control = Field(
        default="step",
        description="What holds adaptation back in double talk: a step that follows the residual echo's part "
        "of the error, Geigel's detector, normalised cross-correlation, or nothing. The Kalman filter needs "
        "none, and ignores this.",
    )
    step_threshold_db: float = Field(
        default=0,
        ge=-20,
        le=20,
        description="For step: how far the error may rise above the residual echo before the step shrinks. "
        "More learns sooner; less holds better under a voice.",
    )
    geigel_threshold: float = Field(
        default=0.5,
        gt=0,
        le=100,
        description="For geigel: adaptation stops while the microphone exceeds this times the reference's "
        "recent peak. It must be above the echo's own gain, or the filter never learns.",
    )
    correlation_threshold: float = Field(
        default=0.95,
        gt=0,
        lt=1,
        description="For cross-correlation: adaptation stops while the microphone's normalised correlation "
        "with the reference is under this. More stops for a quieter voice, and also for noise.",
    )
    threshold: float = Field(
        default=0.5,
        gt=0,
        lt=1,
        description="The near-speech probability above which the near end counts as talking. More gives "
        "fewer false barge-ins; less notices a voice sooner. While it counts, the control step is 6 dB "
        "stricter.",
    )
    onset_ms: float = Field(
        default=30,
        ge=0,
        le=1000,
        description="How long a voice must last before the near end counts as talking. More ignores knocks "
        "and slips of echo; less notices a voice sooner.",
    )
    hangover_ms: float = Field(
        default=200, ge=0, le=2000, description="How long the near end still counts as talking after a word."
    )


class SuppressorSettings(Section):
    enabled: bool = Field(default=True, description="Removes the echo that the filter leaves.")
    method: Literal["learned", "classical", "combined"] = Field(
        default="learned",
        description="A recurrent network, a Wiener gain, or the lower gain of the two. The network "
        "also removes noise while the far end plays; the Wiener gain costs less.",
    )
    network: Literal["small", "large"] = Field(
        default="small",
        description="The large network keeps more of a voice under echo and noise, for about twice the CPU.",
    )
    strength: float = Field(
        default=1, ge=0, le=4, description="More removes more echo; less keeps more of the voice."
    )
    remove_noise: bool = Field(
        default=False,
        description="Keeps the suppressor at work when nothing plays, so that the room's noise is removed "
        "all the time. Otherwise the microphone then passes unchanged.",
    )
    voice_floor_db: float = Field(
        default=-47,
        ge=-80,
        le=0,
        description="The network's lowest gain during the near end's turn. More leaves fewer holes in the "
        "voice, which a speech recogniser minds; less leaves less echo and noise under it.",
    )
    half_rate: bool = Field(
        default=False,
        description="Runs the network on every second frame. That halves its cost, and blurs onsets.",
    )
    smoothing: bool = Field(
        default=False,
        description="Has no effect, and is accepted so that older configs load. Raise strength instead.",
    )
    comfort_noise: bool = Field(
        default=True, description="Fills what is removed with noise shaped like the room's own."
    )
    comfort_noise_db: float = Field(
        default=-15,
        ge=-60,
        le=0,
        description="The comfort noise's level against the room's noise. At 0 the background "
        "stays level when the far end starts and stops; less is quieter while it plays.",
    )


class GainControlSettings(Section):
    enabled: bool = Field(
        default=False,
        description="Lifts a quiet talker, slowly and only while they speak, and limits peaks to -1 dBFS.",
    )
    target_dbfs: float = Field(
        default=-24, ge=-40, le=-10, description="The level to lift speech to. Louder speech stays as it is."
    )
    max_gain_db: float = Field(
        default=18,
        ge=0,
        le=40,
        description="The most that speech is lifted. It is lifted less where the noise under it would pass "
        "-55 dBFS. At 0 only the limiter acts.",
    )


class LineCancellerSettings(Section):
    enabled: bool = Field(
        default=False,
        description="Finds and removes steady tones: mains hum, coil whine, a feedback whistle.",
    )
    max_tones: int = Field(
        default=16,
        ge=1,
        le=64,
        description="How many tones are removed at once. Each harmonic counts as one.",
    )
    steady_ms: float = Field(
        default=1000,
        ge=300,
        le=10000,
        description="How long a tone must last to be removed. More spares held notes; less acts sooner.",
    )
    max_width_hz: float = Field(
        default=30,
        ge=2,
        le=200,
        description="The widest a notch may grow. More holds a wavering tone; less keeps more of the voice.",
    )


class Config(Section):
    """All settings of a canceller. Immutable; `load_config` makes one."""

    microphones: MicrophonesSettings = MicrophonesSettings()
    filter: FilterSettings = FilterSettings()
    filter_bank: FilterBankSettings = FilterBankSettings()
    high_pass: HighPassSettings = HighPassSettings()
    delay: DelaySettings = DelaySettings()
    double_talk: DoubleTalkSettings = DoubleTalkSettings()
    suppressor: SuppressorSettings = SuppressorSettings()
    gain_control: GainControlSettings = GainControlSettings()
    line_canceller: LineCancellerSettings = LineCancellerSettings()
