"""A running session's answers to `service status`, `service bypass` and `service record`."""

import math
import time
from pathlib import Path
from typing import Any

from echocanceller.cli.live.controls import Controls
from echocanceller.engine.stats import Stats
from echocanceller.errors import InputError, RunError
from echocanceller.live.runner import Runner
from echocanceller.live.service.remote import Listener
from echocanceller.live.service.status import Situation, Status, judge
from echocanceller.recording.recorder import Recorder

# A recording waits this much longer than its duration for sound that a lost device has held up.
_PATIENCE_S = 10.0
_SILENT_DBFS = -70.0  # Below this, nothing is playing.
_PAUSE_S = 3.0  # A shorter silence is only a pause.


class RemoteControls:
    """Used by the main thread alone. A recording ends by itself, even if whoever asked for it has gone."""

    def __init__(self, runner: Runner, controls: Controls, listener: Listener) -> None:
        self._runner, self._controls, self._listener = runner, controls, listener
        self._recorder: Recorder | None = None
        self._duration_s = self._deadline_s = 0.0
        self._played_s = -math.inf

    def poll(self, stats: Stats, situation: Situation) -> None:
        if stats.reference_dbfs > _SILENT_DBFS:
            self._played_s = time.monotonic()
        if self._recorder and (
            self._recorder.added_s >= self._duration_s or time.monotonic() > self._deadline_s
        ):
            self._stop_recording()
        self._listener.answer(
            {
                "status": lambda: self._status(stats, situation),
                "bypass": self._controls.bypass,
                "record": self._record,
                "recording": self._describe_recording,
                "stop-recording": self._stop_recording,
            }
        )

    def _status(self, stats: Stats, situation: Situation) -> Status:
        status = judge(stats, situation, plays=time.monotonic() - self._played_s < _PAUSE_S)
        return status._replace(message="\n".join([status.message, *situation.cautions]))

    def _record(self, folder: str, duration_s: float) -> None:
        runner = self._runner
        if runner.recorder:
            raise InputError(f"It is already recording, into {runner.recorder.folder}.")
        if runner.devices.problem and not runner.has_mic:
            raise RunError(f"There is nothing to record. {runner.devices.problem}")
        self._controls.start_recording(Path(folder))
        self._recorder, self._duration_s = runner.recorder, duration_s
        self._deadline_s = time.monotonic() + duration_s + _PATIENCE_S

    def _stop_recording(self) -> None:
        if self._recorder is self._runner.recorder:
            self._controls.stop_recording()

    def _describe_recording(self) -> dict[str, Any]:
        recorder = self._recorder
        if not recorder:
            raise RunError("The canceller was restarted, which ended the recording. What it wrote is whole.")
        is_short = recorder.added_s < self._duration_s
        return {
            "is_running": recorder is self._runner.recorder,
            "recorded_s": recorder.added_s,
            "problem": recorder.problem or (self._runner.devices.problem if is_short else None),
        }
