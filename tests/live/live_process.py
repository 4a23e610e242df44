"""`echocanceller live` on a terminal of its own, as a user runs it."""

import contextlib
import fcntl
import json
import os
import pty
import re
import struct
import subprocess
import termios
import threading

from tests.live.sound_server import COMMAND, ROOT, wait_for


class LiveProcess:
    def __init__(self, server, *arguments, size=(120, 30), under=(), **options):
        self._keyboard, self.terminal = pty.openpty()
        fcntl.ioctl(self.terminal, termios.TIOCSWINSZ, struct.pack("4H", size[1], size[0], 0, 0))
        self.first_modes = termios.tcgetattr(self.terminal)
        self.output = b""
        """The last few frames, as they were written."""
        self._rows = {}
        sized_by_terminal = {
            name: text for name, text in server.env.items() if name not in ("COLUMNS", "LINES")
        }
        self.process = server.spawn(
            [*under, *COMMAND, "live", "--json", *arguments],
            env=sized_by_terminal | {"TERM": "xterm-256color", "PYTHONPATH": str(ROOT), "PYTHONUTF8": "1"},
            stdin=self.terminal,
            stderr=self.terminal,
            stdout=subprocess.PIPE,
            **options,
        )
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()
        self.wait_to_show("Levels", timeout_s=300)  # It may have to compile.

    def _read(self):
        unfinished = b""
        with contextlib.suppress(OSError):  # The terminal has been closed.
            while data := os.read(self._keyboard, 65536):
                self.output = (self.output + data)[-20000:]
                *rows, unfinished = re.split(rb"(?=\x1b\[\d+;1H)", unfinished + data)
                for row in (*rows, unfinished):
                    if place := re.match(rb"\x1b\[(\d+);1H", row):
                        text = re.sub(rb"\x1b\[[\d;?]*[a-zA-Z]", b"", row).decode(errors="ignore")
                        self._rows[int(place[1])] = text

    @property
    def screen(self):
        return "\n".join(text for _, text in sorted(self._rows.copy().items()))

    def figure(self, label):
        """The number that follows a label on the screen, if there is one."""
        found = re.search(rf"{label} +(-?[\d.]+) ", self.screen)
        return float(found[1]) if found else None

    def wait_until(self, condition, what, timeout_s=40):
        def holds():
            assert self.process.poll() is None, (
                f"it ended early:\n{self.output[-2000:].decode(errors='ignore')}"
            )
            return condition()

        return wait_for(holds, lambda: f"{what}:\n{self.screen}", timeout_s)

    def wait_to_show(self, words, timeout_s=20):
        self.wait_until(lambda: words in self.screen, repr(words), timeout_s)

    def press(self, keys):
        os.write(self._keyboard, keys.encode())

    def summary(self):
        """Waits for it to end well."""
        printed, _ = self.process.communicate(timeout=60)
        assert self.process.returncode == 0, self.output[-2000:].decode(errors="ignore")
        return json.loads(printed)

    def quit(self):
        self.press("q")
        return self.summary()

    def close(self):
        """Call it once the process has ended."""
        self.process.stdout.close()
        os.close(self.terminal)
        self._reader.join(5)
        os.close(self._keyboard)
