"""Sets a `live` session up, takes it down in order, and sums it up."""

import contextlib
import os
import sys
from dataclasses import dataclass
from pathlib import Path

from echocanceller.cli.common.options import announce_compiling
from echocanceller.cli.live.controls import Controls
from echocanceller.cli.live.loop import attend, stop_signals
from echocanceller.config.settings import Config
from echocanceller.config.watching import ConfigWatch
from echocanceller.devices.planning import DeviceRequest, add_virtual_devices, plan_route, session_rate
from echocanceller.devices.portaudio import alsa_silenced
from echocanceller.devices.pulse.virtual import VirtualDevices
from echocanceller.devices.routing import Route
from echocanceller.engine.optional_stages import compile_all
from echocanceller.engine.summary import summarize
from echocanceller.errors import RunError
from echocanceller.live.playback import FarEnd
from echocanceller.live.pumped import PumpedCanceller
from echocanceller.live.runner import Runner
from echocanceller.recording.recorder import check_folder
from echocanceller.service.status import Reporter
from echocanceller.streams.connection import compile_streams
from echocanceller.ui.terminal.messages import plain, say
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
    reporter: Reporter | None = None
    """For the service."""


def run(request: Request) -> None:
    if request.record:
        check_folder(request.record)
    watch = ConfigWatch(request.config_file) if request.config_file else None
    failure = None
    with contextlib.ExitStack() as stack:
        stack.enter_context(alsa_silenced())
        far_end = None
        if not request.system and request.devices.reference is None:
            far_end = stack.enter_context(contextlib.closing(FarEnd(request.play)))
        virtual = stack.enter_context(VirtualDevices(request.make_default)) if request.system else None
        route = plan_route(request.devices)
        channels = far_end.channels if far_end else min(route.reference.channels, 2) if route.reference else 2
        announce_compiling()
        sample_rate = request.sample_rate or session_rate(route.mic)
        canceller = PumpedCanceller(sample_rate, request.config, channels)
        # A key or a saved config can switch any stage on, and compiling it then would stall the audio.
        compile_all()
        compile_streams(route)

        stopped = stack.enter_context(stop_signals())
        if virtual:
            stack.callback(virtual.remove)  # While signals are still held off.
            route = add_virtual_devices(route, virtual)
        runner = Runner(
            route, canceller, prepare=virtual.create if virtual else None, may_rest=request.system
        )
        controls = Controls(runner, watch, request.record)
        stack.callback(controls.stop_recording)
        stack.enter_context(runner.link)
        if request.record:
            controls.start_recording(request.record)
        with runner:
            try:
                captions = _captions(request, route)
                attend(runner, controls, far_end, *captions, request.duration_s, stopped, request.reporter)
            except RunError as error:
                failure = error

    for warning in far_end.reader.warnings if far_end else ():
        say(warning, kind="warning")
    _sum_up(runner, controls, route, request.as_json)
    problems = [f"Recording stopped early. {each.problem}" for each in controls.recordings if each.problem]
    if runner.link.stuck:
        # PortAudio would wait for the same driver again as Python exits.
        say(runner.link.problem or "A device would not close.", kind="error")
        sys.stdout.flush()
        os._exit(1)
    if failure or problems:
        raise failure or RunError("\n".join(problems))


def _captions(request: Request, route: Route) -> tuple[str, str]:
    """Which device does what, and what to do first."""
    roles = {"mic": "mic", "speaker": "speakers"}
    if request.system:
        hint = 'In your call program, choose "Echo Canceller" as both speaker and microphone.'
        if not request.config.suppressor.remove_noise:
            hint = 'Choose "Echo Canceller" as speaker and mic in your call. c also removes noise.'
    else:
        roles |= {"reference": "far end from", "send": "voice to"}
        hint = "" if route.reference else "Talk over it: Output should follow your voice, and not the echo."
    devices = route.devices
    return plain(
        ", ".join(f"{words} {devices[role]}" for role, words in roles.items() if role in devices)
    ), hint


def _sum_up(runner: Runner, controls: Controls, route: Route, as_json: bool) -> None:
    summary = summarize(runner.canceller, 100 * runner.cpu_s / runner.audio_s if runner.audio_s else None)
    summary |= {
        "duration_s": runner.audio_s,
        "total_latency_ms": 1000 * runner.latency_s,
        "dropouts": runner.dropouts,
        "reconnections": runner.link.reconnections,
        "devices": {role: device.name for role, device in route.devices.items()},
        "recordings": [str(recorder.folder) for recorder in controls.recordings],
    }
    rows = [
        ("Latency", f"{summary['total_latency_ms']:.0f} ms with buffers"),
        ("Dropouts", str(runner.dropouts)),
    ]
    if runner.link.reconnections:
        rows.append(("Reconnections", str(runner.link.reconnections)))
    print_summary(summary, as_json, rows + [("Recording", folder) for folder in summary["recordings"]])
