"""The main thread of `live`: it feeds the file, reads the keys and draws, until it is time to stop."""

import contextlib
import math
import signal
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from echocanceller.audio.device import Role
from echocanceller.audio.pulse.virtual import FEED
from echocanceller.audio.routing.route import Route
from echocanceller.cli.common.options import TERMINATING_SIGNALS
from echocanceller.cli.live.controls import FOOTER, HELP, Controls
from echocanceller.cli.live.file_player import FilePlayer
from echocanceller.cli.live.remote_controls import RemoteControls
from echocanceller.engine.stats import Stats, TalkState
from echocanceller.errors import RunError
from echocanceller.live.runner import Runner
from echocanceller.live.service.status import Situation
from echocanceller.ui.terminal.dashboard import Dashboard
from echocanceller.ui.terminal.keyboard import keyboard
from echocanceller.ui.terminal.messages import plain

_TICK_S = 0.1  # Between two frames of the dashboard.
_ALL_DAY_TICK_S = 0.25  # The same under --system, since drawing costs a third as much as the engine.
_IDLE_TICK_S = 0.5  # The same with no meters to move.
_LAST_ECHO_S = 0.5  # The run goes on for this long after the file's echo has arrived.
_HINT_S = 20.0  # How long the first hint is shown.
_LOAD_AFTER_S = 0.5  # Over less time the CPU load is mostly noise.
_RESTING = "Resting, with the microphone off, until a program plays or records."
_MIC_OFF = 'The microphone is off until a program records from "Echo Canceller".'
_ROLE_WORDS: dict[Role, str] = {
    "mic": "mic",
    "speaker": "speakers",
    "reference": "far end from",
    "send": "voice to",
}
_SILENCE_DBFS = -100.0  # Shown for each level while the microphone is closed.


@contextlib.contextmanager
def stop_signals() -> Iterator[Callable[[], bool]]:
    r"""Turns Ctrl-C, Ctrl-\, `kill` and a closed window into a flag, so that no clean-up is cut short."""
    received: list[int] = []
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, *TERMINATING_SIGNALS)}
    for number, handler in before.items():
        if handler != signal.SIG_IGN or number == signal.SIGINT:  # Respect nohup.
            signal.signal(number, lambda number, _: received.append(number))
    try:
        yield lambda: bool(received)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@dataclass
class MainLoop:
    runner: Runner
    controls: Controls
    remote: RemoteControls | None
    """Only under --system."""
    player: FilePlayer | None
    hint: str
    is_service: bool

    def run(self, duration_s: float | None, stopped: Callable[[], bool]) -> None:
        runner, controls, started_s = self.runner, self.controls, time.monotonic()
        self._end_s = started_s + (duration_s or math.inf)
        self._usage: deque[tuple[float, float]] = deque([(time.process_time(), started_s)], maxlen=20)
        reconnections = 0
        with (
            keyboard() as read_keys,
            Dashboard(runner.canceller, _title(runner), _devices(runner.devices.route)) as dashboard,
        ):
            dashboard.logs_figures = not self.is_service  # A line each second would flood the journal.
            if read_keys:
                dashboard.footer = FOOTER
            while not (stopped() or controls.quit or time.monotonic() >= self._end_s):
                if runner.error:
                    raise RunError(f"The audio stopped: {runner.error!r}") from runner.error
                self._play()
                controls.poll()
                stats, situation = _stats(runner), _situation(runner)
                if self.remote:
                    self.remote.poll(stats, situation)
                dashboard.subtitle = _devices(runner.devices.route)
                if reconnections != runner.devices.reconnections:
                    reconnections = runner.devices.reconnections
                    controls.tell(f"Reconnected: {dashboard.subtitle}.")
                if time.monotonic() - started_s > _HINT_S or runner.devices.server.was_chosen:
                    self.hint = ""
                self._show(dashboard, stats, situation)
                if read_keys:
                    for key in read_keys(self._tick_s(situation)):
                        controls.press(key)
                else:
                    time.sleep(self._tick_s(situation))

    def _play(self) -> None:
        if self.player:
            self.player.top_up(self.runner.to_play)
            if self._end_s == math.inf and self.player.exhausted and not self.runner.to_play.queued_s():
                delay_s = (self.runner.canceller.stats.delay_ms or 0) / 1000
                self._end_s = time.monotonic() + delay_s + _LAST_ECHO_S

    def _tick_s(self, situation: Situation) -> float:
        if not self.remote or self.runner.recorder:
            return _TICK_S
        return _ALL_DAY_TICK_S if situation.is_listened_to and not self.is_service else _IDLE_TICK_S

    def _load(self) -> float | None:
        """The fraction of one core that the process has used lately."""
        self._usage.append((time.process_time(), time.monotonic()))
        cpu_s, elapsed_s = (new - old for new, old in zip(self._usage[-1], self._usage[0], strict=True))
        return cpu_s / elapsed_s if elapsed_s > _LOAD_AFTER_S else None

    def _show(self, dashboard: Dashboard, stats: Stats, now: Situation) -> None:
        runner, controls = self.runner, self.controls
        is_mic_off = not (now.is_listened_to or runner.has_mic or now.lost_device)
        badges = {
            "NO DEVICE": now.lost_device,
            "RESTING": now.is_resting,
            "MIC OFF": is_mic_off and not now.is_resting,
            "BYPASS": now.is_bypassed,
            "REC": runner.recorder,
        }
        problems = [
            now.lost_device and f"{now.lost_device} Waiting for it to come back.",
            now.direct_playback,
            *now.cautions,
            runner.devices.advice,
            *controls.problems,
        ]
        idle_caption = _RESTING if now.is_resting else _MIC_OFF if is_mic_off else ""
        dashboard.title = _title(runner)
        dashboard.overlay = HELP if controls.help_shown else ()
        dashboard.update(
            stats,
            load=self._load(),
            latency_ms=1000 * runner.latency_s or None,
            dropouts=runner.dropouts,
            caption=controls.notice or self.hint or idle_caption,
            problems=[problem for problem in problems if problem],
            badges=[badge for badge, shown in badges.items() if shown],
            explains_silence=runner.has_mic and not now.direct_playback,
        )


def _title(runner: Runner) -> str:
    config = runner.canceller.config
    suppressor = f"{config.suppressor.strength:g}" if config.suppressor.enabled else "off"
    rate_khz = runner.canceller.sample_rate / 1000
    extras = {
        "denoise": config.suppressor.enabled and config.suppressor.remove_noise,
        "gain": config.gain_control.enabled,
    }
    title = f"live at {rate_khz:g} kHz, {config.filter.algorithm}, suppressor {suppressor}"
    return ", ".join([title, *(name for name, on in extras.items() if on)])


def _devices(route: Route) -> str:
    """Which device does what, apart from those that `--system` has added."""
    if route.send and route.send.server_name == FEED:
        route = replace(route, reference=None, send=None)
    shown = route.devices
    return plain(", ".join(f"{words} {shown[role]}" for role, words in _ROLE_WORDS.items() if role in shown))


def _stats(runner: Runner) -> Stats:
    """With the microphone closed the engine stands still, and its last readings are not the present ones."""
    stats = runner.canceller.stats
    if runner.has_mic:
        return stats
    levels = dict.fromkeys(("reference_dbfs", "mic_dbfs", "out_dbfs", "residual_echo_dbfs"), _SILENCE_DBFS)
    return replace(stats, talk_state=TalkState.SILENCE, problem=None, **levels)  # type: ignore[arg-type]


def _situation(runner: Runner) -> Situation:
    server = runner.devices.server
    return Situation(
        lost_device=runner.devices.problem,
        direct_playback=server.direct_playback,
        cautions=tuple(server.cautions),
        is_bypassed=runner.bypassed,
        is_resting=runner.is_resting,
        is_listened_to=server.is_listened_to,
    )
