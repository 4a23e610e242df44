"""The time series of a run, as CSV."""

import csv
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from echocanceller.engine.dsp.decibels import power_db
from echocanceller.files.whole_files import whole_file
from echocanceller.offline.steps import Step

# Users' scripts read these: add columns at the end, and never rename one.
COLUMNS = (
    "time_s",
    "reference_dbfs",
    "mic_dbfs",
    "out_dbfs",
    "residual_echo_dbfs",
    "erle_db",
    "filter_erle_db",
    "talk_state",
    "near_probability",
    "delay_ms",
    "drift_ppm",
    "delay_jumps",
    "clipped_samples",
    "recoveries",
    "adaptation",
)


def measurements(step: Step) -> dict[str, object]:
    """None stands for what cannot be measured at that moment."""
    row = {name: getattr(step.stats, name) for name in COLUMNS} | {"time_s": step.end_s}
    # The canceller's own meters lag by its latency, and read the reference at the echo's delay.
    for name in ("reference", "mic", "out"):
        row[f"{name}_dbfs"] = _level_dbfs(getattr(step, name))
    row["residual_echo_dbfs"] = min(row["residual_echo_dbfs"], row["out_dbfs"])
    if not step.stats.erle_is_current:
        row |= {"erle_db": None, "filter_erle_db": None}
    if step.stats.delay_ms is None:
        row["drift_ppm"] = None
    return row


def _level_dbfs(samples: np.ndarray) -> float:
    squares = np.square(samples, dtype=np.float64)
    return power_db(float(squares.sum(where=np.isfinite(squares))) / max(samples.size, 1))


@contextmanager
def metrics_output(path: Path) -> Iterator[Callable[[Step], None]]:
    with whole_file(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(COLUMNS)

        def write(step: Step) -> None:
            values = measurements(step).values()
            writer.writerow(round(value, 3) if isinstance(value, float) else value for value in values)

        yield write
