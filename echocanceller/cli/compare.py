"""`compare`: rank configs on recordings."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, get_args

import typer

from echocanceller.cli.common.options import (
    AlgorithmOption,
    JsonOption,
    SetOption,
    announce_compiling,
    config_from_options,
    config_paths,
    split_assignment,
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
    exit_if_failed,
    require_plotting,
    say_remarks,
    say_skipped,
)
from echocanceller.errors import InputError
from echocanceller.ui.terminal.messages import plain, say

if TYPE_CHECKING:
    from echocanceller.offline.compare.ranking import Comparison


def compare(
    mic: MicArgument,
    reference: ReferenceArgument = None,
    sources: Annotated[
        list[str] | None,
        typer.Option("--config", "-c", metavar="NAME|FILE", help="A preset or YAML file to try. Repeatable."),
    ] = None,
    sweeps: Annotated[
        list[str] | None,
        typer.Option(
            "--sweep", metavar="KEY=A,B,C", help="Try these values. Repeat it for every combination."
        ),
    ] = None,
    save: Annotated[Path | None, typer.Option(metavar="FILE.yaml", help="Save the best config.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE.png", help="Overlay the ERLE curves.")] = None,
    algorithm: AlgorithmOption = None,
    assignments: SetOption = None,
    mic_channel: MicChannelOption = None,
    reference_channel: ReferenceChannelOption = None,
    mic_track: MicTrackOption = None,
    reference_track: ReferenceTrackOption = None,
    offset_s: OffsetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Rank configs on a recording, or on a folder of them.

    Compares the four algorithms, unless --config or --sweep says what to try. --algorithm and --set apply to
    every config. The score counts both the echo removed and the harm to the near voice.
    """
    from echocanceller.config.settings import Algorithm
    from echocanceller.files.whole_files import check_not_sound, check_outputs
    from echocanceller.offline.batch import Failure
    from echocanceller.offline.compare.candidates import sweep
    from echocanceller.offline.pairs import find_inputs
    from echocanceller.offline.plan import check_plot_name

    if plot:
        require_plotting("--plot")
        check_plot_name(plot)
    inputs = find_inputs(mic, reference, mic_channel, reference_channel, mic_track, reference_track)
    check_outputs([path for path in (save, plot) if path], inputs.paths + config_paths(*sources or []))
    check_not_sound("--save", save)
    if sources or not (sweeps or algorithm):
        bases = {
            name: config_from_options(name, algorithm, assignments) for name in sources or get_args(Algorithm)
        }
    else:
        recorded = None if inputs.is_folder else inputs.pairs[0].recorded_config
        bases = {algorithm or "default": config_from_options(recorded, algorithm, assignments)}
    configs = sweep(bases, [split_assignment(text, "--sweep") for text in sweeps or []])
    say_skipped(inputs.skipped)
    announce_compiling()

    from echocanceller.offline.compare.ranking import compare as run_comparison
    from echocanceller.ui.terminal.progress import progress_bar

    with termination_as_interrupt():
        with progress_bar(f"Trying {len(configs)} configs") as tick:
            comparison = run_comparison(inputs.pairs, configs, offset_s, tick)
        comparison.failures.extend(Failure(*problem) for problem in inputs.problems)
        _report(comparison, inputs.is_folder, as_json)
        if comparison.ranking:
            _save(comparison, save, plot)
    exit_if_failed(comparison.failures)
    if not comparison.ranking:
        raise InputError(
            "nothing to compare on: that takes an echo, and a second of the far end talking alone"
        )


def _report(comparison: "Comparison", is_folder: bool, as_json: bool) -> None:
    from echocanceller.ui.terminal.ranking import print_ranking, ranking_summary
    from echocanceller.ui.terminal.summary import print_json

    for survey in comparison.scored + comparison.unscored:
        notes = survey.notes
        if is_folder and not survey.can_be_scored:
            notes = [*notes, "Left out: it has no echo, or the far end hardly talks alone"]
        say_remarks(notes, survey.warnings, survey.aligned.pair.name if is_folder else "")
    if as_json:
        print_json(ranking_summary(comparison))
    elif comparison.ranking:
        print_ranking(comparison)


def _save(comparison: "Comparison", save: Path | None, plot: Path | None) -> None:
    from echocanceller.config.loading import dump_changes
    from echocanceller.files.whole_files import write_text

    best = comparison.ranking[0]
    if save:
        heading = f"# The best of {len(comparison.ranking)} in `echocanceller compare`: {plain(best.name)}\n"
        write_text(save, heading + dump_changes(best.config))
        say(f"Saved {best.name} as {save}")
    if plot:
        from echocanceller.ui.report.compare_figure import compare_figure
        from echocanceller.ui.report.figures import save_figure

        save_figure(compare_figure(comparison), plot)
