"""The main thread of `live`: it feeds the file, reads the keys and draws, until it is time to stop."""

import contextlib
import signal
import time
from collections import deque
from collections.abc import Callable, Iterator

from echocanceller.cli.common.options import TERMINATING_SIGNALS
from echocanceller.cli.live.controls import FOOTER, HELP, Controls
from echocanceller.errors import RunError
from echocanceller.live.playback import FarEnd
from echocanceller.live.runner import Runner
from echocanceller.service.status import Reporter
from echocanceller.ui.terminal.dashboard import Dashboard
from echocanceller.ui.terminal.keyboard import keyboard

_TICK_S = 0.1
_LAST_ECHO_S = 0.5
_HINT_S = 20.0
_LOAD_AFTER_S = 0.5
_RESTING_TICK_S = 0.5
_RESTING = "Resting, with the microphone off, until a program plays or records."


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
    subtitle: str,
    hint: str,
    duration_s: float | None,
    stopped: Callable[[], bool],
    reporter: Reporter | None,
) -> None:
    started_s = time.monotonic()
    end_s = None if duration_s is None else started_s + duration_s
    usage: deque[tuple[float, float]] = deque([(runner.cpu_s, started_s)], maxlen=20)
    reconnections = 0
    with keyboard() as read_keys, Dashboard(_title(runner), subtitle) as dashboard:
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
            if reconnections != runner.link.reconnections:
                reconnections = runner.link.reconnections
                controls.tell("Reconnected.")
            usage.append((runner.cpu_s, time.monotonic()))
            cpu_s, elapsed_s = (new - old for new, old in zip(usage[-1], usage[0], strict=True))
            caption = controls.notice or (hint if time.monotonic() - started_s < _HINT_S else "")
            caption = caption or (_RESTING if runner.resting else "")
            _show(
                dashboard, runner, controls, cpu_s / elapsed_s if elapsed_s > _LOAD_AFTER_S else None, caption
            )
            if reporter:
                link = runner.link
                reporter.update(runner.canceller.stats, link.problem, runner.resting, link.is_listened_to)
            tick_s = _RESTING_TICK_S if runner.resting else _TICK_S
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


def _show(dashboard: Dashboard, runner: Runner, controls: Controls, load: float | None, caption: str) -> None:
    lost = runner.link.problem
    badges = {"NO DEVICE": lost, "RESTING": runner.resting, "BYPASS": runner.bypassed, "REC": runner.recorder}
    dashboard.title = _title(runner)
    dashboard.overlay = HELP if controls.help_shown else ()
    dashboard.update(
        runner.canceller.stats,
        load=load,
        latency_ms=1000 * runner.latency_s or None,
        dropouts=runner.dropouts,
        caption=caption,
        problems=[*([f"{lost} Waiting for it to come back."] if lost else []), *controls.problems],
        badges=[badge for badge, shown in badges.items() if shown],
    )
