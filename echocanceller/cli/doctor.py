"""`doctor`: test the speakers, the room and the microphone."""

import shlex
import sys
import textwrap
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from echocanceller.cli.common.device_options import (
    BufferOption,
    InputDeviceOption,
    MicChannelOption,
    OutputDeviceOption,
    parse_channels,
)
from echocanceller.cli.common.options import JsonOption, announce_compiling
from echocanceller.errors import InputError, RunError
from echocanceller.ui.terminal.messages import plain, say

if TYPE_CHECKING:
    from echocanceller.audio.routing.route import Route
    from echocanceller.doctor.advice import Finding
    from echocanceller.doctor.analysis import Measurement

_DEFAULTS_SUIT = "The defaults suit this room and these devices."


def doctor(
    input_device: InputDeviceOption = None,
    output_device: OutputDeviceOption = None,
    mic_channel: MicChannelOption = None,
    buffer_ms: BufferOption = None,
    save_config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a YAML config that suits what was measured.")
    ] = None,
    save_response: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the measured impulse response as WAV.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Test the speakers, the room and the microphone, and say what to improve.

    The exit status is 1 if the microphone heard nothing of the test, unless it played on headphones.
    """
    from echocanceller.audio.portaudio.library import alsa_silenced
    from echocanceller.audio.priority import limit_real_time
    from echocanceller.audio.pulse import virtual
    from echocanceller.audio.routing.planning import DeviceRequest, plan_route, session_rate
    from echocanceller.doctor.advice import (
        PROCESSED_MICROPHONE,
        buffer_finding,
        diagnose,
        filter_finding,
        matching_settings,
    )
    from echocanceller.doctor.analysis import analyse
    from echocanceller.doctor.channels import channel_uses, channels_finding, lead_channel
    from echocanceller.doctor.filter_trial import try_filters
    from echocanceller.doctor.recording import record_probe
    from echocanceller.ui.terminal.summary import print_json

    _check_new([path for path in (save_config, save_response) if path])
    with alsa_silenced():
        route = plan_route(DeviceRequest(input_device, output_device, parse_channels(mic_channel), buffer_ms))
        assert route.speaker
        if route.mic.server_name == virtual.MICROPHONE:
            raise InputError(
                f"{route.mic} has its echo removed already, so it says nothing about the room. Name the real "
                "devices with --input-device and --output-device."
            )
        rate = session_rate(route.mic)
        say("Playing three rising tones, as loud as speech. Please keep quiet for ten seconds.")
        limit_real_time()
        recording = record_probe(route, rate)
    measured = [analyse(channel, recording.played, rate) for channel in recording.mic.T]
    uses = channel_uses(recording.mic, measured)
    found = measured[lead_channel(uses)]
    findings = diagnose(found, route.mic, route.speaker, recording.has_dropouts, sys.platform)
    if len(uses) > 1 and found.peak_dbfs is not None:
        findings.append(channels_finding(uses, route.mic_channels))
    if recording.buffer_ms > route.buffer_ms:
        findings.append(buffer_finding(recording.buffer_ms))
    if recording.raw_mode_refused:
        findings.append(PROCESSED_MICROPHONE)
    if found.response is not None:
        announce_compiling()
        findings.append(filter_finding(try_filters(found.response, rate, found.noise_dbfs), found))
    if as_json:
        figures = {name: value for name, value in asdict(found).items() if name != "response"}
        devices = {role: device.name for role, device in route.devices.items()}
        words = {"findings": [asdict(finding) for finding in findings], "settings": matching_settings(found)}
        print_json({"devices": devices, "sample_rate": rate, **figures, "microphones": uses, **words})
    else:
        _print_report(route, findings)
    if save_config or save_response:
        _save(found, rate, save_config, save_response)
    if any(finding.is_fatal for finding in findings):
        raise RunError("The microphone heard nothing of the test. Mend what is marked, and run it again.")
    if not as_json:
        options: dict[str, object] = {
            "--input-device": input_device,
            "--output-device": output_device,
            "--mic-channel": mic_channel,
            "--buffer-ms": buffer_ms and f"{recording.buffer_ms:g}",
            "--config": save_config,
        }
        _print_conclusion(findings, options)


def _check_new(paths: list[Path]) -> None:
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("--save-config and --save-response name the same file.")
    for path in paths:
        if path.exists():
            raise InputError(f"{path}: already exists. Choose another name, or move it away.")
        if not path.parent.is_dir():
            raise InputError(f"{path}: there is no folder {path.parent}")


def _print_report(route: "Route", findings: list["Finding"]) -> None:
    for label, device in zip(("Microphone", "Speakers"), route.devices.values(), strict=True):
        print(
            f"  {label:15}{plain(device.name)} ({device.channels} ch, {device.sample_rate} Hz, {device.api})"
        )
    print()
    for finding in findings:
        print(f"{' ' if finding.ok else '!'} {finding.topic:15}{finding.result}")
        for line in finding.advice.splitlines():
            print(textwrap.fill(line, 79, initial_indent=" " * 17, subsequent_indent=" " * 17))


def _print_conclusion(findings: list["Finding"], live_options: dict[str, object]) -> None:
    faults = sum(not finding.ok for finding in findings)
    print(f"\nTo look at: {faults}, marked with !" if faults else "\nAll is well.")
    words = [str(word) for option in live_options.items() if option[1] for word in option]
    print(f"Next, talk over it and watch the echo go: {plain(shlex.join(['echocanceller', 'live', *words]))}")


def _save(found: "Measurement", rate: int, config_path: Path | None, response_path: Path | None) -> None:
    from echocanceller.config.loading import dump_changes, load_config
    from echocanceller.doctor.advice import matching_settings
    from echocanceller.recording.wav_writer import WavWriter

    if found.response is None:
        raise RunError("No echo was heard, so there is nothing to save.")
    if config_path:
        config = load_config(None, matching_settings(found))
        heading = "# From `echocanceller doctor`.\n"
        is_default = config == load_config()
        remark = f"# {_DEFAULTS_SUIT}\n" if is_default else ""
        config_path.write_text(heading + remark + dump_changes(config), encoding="utf-8")
        if is_default:
            say(f"{_DEFAULTS_SUIT} {config_path} changes nothing.")
        else:
            say(f"The config is in {config_path}")
    if response_path:
        with WavWriter(response_path, rate) as writer:
            writer.write(found.response)
        say(f"The impulse response is in {response_path}")
