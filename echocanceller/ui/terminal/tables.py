"""A table on standard output: names on the left, figures on the right."""

import sys
from collections.abc import Sequence

from rich import box
from rich.table import Table
from rich.text import Text

from echocanceller.ui.terminal.console import open_console
from echocanceller.ui.terminal.messages import plain


def print_table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    table.add_column(headings[0], overflow="fold")
    for heading in headings[1:]:
        table.add_column(heading, justify="right", no_wrap=True)
    for row in rows:
        table.add_row(*(Text(plain(cell)) for cell in row))
    console = open_console(sys.stdout)
    if not console.is_terminal:
        console.width = 1000  # A row stays on one line for grep.
    console.print(table)
