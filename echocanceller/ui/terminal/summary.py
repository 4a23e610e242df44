"""Prints the summary of a run, as JSON or as lines to read."""

import json
import math
from collections.abc import Iterable
from typing import Any, TextIO

from echocanceller.engine.summary import Summary
from echocanceller.ui.terminal.messages import plain

Row = tuple[str, str]


def summary_rows(summary: Summary) -> list[Row]:
    erle, delay = "not measured: no echo was found", "no echo found"
    if summary["delay_ms"] is not None:
        erle = "not measured: the far end never talked alone"
        delay = f"{summary['delay_ms']:.0f} ms, drifting {round(summary['drift_ppm']):+d} ppm"
    if summary["erle_db"] is not None:
        erle = (
            f"{figure(summary['erle_db'], 'dB')} (the filter alone {figure(summary['filter_erle_db'], 'dB')})"
        )
    rows = [
        ("Audio", f"{summary['duration_s']:.1f} s at {summary['sample_rate']} Hz"),
        ("Filter", f"{summary['algorithm']}, latency {summary['latency_ms']:.0f} ms"),
        ("ERLE", erle),
        ("Echo delay", delay),
    ]
    if summary["cpu_percent"] is not None:
        rows.append(("CPU", f"{summary['cpu_percent']:.1f}% of one core"))
    if summary.get("tones_hz"):
        rows.append(("Tones removed", ", ".join(f"{hertz:.0f}" for hertz in summary["tones_hz"]) + " Hz"))
    counts = {"Delay jumps": "delay_jumps", "Clipped samples": "clipped_samples", "Recoveries": "recoveries"}
    return rows + [(label, str(summary[key])) for label, key in counts.items() if summary[key]]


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
