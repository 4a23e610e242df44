"""`echocanceller service`"""

import contextlib
import json
import math
import shlex
import sys
import time
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from echocanceller.cli.common.device_options import (
    InputDeviceOption,
    MicChannelOption,
    OutputDeviceOption,
    parse_channels,
)
from echocanceller.cli.common.options import (
    ConfigOption,
    OneConfigCommand,
    SetOption,
    config_from_options,
    with_exit_status,
)
from echocanceller.errors import InputError, RunError
from echocanceller.live.service import systemd
from echocanceller.ui.terminal.messages import plain, say

app = typer.Typer(
    no_args_is_help=True, rich_markup_mode=None, help="Linux: run `live --system` from each login."
)

MakeDefaultOption = Annotated[
    bool, typer.Option("--make-default", help="Make the Echo Canceller devices the defaults while it runs.")
]
_RECORDING_CHECK_S = 0.25  # Between two questions about a recording.


class Switch(StrEnum):
    ON = "on"
    OFF = "off"


@app.command(cls=OneConfigCommand)
@with_exit_status
def install(
    config: ConfigOption = None,
    assignments: SetOption = None,
    input_device: InputDeviceOption = None,
    output_device: OutputDeviceOption = None,
    mic_channel: MicChannelOption = None,
    make_default: MakeDefaultOption = False,
) -> None:
    """Start it now and at each login, as a systemd user service. Run it again to change the options."""
    from echocanceller.audio.routing.planning import lasting_name
    from echocanceller.config.loading import config_file

    config_from_options(config, None, assignments)
    parse_channels(mic_channel)
    systemd.require_systemd()
    file = config_file(config)
    if config and not file and Path(config).expanduser().exists():
        raise InputError(f"{config} is no ordinary file, so the service could not read it again.")
    options = [
        ("config", str(file.absolute()) if file else config),
        *(("set", assignment) for assignment in assignments or ()),
        ("input-device", input_device and lasting_name("input", input_device)),
        ("output-device", output_device and lasting_name("output", output_device)),
        ("mic-channel", mic_channel),
    ]
    arguments = [f"--{name}={value}" for name, value in options if value] + ["--make-default"] * make_default
    # With -P, a folder named echocanceller in the home folder is not taken for the package.
    systemd.install([sys.executable, "-P", "-m", "echocanceller", "service", "run", *arguments])
    say(f"Installed {systemd.unit_file()}, and started it. See: echocanceller service status")
    if not make_default:
        say('In your call program, choose "Echo Canceller" as both speaker and microphone.')


@app.command("status")
@with_exit_status
def show_status(
    as_json: Annotated[bool, typer.Option("--json", help="Print it as one JSON object.")] = False,
) -> None:
    """Say whether echo is being removed now, or why not. Exit status 1 unless all is well."""
    from echocanceller.live.service import status

    now = status.current()
    print(json.dumps(now._asdict()) if as_json else "\n".join(map(plain, now.message.split("\n"))))
    if now.state not in ("removing", "idle", "starting"):
        raise typer.Exit(1)


@app.command()
@with_exit_status
def bypass(switch: Annotated[Switch, typer.Argument(metavar="on|off", case_sensitive=False)]) -> None:
    """Pass the raw microphone on, to hear the difference. It lasts until `off` or a restart."""
    from echocanceller.live.service.remote import ask

    ask("bypass", on=switch == Switch.ON)
    if switch == Switch.ON:
        say(
            "Bypass on: the raw microphone goes out, echo and all. End it with: echocanceller service bypass "
            "off"
        )
    else:
        say("Bypass off: the cleaned voice goes out.")


@app.command()
@with_exit_status
def record(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="A new folder, which `replay` opens.")],
    duration: Annotated[
        float, typer.Option(metavar="S", help="For this many seconds, or until Ctrl-C.")
    ] = 30,
) -> None:
    """Record the microphone, the far end and the cleaned voice, to look into a bad call."""
    from echocanceller.live.service.remote import ask

    if not 0 < duration < math.inf:
        raise InputError(f"--duration must be more than 0 seconds, not {duration:g}.")
    ask("record", folder=str(folder.expanduser().absolute()), duration_s=duration)
    try:
        say(f"Recording {duration:g} s into {folder}. Ctrl-C ends it sooner.")
        while (recording := ask("recording"))["is_running"]:
            time.sleep(_RECORDING_CHECK_S)
    except KeyboardInterrupt:
        ask("stop-recording")
        recording = ask("recording")
    if recording["problem"]:
        raise RunError(f"Only {recording['recorded_s']:.1f} s was recorded. {recording['problem']}")
    say(f"Recorded {recording['recorded_s']:.0f} s. See: echocanceller replay {shlex.quote(str(folder))}")


@app.command()
@with_exit_status
def remove() -> None:
    """Stop it, and remove the service and its devices."""
    from echocanceller.audio.pulse.virtual import clear_leftovers
    from echocanceller.live.service import status

    systemd.require_systemd()
    was_installed = systemd.remove()
    status.forget_failure()
    with contextlib.suppress(InputError, RunError):  # The devices are another run's, or there is no server.
        clear_leftovers()
    say("Removed the service." if was_installed else "The service is not installed.")


@app.command(hidden=True)
@with_exit_status
def run(
    config: ConfigOption = None,
    assignments: SetOption = None,
    input_device: InputDeviceOption = None,
    output_device: OutputDeviceOption = None,
    mic_channel: MicChannelOption = None,
    make_default: MakeDefaultOption = False,
) -> None:
    """What installed units run, so its options must stay."""
    from echocanceller.live.service import status

    status.forget_failure()
    try:
        from echocanceller.audio.routing.planning import DeviceRequest
        from echocanceller.cli.live import run as live
        from echocanceller.config.loading import config_file

        request = live.Request(
            devices=DeviceRequest(input_device, output_device, parse_channels(mic_channel), None),
            config=config_from_options(config, None, assignments),
            config_file=config_file(config),
            system=True,
            make_default=make_default,
            is_service=True,
        )
        live.run(request)
    except Exception as error:
        status.note_failure(error)
        raise
