"""How `replay` runs and reports, once its arguments have been checked."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict

from echocanceller.cli.common.options import announce_compiling
from echocanceller.cli.common.recordings import exit_if_failed, say_remarks, say_skipped
from echocanceller.cli.common.step_display import step_display
from echocanceller.engine.canceller import EchoCanceller
from echocanceller.engine.summary import Summary
from echocanceller.offline.batch import Failure, Tick, run_all
from echocanceller.offline.pairs import Inputs
from echocanceller.offline.plan import Job, Plan
from echocanceller.offline.plot_data import PlotData
from echocanceller.offline.replay import canceller_for, replay_pair
from echocanceller.offline.steps import Step
from echocanceller.ui.terminal.messages import plain
from echocanceller.ui.terminal.progress import progress_bar
from echocanceller.ui.terminal.summary import figure, moment_rows, print_json, print_summary
from echocanceller.ui.terminal.tables import print_table


def replay_one(plan: Plan, realtime: bool, as_json: bool) -> None:
    job = plan.prepare()
    announce_compiling()
    canceller = canceller_for(job.aligned, job.config)
    with _display(job, realtime, canceller) as watch:
        summary, plot_data = replay_pair(job, canceller, watch, realtime)
    say_remarks(summary["notes"], summary["warnings"])
    _draw(job, summary, plot_data)
    written = [(key.capitalize(), str(path)) for key, path in vars(job.outputs).items() if path]
    written = written or [("Output", "none; -o FILE keeps the cleaned sound")]
    print_summary(summary, as_json, moment_rows(summary) + written)


def replay_folder(plans: list[Plan], inputs: Inputs, as_json: bool) -> None:
    say_skipped(inputs.skipped)
    with progress_bar(f"{len(plans)} pairs") as tick:
        results = run_all(_replay_quietly, plans, lambda plan: plan.pair.name, tick)
    summaries = [result for result in results if not isinstance(result, Failure)]
    failures = [Failure(*problem) for problem in inputs.problems] + [
        r for r in results if isinstance(r, Failure)
    ]
    for summary in summaries:
        say_remarks(summary["notes"], summary["warnings"], summary["name"])
    if as_json:
        skipped = [{"name": path.name, "reason": reason} for path, reason in inputs.skipped]
        print_json(
            {"pairs": summaries, "failed": [asdict(failure) for failure in failures], "skipped": skipped}
        )
    elif summaries:
        columns = {
            "Length s": "duration_s",
            "ERLE dB": "erle_db",
            "Filter dB": "filter_erle_db",
            "Delay ms": "delay_ms",
        }
        rows = [
            [summary["name"], *(figure(summary[key]) for key in columns.values())] for summary in summaries
        ]
        print_table(["Pair", *columns], rows)
    exit_if_failed(failures)


def _replay_quietly(plan: Plan, tick: Tick) -> Summary:
    job = plan.prepare()
    canceller = canceller_for(job.aligned, job.config)
    summary, plot_data = replay_pair(job, canceller, lambda step: tick(job.aligned.fraction_done(step.end_s)))
    _draw(job, summary, plot_data)
    return summary


@contextmanager
def _display(job: Job, realtime: bool, canceller: EchoCanceller) -> Iterator[Callable[[Step], None]]:
    name = plain(job.aligned.pair.name)
    if realtime:
        with step_display("replay", f"{name}, {job.config.filter.algorithm}", canceller) as show:
            yield show
    else:
        with progress_bar(name) as tick:
            yield lambda step: tick(job.aligned.fraction_done(step.end_s))


def _draw(job: Job, summary: Summary, plot_data: PlotData | None) -> None:
    if plot_data is None:
        return
    from echocanceller.ui.report.figures import save_figure
    from echocanceller.ui.report.replay_figure import replay_figure
    from echocanceller.ui.report.replay_page import write_report

    title = f"{summary['name']}: {summary['algorithm']}"
    drawing = replay_figure(plot_data, title, job.config.double_talk.threshold)
    if job.outputs.plot:
        save_figure(drawing, job.outputs.plot)
    if job.outputs.report:
        write_report(job.outputs.report, summary, plot_data, drawing, job.config)
