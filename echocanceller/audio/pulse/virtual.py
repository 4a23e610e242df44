"""The "Echo Canceller" speaker and microphone on a PulseAudio or PipeWire server."""

import contextlib
import os
import re
import tempfile
import time
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Self

from echocanceller.audio.pulse import defaults, pactl
from echocanceller.audio.pulse.snapshot import Snapshot
from echocanceller.errors import InputError, RunError

PREFIX = "echocanceller_"
SPEAKER = f"{PREFIX}speaker"
MICROPHONE = f"{PREFIX}microphone"
FEED = f"{PREFIX}feed"
"""The sink for the cleaned voice. Programs hide monitors, so MICROPHONE is a remap of its monitor."""

SAMPLE_RATE = 48000
SPEAKER_LATENCY_S = 0.045  # From our speaker to the real one, at the default buffer. No server reports it.
DEVICE_NAMES: dict[pactl.Kind, str] = {"sink": SPEAKER, "source": MICROPHONE}

# PipeWire makes the device of highest priority the default, unless the user chose one. Hardware has up to
# about 2000. Becoming the default this way leaves no trace in the user's stored choices.
_TOP_PRIORITY = "priority.session=9000"
_SETTLE_S = 0.5  # For the session manager to act on that priority.
_LOCK_PROBE_S = 0.05  # Longer than `is_claimed` holds the lock.


class VirtualDevices:
    """Entering claims the devices for this process, and removes any that a killed run left.

    The user's defaults are stored as properties of a device, so a later run can restore them after a kill.
    """

    def __init__(self, make_default: bool) -> None:
        self._make_default = make_default
        self.picks: dict[pactl.Kind, list[str]] = {"sink": [], "source": []}
        """The devices that the user has chosen as defaults, latest last. Ours may stand in for them."""

    @property
    def _choices(self) -> dict[pactl.Kind, str]:
        return {kind: names[-1] for kind, names in self.picks.items() if names}

    def __enter__(self) -> Self:
        try:
            pactl.info()
        except RunError as error:
            raise RunError(
                f"--system needs Linux with PulseAudio or PipeWire running. {error}\n"
                "Elsewhere, route through a virtual cable with --reference-device and --send-to."
            ) from error
        with contextlib.ExitStack() as on_failure:
            self._lock = on_failure.enter_context(_single_instance_lock())
            _remove()
            on_failure.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._lock.close()

    def remove(self) -> None:
        # A server that has gone took the devices with it; one that is stuck is cleared by the next run.
        with contextlib.suppress(RunError):
            _remove(self._choices if self._make_default else {})

    def stay_default(self, kind: pactl.Kind, default: str) -> bool:
        """Note the present default. If ours should be it and is not, take its place and return True."""
        if default and not default.startswith(PREFIX):
            self.picks[kind] = [*(name for name in self.picks[kind] if name != default), default]
        if not self._make_default or default == DEVICE_NAMES[kind]:
            return False
        with contextlib.suppress(RunError):  # PipeWire refuses while its session manager restarts.
            pactl.pactl(f"set-default-{kind}", DEVICE_NAMES[kind])
        return True

    def create(self) -> None:
        """Call it again after a server restart."""
        _remove()
        before = pactl.info().defaults
        for kind, name in defaults.choices().items():
            # A server that was restarted may remember our device as the user's choice.
            self.picks[kind] = self.picks[kind] or [defaults.NO_CHOICE if name.startswith(PREFIX) else name]
        notes = " ".join(
            f"echocanceller.{note}_{kind}={name}"
            for note, names in (("former", before), ("chosen", self._choices))
            for kind, name in names.items()
            if name
        )
        priority = _TOP_PRIORITY if self._make_default else ""
        _add_sink(SPEAKER, "Echo Canceller", channels=2, properties=f"{notes} {priority}")
        _add_sink(FEED, "Echo Canceller (internal)", channels=1)
        pactl.pactl(
            "load-module",
            "module-remap-source",
            f"source_name={MICROPHONE}",
            f"master={FEED}.monitor",
            "channels=1",
            "channel_map=mono",
            f"source_properties=\"device.description='Echo Canceller' {priority}\"",
        )
        if self._make_default:
            _await_defaults([kind for kind, name in self._choices.items() if name == defaults.NO_CHOICE])
        for kind, now in pactl.info().defaults.items():
            # Ours may be the default only for want of another, and would then lose to the next device.
            if self._make_default and (
                now != DEVICE_NAMES[kind] or self._choices[kind] != defaults.NO_CHOICE
            ):
                pactl.pactl(f"set-default-{kind}", DEVICE_NAMES[kind])
            elif not self._make_default and now.startswith(PREFIX) and before[kind] not in ("", now):
                # A server may make a new device the default by itself, which the user did not ask for.
                with contextlib.suppress(RunError):  # The former one may have gone, as a dummy output does.
                    pactl.pactl(f"set-default-{kind}", before[kind])


def are_all_there(server: Snapshot) -> bool:
    names = {entry["Name"] for entries in server.devices.values() for entry in entries}
    return names >= {SPEAKER, FEED, MICROPHONE}


def is_claimed() -> bool:
    """Whether a `live --system` runs, or is starting."""
    with contextlib.suppress(OSError), runtime_file(".lock").open() as lock:
        return not _try_to_lock(lock)
    return False


def clear_leftovers() -> None:
    """Remove the devices of a killed run, and its files."""
    with _single_instance_lock() as lock:
        runtime_file(".socket").unlink(missing_ok=True)
        try:
            _remove()
        finally:
            Path(lock.name).unlink()


def _await_defaults(kinds: list[pactl.Kind]) -> None:
    deadline_s = time.monotonic() + _SETTLE_S
    for kind in kinds:
        while pactl.info().defaults[kind] != DEVICE_NAMES[kind] and time.monotonic() < deadline_s:
            time.sleep(0.02)


def _add_sink(name: str, description: str, channels: int, properties: str = "") -> None:
    arguments = [
        "module-null-sink",
        f"sink_name={name}",
        "format=float32le",
        f"rate={SAMPLE_RATE}",
        f"channels={channels}",
        f"sink_properties=\"device.description='{description}' {properties}\"",
    ]
    try:
        # Otherwise an idle null sink renders 2 s ahead, and rewinds when a program starts to play.
        pactl.pactl("load-module", *arguments, "norewinds=1")
    except RunError:
        pactl.pactl("load-module", *arguments)  # Older servers do not know the argument.


def _remove(later_choices: Mapping[pactl.Kind, str] | None = None) -> None:
    lines = pactl.pactl("list", "short", "modules").splitlines()
    ours = [line for line in lines if re.match(rf"\d+\t.*\b(sink|source)_name={PREFIX}", line)]
    if not ours:
        return
    notes = dict(re.findall(r'echocanceller\.(\w+)=([^\s"]+)', " ".join(ours)))
    for kind, now in defaults.choices().items():
        former = notes.get(f"former_{kind}")
        chosen = (later_choices or {}).get(kind) or notes.get(f"chosen_{kind}", former)
        # `create` sets the default to our device, or back to the former one. Any other is the user's doing.
        if chosen and now != chosen and (now.startswith(PREFIX) or now == former):
            with contextlib.suppress(RunError):  # It may have been unplugged since.
                defaults.choose(kind, chosen)
    for line in sorted(ours, key=lambda line: "module-remap-source" not in line):
        pactl.pactl("unload-module", line.split("\t")[0])


def runtime_file(suffix: str) -> Path:
    """A path for the one process of this user that owns the devices on this server."""
    server = zlib.crc32(os.environ.get("PULSE_SERVER", "").encode())
    folder = Path(os.environ.get("XDG_RUNTIME_DIR") or tempfile.gettempdir())
    return folder / f"echocanceller-{os.getuid()}-{server:x}{suffix}"


def _single_instance_lock() -> IO[str]:
    """A file lock, released when its process ends. It tells a running session from a killed one."""
    lock = runtime_file(".lock").open("a")
    for _ in range(2):
        if _try_to_lock(lock):
            return lock
        time.sleep(_LOCK_PROBE_S)
    lock.close()
    raise InputError("Another `echocanceller live --system` is running. Stop that one first.")


def _try_to_lock(file: IO[str]) -> bool:
    import fcntl  # Windows has none.

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
