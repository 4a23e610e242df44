"""Cancels one recorded pair, from disk to disk."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import asdict
from typing import TYPE_CHECKING

import numpy as np

from echocanceller.config.settings import Config
from echocanceller.engine.canceller import EchoCanceller
from echocanceller.engine.summary import Summary, summarize
from echocanceller.files.output_file import Encoding, SoundOutput, sound_output
from echocanceller.offline.alignment import AlignedPair
from echocanceller.offline.ending import with_clean_ending
from echocanceller.offline.findings import Findings
from echocanceller.offline.metrics import metrics_output
from echocanceller.offline.moments import MomentFinder
from echocanceller.offline.plan import Job
from echocanceller.offline.plot_data import PlotData
from echocanceller.offline.steps import STEP_S, Step, cancel_blocks, paced

if TYPE_CHECKING:
    from echocanceller.files.video_output import VideoOutput


def canceller_for(aligned: AlignedPair, config: Config) -> EchoCanceller:
    return EchoCanceller(
        aligned.sample_rate,
        config,
        mic_channels=aligned.mic_columns.shape[1],
        reference_channels=aligned.reference_channels,
    )


def replay_pair(
    job: Job, canceller: EchoCanceller, watch: Callable[[Step], None], realtime: bool = False
) -> tuple[Summary, PlotData | None]:
    """Writes the sound and the metrics. Plot data is kept if a plot or a report is wanted."""
    aligned, outputs = job.aligned, job.outputs
    moments = MomentFinder(keep_sound=bool(outputs.report))
    plot_data = (
        PlotData(aligned.sample_rate, bool(outputs.report)) if outputs.plot or outputs.report else None
    )
    steps = with_clean_ending(cancel_blocks(canceller, aligned.blocks(STEP_S)), aligned)
    findings = Findings(aligned)
    with ExitStack() as stack:
        write_metrics = stack.enter_context(metrics_output(outputs.metrics)) if outputs.metrics else None
        sound = stack.enter_context(_sound_output(job))
        for step in paced(steps) if realtime else steps:
            findings.add(step.stats, np.fmax.reduce(np.abs(step.mic)))
            if sound:
                sound.write(step.out)
            if write_metrics:
                write_metrics(step)
            if plot_data:
                plot_data.add(step)
            moments.add(step)
            watch(step)
        if sound:
            sound.end_at(aligned.mic_frames / aligned.mic_rate)
    if plot_data:
        plot_data.moments = moments.found
    summary = {
        "name": aligned.pair.name,
        **summarize(canceller, 100 * step.load),
        "duration_s": step.end_s,
        "offset_s": aligned.offset_s,
        **vars(outputs),
        "problem": findings.problem and asdict(findings.problem),
        "problems": [spell.as_summary() for spell in findings.spells],
        "has_reference": aligned.pair.has_reference,
        "moments": [moment.as_summary() for moment in moments.found],
        "notes": aligned.notes + findings.notes,
        "warnings": aligned.warnings + findings.warnings,
    }
    return summary, plot_data


def _sound_output(job: Job) -> "AbstractContextManager[SoundOutput | VideoOutput | None]":
    aligned, path = job.aligned, job.outputs.output
    if path is None or job.encoding is None:
        return nullcontext()
    if isinstance(job.encoding, Encoding):
        return sound_output(path, job.encoding, aligned.sample_rate)
    from echocanceller.files.video_output import video_output

    return video_output(
        path, job.encoding, aligned.sample_rate, aligned.mic_rate, lambda: aligned.mic_timestamp_lead_s
    )
