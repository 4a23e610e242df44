import io
import os
import subprocess
import sys

import pytest
from rich.console import Console

from echocanceller import EchoCanceller
from echocanceller.ui.terminal.console import open_console
from echocanceller.ui.terminal.dashboard import Dashboard
from tests.ui.test_dashboard import STATS


@pytest.mark.parametrize("encoding", ["cp1252", "cp932", "ascii", ""])
def test_no_encoding_of_redirected_output_ends_a_command(encoding):
    """The empty one is the system's own: cp1252 on Windows."""
    env = os.environ | {"PYTHONIOENCODING": encoding}
    script = "from echocanceller.cli import app; app.app = lambda prog_name: print('H∞ → ≥ γ ✗'); app.main()"
    result = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True)
    assert result.returncode == 0, result.stderr
    assert result.stdout.decode(encoding or "utf-8").split()[-1] == ("\\u2717" if encoding else "✗")


class Screen(io.TextIOWrapper):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("encoding", "legacy", "drawn"),
    [("utf-8", False, True), ("utf-8", True, False), ("cp1252", False, False)],
)
def test_a_terminal_that_cannot_show_the_dashboard_gets_lines(encoding, legacy, drawn):
    screen = Screen(io.BytesIO(), encoding)
    console = Console(file=screen, legacy_windows=legacy, _environ={})
    with Dashboard(EchoCanceller(16000), "live", console=console) as dashboard:
        dashboard.update(STATS)
    assert (b"Echo path" in screen.buffer.getvalue()) == drawn


def test_the_null_device_is_no_terminal():
    with open(os.devnull, "w") as null:
        assert not open_console(null).is_terminal
