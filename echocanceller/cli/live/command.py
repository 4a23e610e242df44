"""`echocanceller live`"""

from pathlib import Path
from typing import Annotated

import typer

from echocanceller.cli.common.device_options import (
    BufferOption,
    InputDeviceOption,
    MicChannelOption,
    OutputDeviceOption,
    parse_channels,
)
from echocanceller.cli.common.options import (
    AlgorithmOption,
    ConfigOption,
    JsonOption,
    SetOption,
    config_from_options,
)
from echocanceller.errors import InputError
from echocanceller.rates import ENGINE_RATES


def live(
    play: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Play this as the far end, and stop when it ends.")
    ] = None,
    system: Annotated[
        bool,
        typer.Option(
            "--system",
            help='Linux: add an "Echo Canceller" speaker and microphone for any program. '
            "With --config call it also removes noise and lifts a quiet voice.",
        ),
    ] = False,
    make_default: Annotated[
        bool, typer.Option("--make-default", help="With --system: make them the defaults until the end.")
    ] = False,
    input_device: InputDeviceOption = None,
    output_device: OutputDeviceOption = None,
    reference_device: Annotated[
        str | None,
        typer.Option(
            metavar="D",
            help="Take the far end from this input: a monitor or a virtual cable. With --output-device it is "
            "also played there. `system` takes what the computer plays on the speakers.",
        ),
    ] = None,
    send_to: Annotated[
        str | None, typer.Option(metavar="D", help="Play the cleaned voice into this output.")
    ] = None,
    mic_channel: MicChannelOption = None,
    rate: Annotated[
        int | None, typer.Option(metavar="HZ", help="The canceller's sample rate. Default: the microphone's.")
    ] = None,
    buffer_ms: BufferOption = None,
    record: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write mic.wav, reference.wav, out.wav and config.yaml there."),
    ] = None,
    duration: Annotated[float | None, typer.Option(metavar="S", help="Stop after this many seconds.")] = None,
    config: ConfigOption = None,
    algorithm: AlgorithmOption = None,
    assignments: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Cancel echo from a microphone as it happens.

    With no options it plays speech through the speakers and removes it from the microphone: talk over it.
    Press ? for the keys. Saving the --config file applies it.
    """
    far_ends = {"--play": play, "--system": system or None, "--reference-device": reference_device}
    if len(chosen := [name for name, value in far_ends.items() if value is not None]) > 1:
        raise InputError(f"{' and '.join(chosen)} each name a far end; choose one.")
    if system and send_to is not None:
        raise InputError("--system sends the voice to its own microphone; leave out --send-to.")
    if make_default and not system:
        raise InputError("--make-default needs --system.")
    if duration is not None and not duration > 0:
        raise InputError(f"--duration must be more than 0 seconds, not {duration:g}.")
    if rate is not None and not ENGINE_RATES.allow(rate):
        raise InputError(f"--rate must be {ENGINE_RATES}, not {rate}. Leave it out to use the device's.")
    settings = config_from_options(config, algorithm, assignments)

    from echocanceller.audio.routing.planning import DeviceRequest
    from echocanceller.cli.live.run import Request, run
    from echocanceller.config.loading import config_file

    channels = parse_channels(mic_channel)
    request = Request(
        devices=DeviceRequest(input_device, output_device, channels, buffer_ms, reference_device, send_to),
        config=settings,
        config_file=config_file(config),
        play=play,
        system=system,
        make_default=make_default,
        sample_rate=rate,
        record=record,
        duration_s=duration,
        as_json=as_json,
    )
    run(request)
