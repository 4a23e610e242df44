"""What the keys and a saved config file do to a running session."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import get_args

from echocanceller.config.cautions import cautions, ignored_notes
from echocanceller.config.loading import load_config
from echocanceller.config.settings import Algorithm, Config
from echocanceller.config.watching import ConfigWatch
from echocanceller.errors import InputError, RunError
from echocanceller.live.runner import Runner
from echocanceller.recording.recorder import Recorder, free_folder

FOOTER = (
    ("b", "bypass"),
    ("a", "algorithm"),
    ("s", "suppressor"),
    ("c", "call mode"),
    ("r", "record"),
    ("?", "help"),
    ("q", "quit"),
)
HELP = (
    ("b", "Bypass: pass the raw microphone on, to compare. Learning goes on."),
    ("a", "Next algorithm."),
    ("s", "Suppressor on or off."),
    ("+ -", "Suppressor stronger or weaker."),
    ("c", "Call mode on or off: remove noise all the time, and lift a quiet voice."),
    ("x", "Reset: forget the room and learn it afresh."),
    ("r", "Start or stop recording, each time into a new folder."),
    ("? h", "Show or hide this help."),
    ("q", "Quit, as Ctrl-C does."),
)
_STRENGTH_STEP = 0.25  # For each press of + or -.
_MAX_STRENGTH = 4.0  # The setting's own limit.
_NOTICE_S = 4.0  # How long the answer to a key is shown.


def _call_settings(config: Config) -> dict[str, object]:
    return {
        "suppressor.remove_noise": config.suppressor.remove_noise,
        "suppressor.comfort_noise_db": config.suppressor.comfort_noise_db,
        "gain_control.enabled": config.gain_control.enabled,
    }


class Controls:
    """Used by the main thread alone."""

    def __init__(self, runner: Runner, watch: ConfigWatch | None, record_folder: Path | None) -> None:
        self.quit = False
        self.help_shown = False
        self.recordings: list[Recorder] = []
        self._runner, self._watch, self._record_folder = runner, watch, record_folder
        self._notice, self._noticed_at_s = "", 0.0
        self._config_problem = ""
        self._ignored_notes: list[str] = []
        self._outside_call_mode = _call_settings(Config())

    @property
    def notice(self) -> str:
        return self._notice if time.monotonic() - self._noticed_at_s < _NOTICE_S else ""

    @property
    def problems(self) -> list[str]:
        problems = [self._config_problem] if self._config_problem else []
        canceller = self._runner.canceller
        problems += cautions(canceller.config, canceller.sample_rate) + self._ignored_notes
        if self.recordings and (problem := self.recordings[-1].problem):
            problems.append(f"Recording stopped. {problem}")
        return problems

    def tell(self, notice: str) -> None:
        self._notice, self._noticed_at_s = notice, time.monotonic()

    def press(self, key: str) -> None:
        runner, config = self._runner, self._runner.canceller.config
        match key.lower():
            case "b":
                self.bypass(not runner.bypassed)
            case "a":
                names = get_args(Algorithm)
                self._apply(
                    {"filter.algorithm": names[(names.index(config.filter.algorithm) + 1) % len(names)]}
                )
            case "s":
                self._apply({"suppressor.enabled": not config.suppressor.enabled})
            case "+" | "=" | "-" | "_":
                strength = config.suppressor.strength + (_STRENGTH_STEP if key in "+=" else -_STRENGTH_STEP)
                self._apply({"suppressor.strength": round(min(max(strength, 0), _MAX_STRENGTH), 6)})
            case "c":
                self._toggle_call_mode(config)
            case "x":
                runner.reset()
                self.tell("Reset: learning the room afresh.")
            case "r":
                self._toggle_recording()
            case "?" | "h":
                self.help_shown = not self.help_shown
            case "q":
                self.quit = True

    def bypass(self, on: bool) -> None:
        self._runner.bypassed = on
        self.tell("Bypass on: the raw microphone goes out." if on else "Bypass off.")

    def poll(self) -> None:
        if self._runner.recorder and self._runner.recorder.problem:
            self.stop_recording()
        try:
            if self._watch and (changes := self._watch.poll()) is not None:
                self._apply(changes, f"Applied {self._watch.path.name}: ")
                self._config_problem = ""
        except InputError as error:
            self._config_problem = f"The old settings stay. {error}"

    def _apply(self, changes: Mapping[str, object], prefix: str = "") -> None:
        canceller = self._runner.canceller
        if changes:
            canceller.reconfigure(load_config(canceller.config, changes))
        self._ignored_notes = ignored_notes(changes, canceller.config)
        words = ", ".join(f"{key} = {str(value).lower()}" for key, value in changes.items())
        self.tell(prefix + (words or "nothing changed"))

    def _toggle_call_mode(self, config: Config) -> None:
        if config.suppressor.remove_noise and config.gain_control.enabled:
            self._apply(self._outside_call_mode)
            self.tell("Call mode off.")
        else:
            self._outside_call_mode = _call_settings(config)
            self._apply(_call_settings(load_config("call")))
            self.tell("Call mode on: noise is removed all the time, and a quiet voice is lifted.")

    def start_recording(self, folder: Path) -> None:
        runner, canceller = self._runner, self._runner.canceller
        runner.recorder = Recorder(
            folder, canceller.sample_rate, canceller.reference_channels, canceller.config
        )
        self.recordings.append(runner.recorder)
        self.tell(f"Recording to {folder}")

    def stop_recording(self) -> None:
        if recorder := self._runner.recorder:
            recorder.close()
            self._runner.recorder = None
            self.tell(f"Saved the recording in {recorder.folder}")

    def _toggle_recording(self) -> None:
        if self._runner.recorder:
            self.stop_recording()
            return
        first = (self._record_folder or Path(time.strftime("recording-%Y%m%d-%H%M%S"))).absolute()
        try:
            self.start_recording(free_folder(first))
        except (InputError, RunError, OSError) as error:
            self.tell(f"Cannot record. {error}")
