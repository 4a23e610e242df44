"""`compare` ranks configs on recordings, and `tune` searches for a better one."""

import itertools
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, get_args

import typer

from echocanceller.cli.common.options import (
    AlgorithmOption,
    ConfigOption,
    JsonOption,
    SetOption,
    announce_compiling,
    config_from_options,
    config_paths,
    say_once,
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
    from echocanceller.config.settings import Config
    from echocanceller.offline.compare.ranking import Comparison
    from echocanceller.offline.compare.trial import Survey
    from echocanceller.offline.pairs import Inputs

_NOTHING_TO_SCORE = "nothing to {} on: that takes an echo, and a second of the far end talking alone"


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
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Draw echo removed against voice kept.")
    ] = None,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE.html", help="One page with the figures, and sound to compare."),
    ] = None,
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
    from echocanceller.config.cautions import cautions
    from echocanceller.config.settings import Algorithm
    from echocanceller.files.whole_files import check_not_sound, check_outputs
    from echocanceller.offline.compare.candidates import sweep
    from echocanceller.offline.pairs import find_inputs
    from echocanceller.offline.plan import check_plot_name

    if report or plot:
        require_plotting("--report" if report else "--plot")
    check_plot_name(plot)
    inputs = find_inputs(mic, reference, mic_channel, reference_channel, mic_track, reference_track)
    check_outputs(filter(None, (save, plot, report)), inputs.paths + config_paths(*sources or []))
    check_not_sound("--save", save)
    check_not_sound("--report", report)
    if sources or not (sweeps or algorithm):
        bases = {
            name: config_from_options(name, algorithm, assignments) for name in sources or get_args(Algorithm)
        }
    else:
        start = config_from_options(_recorded_config(inputs), algorithm, assignments)
        bases = {algorithm or "default": start}
    configs, notes = sweep(bases, [split_assignment(text, "--sweep") for text in sweeps or []])
    say_once(notes, "note")
    say_once((caution for config in configs.values() for caution in cautions(config)), "warning")
    say_skipped(inputs.skipped)
    announce_compiling()

    from echocanceller.offline.compare.ranking import compare as run_comparison
    from echocanceller.ui.terminal.progress import progress_bar
    from echocanceller.ui.terminal.ranking import print_ranking, ranking_summary
    from echocanceller.ui.terminal.summary import print_json

    with termination_as_interrupt():
        with progress_bar(f"Trying {len(configs)} configs") as tick:
            comparison = run_comparison(inputs.pairs, configs, offset_s, tick)
        _review_recordings(comparison, comparison.scored, inputs)
        if as_json:
            print_json(ranking_summary(comparison))
        elif comparison.ranking:
            print_ranking(comparison)
        if save and comparison.ranking:
            best = comparison.ranking[0]
            _save(save, best.config, f"The first of {len(configs)} in `echocanceller compare`: {best.name}")
        if (plot or report) and comparison.ranking:
            _draw(comparison, plot, report)
    exit_if_failed(comparison.failures)
    if not comparison.ranking:
        raise InputError(_NOTHING_TO_SCORE.format("compare"))


def tune(
    mic: MicArgument,
    reference: ReferenceArgument = None,
    config: ConfigOption = None,
    algorithm: AlgorithmOption = None,
    assignments: SetOption = None,
    save: Annotated[
        Path | None,
        typer.Option(metavar="FILE.yaml", help="Where to save the result. Default: a new tuned.yaml."),
    ] = None,
    limit_s: Annotated[
        int, typer.Option("--time-limit", min=1, max=86400, metavar="SECONDS", help="How long it may take.")
    ] = 120,
    mic_channel: MicChannelOption = None,
    reference_channel: ReferenceChannelOption = None,
    mic_track: MicTrackOption = None,
    reference_track: ReferenceTrackOption = None,
    offset_s: OffsetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Search for better settings of one filter, on a recording or on a folder of them.

    Starts from --config, and leaves what --set names as it is. A change is kept only if it also wins on sound
    that it was not tuned on, and keeps the voice.
    """
    from echocanceller.files.whole_files import check_not_sound, check_outputs
    from echocanceller.offline.pairs import find_inputs

    inputs = find_inputs(mic, reference, mic_channel, reference_channel, mic_track, reference_track)
    start = config_from_options(config or _recorded_config(inputs), algorithm, assignments)
    fixed_keys = [split_assignment(assignment, "--set")[0] for assignment in assignments or []]
    target = save or _unused_name()
    check_outputs([target], inputs.paths + config_paths(config))
    check_not_sound("--save", save)
    say_skipped(inputs.skipped)
    announce_compiling()

    from echocanceller.engine.canceller import EchoCanceller
    from echocanceller.offline.compare.tuning import tune as run_tuning
    from echocanceller.ui.terminal.progress import progress_bar
    from echocanceller.ui.terminal.ranking import print_tuning, tuning_summary
    from echocanceller.ui.terminal.summary import print_json

    EchoCanceller(16000, start)  # A first start compiles here, before the time is counted.
    with termination_as_interrupt():
        with progress_bar(f"Tuning {start.filter.algorithm}") as tick:
            tuning = run_tuning(inputs.pairs, start, fixed_keys, offset_s, limit_s, tick)
        _review_recordings(tuning.check, tuning.searched + tuning.check.scored, inputs)
        if tuning.searched:
            saved = target if save or tuning.beats_start else None
            if as_json:
                print_json({**tuning_summary(tuning), "saved": saved})
            else:
                print_tuning(tuning)
            if saved:
                what = "Found by" if tuning.beats_start else "Nothing beat these settings in"
                _save(saved, tuning.best, f"{what} `echocanceller tune`")
    exit_if_failed(tuning.check.failures)
    if not tuning.searched:
        raise InputError(_NOTHING_TO_SCORE.format("tune"))


def _recorded_config(inputs: "Inputs") -> Path | None:
    return None if inputs.is_folder else inputs.pairs[0].recorded_config


def _unused_name() -> Path:
    names = itertools.chain(["tuned.yaml"], (f"tuned-{number}.yaml" for number in itertools.count(2)))
    return Path(next(name for name in names if not os.path.lexists(name)))


def _review_recordings(comparison: "Comparison", used: list["Survey"], inputs: "Inputs") -> None:
    """Says what was noticed in each recording, and counts those that make no pair as failures."""
    from echocanceller.offline.batch import Failure
    from echocanceller.offline.compare.trial import UNSCORED_REASON

    comparison.failures += [Failure(*problem) for problem in inputs.problems]
    for name, survey in {survey.name: survey for survey in used + comparison.unscored}.items():
        left_out = [f"Left out: {UNSCORED_REASON}"] if inputs.is_folder and not survey.can_be_scored else []
        say_remarks(survey.notes + left_out, survey.warnings, name if inputs.is_folder else "")


def _save(path: Path, config: "Config", origin: str) -> None:
    from echocanceller.config.loading import dump_changes
    from echocanceller.files.whole_files import write_text

    write_text(path, f"# {plain(origin)}.\n{dump_changes(config)}")
    say(f"Saved {path}. Use it with --config.")


def _draw(comparison: "Comparison", plot: Path | None, report: Path | None) -> None:
    from echocanceller.ui.report.compare_figure import compare_figure
    from echocanceller.ui.report.compare_page import write_comparison
    from echocanceller.ui.report.figures import save_figure

    figure = compare_figure(comparison)
    if plot:
        save_figure(figure, plot)
    if report:
        say(f"Writing {report}, with sound to listen to.")
        write_comparison(report, comparison, figure)
