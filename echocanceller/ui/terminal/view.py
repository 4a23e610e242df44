"""Everything that one frame of the dashboard shows, and its one-line form."""

from collections.abc import Sequence
from dataclasses import dataclass

from echocanceller.engine.stats import Stats

HISTORY_STEP_S = 0.5


@dataclass(frozen=True, eq=False)
class Trend:
    """What the graphs show. There is a new one every `HISTORY_STEP_S`, and each is laid out once."""

    stats: Stats
    history: Sequence[tuple[float | None, float | None]]
    """Total and filter ERLE, oldest first, a pair for each step."""


@dataclass(frozen=True)
class View:
    title: str
    subtitle: str
    stats: Stats
    trend: Trend
    load: float | None
    latency_ms: float | None
    dropouts: int | None
    caption: str
    problems: Sequence[str]
    warnings: Sequence[str]
    states: Sequence[str]
    badges: Sequence[str]
    footer: Sequence[tuple[str, str]]
    overlay: Sequence[tuple[str, str]]


def figure(value: float | None, unit: str) -> str:
    return "–" if value is None else f"{round(value)} {unit}"


def clock(time_s: float) -> str:
    minutes, seconds = divmod(int(time_s), 60)
    return f"{minutes}:{seconds:02}" if minutes < 60 else f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


def tone_list(stats: Stats) -> str:
    return ", ".join(f"{tone.frequency_hz:.0f}" for tone in stats.tones) + " Hz"


def plain_line(view: View) -> str:
    """The frame for a log: ASCII, with no colour."""
    stats = view.stats
    parts = [
        clock(stats.time_s),
        f"{stats.talk_state.value:7}",
        f"far {stats.reference_dbfs:.0f} mic {stats.mic_dbfs:.0f} out {stats.out_dbfs:.0f} dBFS",
        f"ERLE {figure(stats.erle_db, 'dB')} (filter {figure(stats.filter_erle_db, 'dB')})",
        f"delay {figure(stats.delay_ms, 'ms')}",
    ]
    if stats.tones:
        parts.append(f"tones {tone_list(stats)}")
    if view.load is not None:
        parts.append(f"CPU {view.load:.1%}")
    if view.latency_ms is not None:
        parts.append(f"latency {figure(view.latency_ms, 'ms')}")
    if view.dropouts is not None:
        parts.append(f"dropouts {view.dropouts}")
    return "  ".join([*parts, *view.badges]).replace("–", "-")
