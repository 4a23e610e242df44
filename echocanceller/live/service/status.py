"""What the running service is doing. It leaves word in a file, which `service status` reads."""

import contextlib
import json
import os
import time
from pathlib import Path
from typing import Literal, NamedTuple

from echocanceller.engine.stats import Stats
from echocanceller.live.service import systemd

State = Literal["removing", "idle", "starting", "failing", "stopped", "not-installed"]

_SILENT_DBFS = -70.0
_PAUSE_S = 3.0
_INTERVAL_S, _STALE_S = 1.0, 10.0
_LOG_ADVICE = f"Its log: journalctl --user --unit {systemd.UNIT}"


class Status(NamedTuple):
    state: State
    message: str
    erle_db: float | None = None


STARTING = Status("starting", "No echo is being removed yet: it is starting. A first start takes a minute.")


def _file() -> Path:
    return Path(os.environ.get("XDG_RUNTIME_DIR") or f"/run/user/{os.getuid()}") / "echocanceller.status"


def forget() -> None:
    _file().unlink(missing_ok=True)


def failing(cause: object) -> Status:
    return Status("failing", f"No echo is being removed. {cause}")


def publish(status: Status) -> None:
    # The audio goes on if this fails. `service status` then says that the service does not answer.
    with contextlib.suppress(OSError):
        unfinished = _file().with_suffix(".part")
        unfinished.write_text(json.dumps([os.getpid(), time.monotonic(), status]))
        unfinished.replace(_file())


class Situation(NamedTuple):
    """What a session's stats do not tell."""

    lost_device: str | None
    direct_playback: str | None
    """Says which programs play on the real speakers, if any do."""
    cautions: tuple[str, ...]
    is_bypassed: bool
    is_resting: bool
    is_listened_to: bool


class Reporter:
    """Publishes a session's status once a second, and at once when its situation changes."""

    def __init__(self) -> None:
        self._published_s = self._played_s = -_PAUSE_S
        self._situation: Situation | None = None

    def update(self, stats: Stats, situation: Situation) -> None:
        now_s = time.monotonic()
        if stats.reference_dbfs > _SILENT_DBFS:
            self._played_s = now_s
        if now_s - self._published_s >= _INTERVAL_S or situation != self._situation:
            self._published_s, self._situation = now_s, situation
            status = judge(stats, situation, plays=now_s - self._played_s < _PAUSE_S)
            publish(status._replace(message="\n".join([status.message, *situation.cautions])))


def judge(stats: Stats, now: Situation, plays: bool) -> Status:
    if now.lost_device:
        return failing(f"{now.lost_device} It is waiting for that to come back.")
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
        return failing(stats.problem.message)
    elif not plays:
        reason = 'nothing plays on the "Echo Canceller" speaker.'
    elif stats.delay_ms is None or stats.erle_db is None:
        reason = "none has been heard so far, as on headphones."
    else:
        return Status("removing", f"Echo is being removed: {stats.erle_db:.0f} dB.", stats.erle_db)
    return Status("idle", f"No echo is being removed: {reason}")


def current() -> Status:
    if not systemd.unit_file().exists():
        return Status("not-installed", "The service is not installed. Run: echocanceller service install")
    active_state, pid = systemd.state()
    if active_state not in ("active", "activating"):
        return Status("stopped", f"The service is stopped. Run: systemctl --user start {systemd.UNIT}")
    try:
        writer, written_s, fields = json.loads(_file().read_text())
        last = Status(*fields)
    except (OSError, ValueError, TypeError):
        writer, written_s, last = 0, 0.0, STARTING
    if not pid:
        cause = last if last.state == "failing" else failing("The service has ended.")
        return Status("failing", f"{cause.message}\nIt is tried again every 10 s. {_LOG_ADVICE}")
    if writer != pid or last == STARTING:
        return STARTING
    if time.monotonic() - written_s > _STALE_S:
        return failing(f"The service does not answer. {_LOG_ADVICE}")
    return last
