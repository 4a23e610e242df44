"""`predict`: what theory says that a filter will remove."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from echocanceller.cli.common.options import (
    AlgorithmOption,
    ConfigOption,
    JsonOption,
    SetOption,
    config_from_options,
    termination_as_interrupt,
)
from echocanceller.errors import InputError
from echocanceller.ui.terminal.messages import plain, say

if TYPE_CHECKING:
    from echocanceller.engine.summary import Summary
    from echocanceller.ui.terminal.summary import Row

# The seconds of the learning curve that are printed.
_CURVE_SECONDS = (1, 2, 3, 5, 10, 20, 40, 60)


def predict(
    reference: Annotated[
        Path, typer.Argument(metavar="REFERENCE", help="A recording of what the speakers play.")
    ],
    response: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Your room, from doctor --save-response. Else one is simulated."),
    ] = None,
    noise_dbfs: Annotated[float, typer.Option(metavar="DB", help="The noise at the microphone.")] = -70.0,
    save_filters: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write each band's optimal filter as a NumPy .npy file."),
    ] = None,
    config: ConfigOption = None,
    algorithm: AlgorithmOption = None,
    assignments: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Say from theory how much echo the adaptive filter will remove, and how soon."""
    import numpy as np

    from echocanceller.files.whole_files import check_not_sound, check_outputs, whole_file
    from echocanceller.theory.inputs import read_reference, read_response
    from echocanceller.theory.prediction import ceilings_db, create_scene, predict_filter
    from echocanceller.ui.terminal.summary import print_json

    settings = config_from_options(config, algorithm, assignments)
    if not -200 <= noise_dbfs <= 0:
        raise InputError(f"--noise-dbfs is {noise_dbfs}, but must be from -200 to 0")
    if save_filters:
        if settings.filter.algorithm != "subband":
            raise InputError(f"--save-filters needs the subband filter, not {settings.filter.algorithm}")
        check_outputs([save_filters], [reference, *([response] if response else [])])
        check_not_sound("--save-filters", save_filters)
    warnings: list[str] = []
    signal, rate = read_reference(reference, warnings)
    scene = create_scene(signal, read_response(response, rate, warnings), rate, settings, noise_dbfs)
    for warning in warnings:
        say(warning, kind="warning")
    figures, filters = predict_filter(scene, settings)
    summary = {
        "response": response and str(response),
        "noise_dbfs": noise_dbfs,
        **figures,
        "ceilings_db": ceilings_db(scene),
    }
    if save_filters and filters is not None:
        with termination_as_interrupt(), whole_file(save_filters) as partial, partial.open("wb") as file:
            np.save(file, filters)
    if as_json:
        print_json(summary)
    else:
        for label, text in _rows(summary):
            print(f"{label:15}{plain(text)}")


def _rows(summary: "Summary") -> list["Row"]:
    rows = [
        ("Reference", f"{summary['duration_s']:.1f} s at {summary['sample_rate']} Hz"),
        ("Room", summary["response"] or "simulated; measure yours with: doctor --save-response FILE"),
        ("Levels", f"echo {summary['echo_dbfs']:.0f} dBFS, noise {summary['noise_dbfs']:.0f} dBFS"),
        ("Filter", f"{summary['algorithm']}, {summary['tail_ms']:.0f} ms long"),
        ("Best ERLE", f"{summary['best_erle_db']:.1f} dB, limited most by the {summary['limited_by']}"),
    ]
    if "bands" in summary:
        octaves = (f"{octave['erle_db']:.0f} dB at {octave['frequency_hz']}" for octave in summary["octaves"])
        rows.append(("In the bands", ", ".join(octaves) + " Hz"))
    elif "erle_by_second_db" in summary:
        curve = ["-" if erle_db is None else round(erle_db) for erle_db in summary["erle_by_second_db"]]
        seconds = [second for second in _CURVE_SECONDS if second <= len(curve)]
        rows += [
            ("Settles at", f"{summary['steady_erle_db']:.1f} dB"),
            ("In second", "".join(f"{second:4}" for second in seconds)),
            ("ERLE, dB", "".join(f"{curve[second - 1]:>4}" for second in seconds)),
        ]
    else:
        rows.append(("Learning", "not predicted: there is no model of this filter's learning"))
    rows.append(("At most", ", ".join(f"{name} {db:.0f} dB" for name, db in summary["ceilings_db"].items())))
    rows.append(("", "bounds for perfectly learned filters; doctor and compare measure them"))
    return [*rows, ("Assumes", "the filter alone, a still room, no distortion and no near voice")]
