"""Everything that one frame of the dashboard shows, and its one-line form."""

from collections.abc import Sequence
from dataclasses import dataclass

from echocanceller.config.settings import Config
from echocanceller.engine.stats import Stats, describe_channels
from echocanceller.ui.terminal.history import Trend
from echocanceller.ui.terminal.summary import clock


@dataclass(frozen=True)
class View:
    """`Dashboard` and its `update` say what the fields mean."""

    title: str
    subtitle: str
    config: Config
    stats: Stats
    trend: Trend
    load: float | None
    latency_ms: float | None
    dropouts: int | None
    caption: str
    problems: Sequence[str]
    remark: str
    """Why there is no echo to cancel, if that is so."""
    badges: Sequence[str]
    footer: Sequence[tuple[str, str]]
    overlay: Sequence[tuple[str, str]]


def rounded(value: float | None, unit: str) -> str:
    return "–" if value is None else f"{round(value)} {unit}"


def tone_list(stats: Stats) -> str:
    return ", ".join(f"{tone.frequency_hz:.0f}" for tone in stats.tones) + " Hz"


def channel_list(stats: Stats) -> str:
    """Empty for a single microphone."""
    uses = [microphone.use for microphone in stats.microphones]
    return describe_channels(uses) if len(uses) > 1 else ""


def plain_line(view: View) -> str:
    """The frame for a log: ASCII, with no colour."""
    stats = view.stats
    parts = [
        clock(stats.time_s),
        f"{stats.talk_state.value:7}",
        f"far {stats.reference_dbfs:.0f} mic {stats.mic_dbfs:.0f} out {stats.out_dbfs:.0f} dBFS",
        f"ERLE {rounded(stats.erle_db, 'dB')} (filter {rounded(stats.filter_erle_db, 'dB')})",
        f"delay {rounded(stats.delay_ms, 'ms')}",
    ]
    if channels := channel_list(stats):
        parts.append(channels)
    if stats.tones:
        parts.append(f"tones {tone_list(stats)}")
    if view.load is not None:
        parts.append(f"CPU {view.load:.1%}")
    if view.latency_ms is not None:
        parts.append(f"latency {rounded(view.latency_ms, 'ms')}")
    if view.dropouts is not None:
        parts.append(f"dropouts {view.dropouts}")
    return "  ".join([*parts, *view.badges]).replace("–", "-")
