"""Whether `live --system` or the service is removing echo, or why not."""

import contextlib
import os
import sys
from pathlib import Path
from typing import Literal, NamedTuple

from echocanceller.audio.pulse.virtual import is_claimed
from echocanceller.engine.stats import Stats
from echocanceller.errors import RunError
from echocanceller.live.service import systemd
from echocanceller.live.service.remote import NotRunningError, ask

State = Literal["removing", "idle", "starting", "failing", "stopped", "not-installed"]


class Status(NamedTuple):
    state: State
    message: str
    erle_db: float | None = None


class Situation(NamedTuple):
    """What a session's stats do not tell."""

    lost_device: str | None
    direct_playback: str | None
    """Says which programs play on the real speakers, if any do."""
    cautions: tuple[str, ...]
    is_bypassed: bool
    is_resting: bool
    is_listened_to: bool


def _failure_file() -> Path:
    return Path(os.environ.get("XDG_RUNTIME_DIR") or f"/run/user/{os.getuid()}") / "echocanceller.failure"


def note_failure(cause: Exception) -> None:
    """Leave word of why the service has ended, for `current` to read until it starts again."""
    with contextlib.suppress(OSError):
        _failure_file().write_text(str(cause), errors="replace")


def forget_failure() -> None:
    _failure_file().unlink(missing_ok=True)


def _failing(cause: object) -> Status:
    return Status("failing", f"No echo is being removed. {cause}")


def judge(stats: Stats, now: Situation, plays: bool) -> Status:
    """For the running canceller. `plays` is whether the far end has sounded lately."""
    if now.lost_device:
        return _failing(f"{now.lost_device} It is waiting for that to come back.")
    if now.is_bypassed:
        reason = "the bypass is on. End it with: echocanceller service bypass off"
    elif not now.is_listened_to:
        reason = 'no program records from the "Echo Canceller" microphone.'
        if now.is_resting:
            reason = 'no program uses the "Echo Canceller" speaker or microphone. Choose them in the call.'
        reason += f" {now.direct_playback}" if now.direct_playback else ""
    elif now.direct_playback:
        return Status("failing", f"Not all echo is being removed. {now.direct_playback}")
    elif stats.problem:
        return _failing(stats.problem.message)
    elif not plays:
        reason = 'nothing plays on the "Echo Canceller" speaker.'
    elif stats.delay_ms is None or stats.erle_db is None:
        reason = "none has been heard so far, as on headphones."
    else:
        return Status("removing", f"Echo is being removed: {stats.erle_db:.0f} dB.", stats.erle_db)
    return Status("idle", f"No echo is being removed: {reason}")


def current() -> Status:
    """Asks the running canceller, whatever started it. Only if none runs is systemd needed."""
    try:
        return Status(*ask("status"))
    except NotRunningError:
        pass
    except RunError as error:
        return _failing(error)
    starting = Status(
        "starting", "No echo is being removed yet: it is starting. A first start takes a minute."
    )
    if sys.platform == "linux" and is_claimed():
        return starting
    try:
        systemd.require_systemd()
    except RunError as error:
        raise RunError(f"No canceller is running. {error}") from error
    if not systemd.unit_file().exists():
        return Status("not-installed", "The service is not installed. Run: echocanceller service install")
    active_state, pid = systemd.state()
    if active_state not in ("active", "activating"):
        return Status("stopped", f"The service is stopped. Run: systemctl --user start {systemd.UNIT}")
    if pid:
        return starting
    cause = "The service has ended."
    with contextlib.suppress(OSError):
        cause = _failure_file().read_text(errors="replace")
    return _failing(
        f"{cause}\nIt is tried again every 10 s. Its log: journalctl --user --unit {systemd.UNIT}"
    )
