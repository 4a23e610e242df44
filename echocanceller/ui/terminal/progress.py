"""A progress bar on standard error. Off a terminal it shows nothing."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from echocanceller.ui.terminal.console import open_console
from echocanceller.ui.terminal.messages import plain

_MAX_LABEL_LENGTH = 40  # Leaves room for the bar on 80 columns.


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Gives a function that takes the fraction done, from any thread."""
    console = open_console(sys.stderr)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
    )
    with Progress(
        *columns, console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal
    ) as progress:
        task = progress.add_task(plain(label)[:_MAX_LABEL_LENGTH], total=1)
        yield lambda fraction: progress.update(task, completed=min(fraction, 1))
