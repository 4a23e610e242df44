"""`replay`: cancel the echo in recordings."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from echocanceller.cli.common.options import (
    AlgorithmOption,
    ConfigOption,
    JsonOption,
    SetOption,
    announce_compiling,
    config_from_options,
    config_paths,
    termination_as_interrupt,
)
from echocanceller.cli.common.recordings import (
    MicArgument,
    MicChannelOption,
    MicTrackOption,
    OffsetOption,
    ReferenceArgument,
    ReferenceChannelOption,
    ReferenceTrackOption,
    require_plotting,
)
from echocanceller.errors import InputError
from echocanceller.rates import OUTPUT_FILE_RATES


class Bits(StrEnum):
    EIGHT = "8"
    SIXTEEN = "16"
    TWENTY_FOUR = "24"
    THIRTY_TWO = "32"
    FLOAT = "float"


def replay(
    mic: MicArgument,
    reference: ReferenceArgument = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="OUT",
            help="The cleaned sound: .wav, .flac, .ogg or .mp3. Or the video with it: .mkv or .mp4.",
        ),
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="One page with players, plots and the config.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE.png", help="The report's figure.")] = None,
    metrics: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Levels, ERLE, talk state and delay every 0.1 s.")
    ] = None,
    realtime: Annotated[
        bool, typer.Option("--realtime", help="Keep to real time, under the dashboard.")
    ] = False,
    no_reference: Annotated[
        bool, typer.Option("--no-reference", help="There is no echo: remove only the noise.")
    ] = False,
    config: ConfigOption = None,
    algorithm: AlgorithmOption = None,
    assignments: SetOption = None,
    mic_channel: MicChannelOption = None,
    reference_channel: ReferenceChannelOption = None,
    mic_track: MicTrackOption = None,
    reference_track: ReferenceTrackOption = None,
    offset_s: OffsetOption = None,
    rate: Annotated[
        int | None,
        typer.Option(
            min=OUTPUT_FILE_RATES.lowest_hz,
            max=OUTPUT_FILE_RATES.highest_hz,
            metavar="HZ",
            help="The output's rate, if not the microphone's.",
        ),
    ] = None,
    bits: Annotated[
        Bits | None, typer.Option(case_sensitive=False, help="The output's depth, if not the microphone's.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Cancel the echo in a recording, or in a folder of them.

    The output has the microphone's length, and is lined up with it. For a folder, -o, --report,
    --plot and --metrics each name a folder.
    """
    from echocanceller.offline.pairs import find_inputs
    from echocanceller.offline.plan import Outputs, plan_replays

    if report or plot:
        require_plotting("--report" if report else "--plot")
    config_from_options(config, algorithm, assignments)  # Report a bad config once, not for each pair.
    inputs = find_inputs(
        mic, reference, mic_channel, reference_channel, mic_track, reference_track, no_reference
    )
    if no_reference and offset_s is not None:
        raise InputError("--offset moves the reference, so it does not go with --no-reference")
    if realtime and inputs.is_folder:
        raise InputError("--realtime plays one pair, not a folder of them")
    plans = plan_replays(
        inputs,
        Outputs(output, metrics, plot, report),
        config_paths(config),
        config_for=lambda pair: config_from_options(config or pair.recorded_config, algorithm, assignments),
        offset_s=offset_s,
        rate=rate,
        bits=bits,
    )

    from echocanceller.cli.replay.runs import replay_folder, replay_one

    with termination_as_interrupt():
        if inputs.is_folder:
            announce_compiling()
            replay_folder(plans, inputs, as_json)
        else:
            replay_one(plans[0], realtime, as_json)
