"""The main thread of `live`: it feeds the file, reads the keys and draws, until it is time to stop."""

import contextlib
import signal
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace

from echocanceller.audio.pulse.virtual import FEED
from echocanceller.audio.routing.route import Role, Route
from echocanceller.cli.common.options import TERMINATING_SIGNALS
from echocanceller.cli.live.controls import FOOTER, HELP, Controls
from echocanceller.cli.live.remote_controls import RemoteControls
from echocanceller.engine.stats import Stats, TalkState
from echocanceller.errors import RunError
from echocanceller.live.file_player import FarEnd
from echocanceller.live.runner import Runner
from echocanceller.live.service.status import Reporter, Situation
from echocanceller.ui.terminal.dashboard import Dashboard
from echocanceller.ui.terminal.keyboard import keyboard
from echocanceller.ui.terminal.messages import plain

# Drawing costs a third as much as the engine. So a run that may last all day draws less often, and one with
# no meters to move hardly at all.
_TICK_S, _ALL_DAY_TICK_S, _IDLE_TICK_S = 0.1, 0.2, 0.5
_LAST_ECHO_S = 0.5
_HINT_S = 20.0
_LOAD_AFTER_S = 0.5
_RESTING = "Resting, with the microphone off, until a program plays or records."
_MIC_OFF = 'The microphone is off until a program records from "Echo Canceller".'
_ROLE_WORDS: dict[Role, str] = {
    "mic": "mic",
    "speaker": "speakers",
    "reference": "far end from",
    "send": "voice to",
}
_SILENCE_DBFS = -100.0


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


def attend(
    runner: Runner,
    controls: Controls,
    far_end: FarEnd | None,
    hint: str,
    duration_s: float | None,
    stopped: Callable[[], bool],
    reporter: Reporter | None,
    remote: RemoteControls | None,
) -> None:
    started_s = time.monotonic()
    end_s = None if duration_s is None else started_s + duration_s
    usage: deque[tuple[float, float]] = deque([(runner.cpu_s, started_s)], maxlen=20)
    reconnections, route = 0, runner.link.route
    with keyboard() as read_keys, Dashboard(_title(runner), _devices(route)) as dashboard:
        dashboard.logs_figures = not reporter  # A line each second would flood the journal.
        if read_keys:
            dashboard.footer = FOOTER
        while not (stopped() or controls.quit or (end_s is not None and time.monotonic() >= end_s)):
            if runner.error:
                raise RunError(f"The audio stopped: {runner.error!r}") from runner.error
            if far_end:
                far_end.top_up(runner.to_play)
                if end_s is None and far_end.exhausted and not runner.to_play.queued_s:
                    end_s = time.monotonic() + _LAST_ECHO_S + (runner.canceller.stats.delay_ms or 0) / 1000
            controls.poll()
            if remote:
                remote.poll()
            if route is not runner.link.route:
                route = runner.link.route
                dashboard.subtitle = _devices(route)
            if reconnections != runner.link.reconnections:
                reconnections = runner.link.reconnections
                controls.tell(f"Reconnected: {dashboard.subtitle}.")
            usage.append((runner.cpu_s, time.monotonic()))
            cpu_s, elapsed_s = (new - old for new, old in zip(usage[-1], usage[0], strict=True))
            caption = controls.notice or (hint if time.monotonic() - started_s < _HINT_S else "")
            load = cpu_s / elapsed_s if elapsed_s > _LOAD_AFTER_S else None
            stats, situation = _stats(runner), _situation(runner)
            _show(dashboard, runner, controls, stats, load, caption)
            if reporter:
                reporter.update(stats, situation)
            has_meters = situation.is_listened_to and not reporter
            tick_s = (
                _TICK_S if not remote or runner.recorder else _ALL_DAY_TICK_S if has_meters else _IDLE_TICK_S
            )
            if read_keys:
                for key in read_keys(tick_s):
                    controls.press(key)
            else:
                time.sleep(tick_s)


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
    server = runner.link.server
    return Situation(
        lost_device=runner.link.problem,
        direct_playback=server.direct_playback,
        cautions=tuple(server.cautions),
        is_bypassed=runner.bypassed,
        is_resting=runner.resting,
        is_listened_to=server.is_listened_to,
    )


def _show(
    dashboard: Dashboard, runner: Runner, controls: Controls, stats: Stats, load: float | None, caption: str
) -> None:
    lost, direct_playback = runner.link.problem, runner.link.server.direct_playback
    is_unheard = not (runner.link.server.is_listened_to or runner.has_mic or lost)
    badges = {
        "NO DEVICE": lost,
        "RESTING": runner.resting,
        "MIC OFF": is_unheard and not runner.resting,
        "BYPASS": runner.bypassed,
        "REC": runner.recorder,
    }
    problems = [
        lost and f"{lost} Waiting for it to come back.",
        direct_playback,
        *runner.link.server.cautions,
        runner.link.advice,
        *controls.problems,
    ]
    dashboard.title = _title(runner)
    dashboard.overlay = HELP if controls.help_shown else ()
    dashboard.update(
        stats,
        load=load,
        latency_ms=1000 * runner.latency_s or None,
        dropouts=runner.dropouts,
        caption=caption or (_RESTING if runner.resting else _MIC_OFF if is_unheard else ""),
        problems=[problem for problem in problems if problem],
        badges=[badge for badge, shown in badges.items() if shown],
        explains_silence=runner.has_mic and not direct_playback,
    )
