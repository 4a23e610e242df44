"""The dashboard for `demo` and `replay --realtime`, which have no devices and only one key."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from echocanceller.engine.canceller import EchoCanceller
from echocanceller.offline.steps import Step
from echocanceller.ui.terminal.dashboard import Dashboard
from echocanceller.ui.terminal.keyboard import keyboard


@contextmanager
def step_display(
    title: str, subtitle: str, canceller: EchoCanceller, caption_at: Callable[[float], str] = lambda _: ""
) -> Iterator[Callable[[Step], None]]:
    """Gives a function that shows a step, and that raises KeyboardInterrupt once `q` is pressed."""
    latency_ms = 1000 * canceller.latency_samples / canceller.sample_rate
    keys = keyboard() if sys.stderr.isatty() else nullcontext()
    with keys as read_keys, Dashboard(canceller, title, subtitle) as dashboard:
        if read_keys:
            dashboard.footer = [("q", "quit")]

        def show(step: Step) -> None:
            if read_keys and "q" in read_keys(0).lower():
                raise KeyboardInterrupt
            dashboard.update(
                step.stats, load=step.load, latency_ms=latency_ms, caption=caption_at(step.end_s)
            )

        yield show
