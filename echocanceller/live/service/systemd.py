"""The service's unit file, and the user's systemd that runs it."""

import contextlib
import os
import re
import subprocess
from collections.abc import Sequence
from pathlib import Path

from echocanceller.errors import InputError, RunError

UNIT = "echocanceller.service"
_HEADING = "# Written by `echocanceller service install`. Run that again to change it."
_TIMEOUT_S = 30  # Longer than the unit may take to stop.


def unit_file() -> Path:
    return Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config") / "systemd" / "user" / UNIT


def _quoted(word: str) -> str:
    """systemd has escapes of its own, and expands % and $ even within quotes."""
    escaped = re.sub(r'[\x00-\x1f\x7f"\\]', lambda found: f"\\x{ord(found[0]):02x}", word)
    return f'"{escaped.replace("%", "%%").replace("$", "$$")}"'


def unit_text(command: Sequence[str]) -> str:
    return f"""{_HEADING}
[Unit]
Description=Echo Canceller speaker and microphone
After=pipewire-pulse.service wireplumber.service pulseaudio.service
# A microphone may be plugged in hours after login, so systemd must not give up.
StartLimitIntervalSec=0

[Service]
ExecStart={" ".join(map(_quoted, command))}
Restart=always
RestartSec=10
# Only the main process is told to stop, so that its `pactl` can still remove the devices.
KillMode=mixed
TimeoutStopSec=15

[Install]
WantedBy=default.target
"""


def _systemctl(*arguments: str) -> str:
    try:
        done = subprocess.run(
            ["systemctl", "--user", *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=_TIMEOUT_S,
        )
    except FileNotFoundError:
        raise RunError("`systemctl` is not installed.") from None
    except (OSError, subprocess.TimeoutExpired) as error:
        raise RunError(f"`systemctl --user {arguments[0]}` failed: {error}") from error
    if done.returncode:
        raise RunError(f"`systemctl --user {arguments[0]}` failed: {done.stderr.strip()}")
    return done.stdout


def require_systemd() -> None:
    try:
        _systemctl("show", "--property=Version")
    except RunError as error:
        raise RunError(
            f"The service needs Linux with systemd, and none runs for this user. {error}\n"
            "Have your system start `echocanceller live --system` at login in its own way."
        ) from error


def _check_ours(file: Path) -> None:
    if file.is_symlink() or (file.exists() and not file.read_bytes().startswith(_HEADING.encode())):
        raise InputError(f"{file} was not written by `echocanceller service install`. Move it away first.")


def install(command: Sequence[str]) -> None:
    """Run it now and from each login, in place of any earlier one."""
    file = unit_file()
    _check_ours(file)
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(os.fsencode(unit_text(command)))
    _systemctl("daemon-reload")
    _systemctl("enable", UNIT)
    _systemctl("restart", UNIT)


def remove() -> bool:
    """False if it was not installed."""
    file = unit_file()
    _check_ours(file)
    if not file.exists():
        return False
    _systemctl("disable", "--now", UNIT)
    file.unlink()
    with contextlib.suppress(OSError):  # Other units keep these folders.
        file.parent.rmdir()
        file.parent.parent.rmdir()
    _systemctl("daemon-reload")
    with contextlib.suppress(RunError):  # Only a unit that has failed is still known.
        _systemctl("reset-failed", UNIT)
    return True


def state() -> tuple[str, int]:
    """systemd's word for it, such as "active", and its process's number, or 0."""
    lines = _systemctl("show", "--property=ActiveState,MainPID", UNIT).splitlines()
    values = dict(line.partition("=")[::2] for line in lines)
    return values["ActiveState"], int(values["MainPID"])
