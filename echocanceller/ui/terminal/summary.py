"""Prints the summary of a run, as JSON or as lines to read."""

import json
import math
from collections.abc import Iterable
from typing import Any, TextIO

from echocanceller.engine.stats import describe_channels
from echocanceller.engine.summary import Summary
from echocanceller.ui.terminal.messages import plain

Row = tuple[str, str]
"""A label and its text."""
MOMENT_WORDS = {"leak": "echo may remain", "doubt": "both talk: the voice may be harmed"}


def summary_rows(summary: Summary) -> list[Row]:
    if not summary.get("has_reference", True):
        return [
            ("Audio", f"{summary['duration_s']:.1f} s at {summary['sample_rate']} Hz"),
            ("Removed", "noise only, since there is no reference"),
        ]
    erle, delay = "not measured: no echo was found", "no echo found"
    if summary["delay_ms"] is not None:
        erle = "not measured: the far end was never surely alone"
        delay = f"{round(summary['delay_ms'])} ms, drifting {round(summary['drift_ppm']):+d} ppm"
    if summary["erle_db"] is not None:
        erle = _erle_text(summary["erle_db"], summary["filter_erle_db"])
    rows = [
        ("Audio", f"{summary['duration_s']:.1f} s at {summary['sample_rate']} Hz"),
        ("Filter", f"{summary['algorithm']}, latency {summary['latency_ms']:.0f} ms"),
        ("ERLE", erle),
    ]
    if summary.get("median_erle_db") is not None:
        typical = _erle_text(summary["median_erle_db"], summary["median_filter_erle_db"])
        rows[-1:] = [
            ("ERLE", f"{typical}: the median of what was shown"),
            ("ERLE in all", f"{erle}, counting the time spent learning"),
        ]
    if summary["mic_to_output_db"] is not None:
        ratio = figure(summary["mic_to_output_db"], "dB")
        rows.append(("Mic over output", f"{ratio} while the reference played, with any near voice"))
    rows.append(("Echo delay", delay))
    if summary["cpu_percent"] is not None:
        rows.append(("CPU", f"{summary['cpu_percent']:.1f}% of one core"))
    if len(summary.get("microphones", ())) > 1:
        rows.append(("Microphone", describe_channels(summary["microphones"])))
    if summary.get("tones_hz"):
        rows.append(("Tones removed", ", ".join(f"{hertz:.0f}" for hertz in summary["tones_hz"]) + " Hz"))
    counts = {"Delay jumps": "delay_jumps", "Clipped samples": "clipped_samples", "Recoveries": "recoveries"}
    return rows + [(label, str(summary[key])) for label, key in counts.items() if summary[key]]


def moment_rows(summary: Summary) -> list[Row]:
    return [
        ("" if index else "Listen at", f"{clock(moment['from_s'])}  {MOMENT_WORDS[moment['kind']]}")
        for index, moment in enumerate(summary["moments"])
    ]


def clock(time_s: float) -> str:
    minutes, seconds = divmod(int(time_s), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}" if minutes >= 60 else f"{minutes}:{seconds:02}"


def _erle_text(total_db: float, filter_db: float) -> str:
    return f"{figure(total_db, 'dB')} (the filter alone {figure(filter_db, 'dB')})"


def print_summary(
    summary: Summary, as_json: bool, extra_rows: Iterable[Row] = (), file: TextIO | None = None
) -> None:
    """To standard output unless `file` is given. `extra_rows` word a command's own keys for a reader."""
    if as_json:
        print_json(summary, file)
        return
    rows = [*summary_rows(summary), *extra_rows]
    width = max(len(label) for label, _ in rows)
    for label, text in rows:
        print(f"{label:<{width}}  {plain(text)}", file=file)


def print_json(summary: Summary, file: TextIO | None = None) -> None:
    print(json.dumps(_rounded(summary), default=str), file=file)


def figure(value: float | None, unit: str = "") -> str:
    return "-" if value is None else f"{round(value, 1) + 0.0:.1f} {unit}".strip()


def _rounded(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null."""
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.8g}") if math.isfinite(value) else None
    return value
