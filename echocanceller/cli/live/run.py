"""Sets a `live` session up, takes it down in order, and sums it up."""

import contextlib
import os
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from echocanceller.audio.portaudio.library import alsa_silenced
from echocanceller.audio.priority import limit_real_time
from echocanceller.audio.pulse.virtual import SAMPLE_RATE, VirtualDevices
from echocanceller.audio.routing.planning import DeviceRequest, add_virtual_devices, plan_route, session_rate
from echocanceller.cli.common.options import announce_compiling
from echocanceller.cli.live.controls import Controls
from echocanceller.cli.live.file_player import FilePlayer
from echocanceller.cli.live.loop import MainLoop, stop_signals
from echocanceller.cli.live.remote_controls import RemoteControls
from echocanceller.config.settings import Config
from echocanceller.config.watching import ConfigWatch
from echocanceller.engine.summary import summarize
from echocanceller.errors import RunError
from echocanceller.live.canceller import LiveCanceller
from echocanceller.live.runner import Runner
from echocanceller.live.service.remote import Listener
from echocanceller.precompile import compile_for_live
from echocanceller.recording.recorder import check_folder
from echocanceller.ui.terminal.messages import say
from echocanceller.ui.terminal.summary import print_summary


@dataclass(frozen=True)
class Request:
    devices: DeviceRequest
    config: Config
    config_file: Path | None
    system: bool
    make_default: bool
    play: Path | None = None
    sample_rate: int | None = None
    record: Path | None = None
    duration_s: float | None = None
    as_json: bool = False
    is_service: bool = False


def run(request: Request) -> None:
    if request.record:
        check_folder(request.record)
    watch = ConfigWatch(request.config_file) if request.config_file else None
    failure = None
    with contextlib.ExitStack() as stack:
        stack.enter_context(alsa_silenced())
        player = None
        if not request.system and request.devices.reference is None:
            player = stack.enter_context(contextlib.closing(FilePlayer(request.play)))
        virtual = stack.enter_context(VirtualDevices(request.make_default)) if request.system else None
        route = plan_route(request.devices)
        channels = player.channels if player else min(route.reference.channels, 2) if route.reference else 2
        announce_compiling()
        compile_for_live(route)
        sample_rate = request.sample_rate or session_rate(route.mic)
        if request.system and "mic" in route.followed:
            # A headset's narrow band at login should not limit the microphones that come after it.
            sample_rate = request.sample_rate or SAMPLE_RATE
        canceller = LiveCanceller(sample_rate, request.config, channels)
        limit_real_time()

        stopped = stack.enter_context(stop_signals())
        if virtual:
            stack.callback(virtual.remove)  # While signals are still held off.
            route = add_virtual_devices(route, virtual)
        runner = Runner(route, canceller, own_devices=virtual)
        controls = Controls(runner, watch, request.record)
        stack.callback(controls.stop_recording)
        stack.enter_context(runner.devices)
        if request.record:  # Only now, so that a device that will not open leaves no files.
            controls.start_recording(request.record)
        remote = None
        if virtual:
            remote = RemoteControls(runner, controls, stack.enter_context(contextlib.closing(Listener())))
        first_cpu_s, started_s = time.process_time(), time.monotonic()
        with runner:
            try:
                loop = MainLoop(runner, controls, remote, player, _hint(request), request.is_service)
                loop.run(request.duration_s, stopped)
            except RunError as error:
                failure = error
        cpu_percent = 100 * (time.process_time() - first_cpu_s) / (time.monotonic() - started_s)

    for warning in player.reader.warnings if player else ():
        say(warning, kind="warning")
    _sum_up(runner, controls, cpu_percent, request.as_json)
    problems = [f"Recording stopped early. {each.problem}" for each in controls.recordings if each.problem]
    if runner.devices.stuck:
        # PortAudio would wait for the same driver again as Python exits.
        say(runner.devices.problem or "A device would not close.", kind="error")
        sys.stdout.flush()
        os._exit(1)
    if failure or problems:
        raise failure or RunError("\n".join(problems))


def _hint(request: Request) -> str:
    """What to do first."""
    if not request.system:
        plays = request.devices.reference is None
        return "Talk over it: Output should follow your voice, and not the echo." if plays else ""
    if request.config.suppressor.remove_noise:
        return 'In your call program, choose "Echo Canceller" as both speaker and microphone.'
    return 'Choose "Echo Canceller" as speaker and mic in your call. c also removes noise.'


def _sum_up(runner: Runner, controls: Controls, cpu_percent: float, as_json: bool) -> None:
    summary = summarize(runner.canceller, cpu_percent if runner.audio_s else None)
    summary |= {
        "duration_s": runner.audio_s,
        "total_latency_ms": 1000 * runner.latency_s,
        "dropouts": runner.dropouts,
        "reconnections": runner.devices.reconnections,
        "devices": {role: device.name for role, device in runner.devices.route.devices.items()},
        "recordings": [str(recorder.folder) for recorder in controls.recordings],
    }
    latency = f"{summary['total_latency_ms']:.0f} ms with buffers"
    rows = [
        ("Latency", latency if runner.latency_s else "not measured: no voice passed through"),
        ("Dropouts", str(runner.dropouts)),
    ]
    if runner.devices.reconnections:
        rows.append(("Reconnections", str(runner.devices.reconnections)))
    print_summary(summary, as_json, rows + [("Recording", folder) for folder in summary["recordings"]])
