"""Cancels one recorded pair, from disk to disk."""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from echocanceller.config.settings import Config
from echocanceller.engine.canceller import EchoCanceller
from echocanceller.engine.metering.stats import Stats
from echocanceller.engine.summary import Summary, summarize
from echocanceller.files.output_file import sound_output
from echocanceller.offline.alignment import AlignedPair
from echocanceller.offline.metrics import metrics_output
from echocanceller.offline.plan import Job
from echocanceller.offline.steps import BULK_STEP_S, STEP_S, Step, cancel_blocks, paced
from echocanceller.offline.timeline import Timeline

SILENT_PEAK = 1e-4
MIN_FAR_S = 0.2
MIN_JUDGED_S = 2.0
CLIPPED_SHARE = 1e-3


def canceller_for(aligned: AlignedPair, config: Config) -> EchoCanceller:
    return EchoCanceller(aligned.sample_rate, config, reference_channels=aligned.reference_channels)


def replay_pair(
    job: Job, canceller: EchoCanceller, watch: Callable[[Step], None], realtime: bool = False
) -> tuple[Summary, Timeline | None]:
    """Writes the sound and the metrics. A timeline is kept if a plot or a report is wanted."""
    aligned, outputs = job.aligned, job.outputs
    timeline = Timeline(aligned.sample_rate, bool(outputs.report)) if outputs.plot or outputs.report else None
    step_s = STEP_S if realtime or timeline or outputs.metrics else BULK_STEP_S
    steps = cancel_blocks(canceller, aligned.blocks(step_s))
    mic_peak = 0.0
    with ExitStack() as stack:
        write_metrics = stack.enter_context(metrics_output(outputs.metrics)) if outputs.metrics else None
        sound = None
        if outputs.output and job.encoding:
            sound = stack.enter_context(sound_output(outputs.output, job.encoding, aligned.sample_rate))
        for step in paced(steps) if realtime else steps:
            mic_peak = max(mic_peak, np.fmax.reduce(np.abs(step.mic)))
            if sound:
                sound.write(step.out)
            if write_metrics:
                write_metrics(step)
            if timeline:
                timeline.add(step)
            watch(step)
        if sound:
            sound.end_at(aligned.mic_frames / aligned.mic_rate)
    summary = {
        "name": aligned.pair.name,
        **summarize(canceller, 100 * step.load),
        "duration_s": step.end_s,
        "offset_s": aligned.offset_s,
        **vars(outputs),
        "notes": aligned.notes,
        "warnings": aligned.warnings + diagnose(aligned, step.stats, mic_peak),
    }
    return summary, timeline


def diagnose(aligned: AlignedPair, stats: Stats, mic_peak: float) -> list[str]:
    """What was wrong with the inputs, as far as only a whole run can tell."""
    warnings = []
    if stats.time_s < MIN_JUDGED_S:
        warnings.append(
            f"The recording is under {MIN_JUDGED_S:.0f} s long, too short to learn much of the echo"
        )
    if mic_peak < SILENT_PEAK:
        warnings.append("The microphone is silent. Was it muted, or are the inputs swapped?")
    elif stats.time_s >= MIN_JUDGED_S and stats.far_active_s < MIN_FAR_S:
        warnings.append("The reference is silent, so there is no echo to cancel")
    elif stats.time_s >= MIN_JUDGED_S and aligned.match is None and stats.delay_ms is None:
        warnings.append(
            "No echo of the reference was found in the microphone. The files may be unrelated, more than "
            "30 s apart (give --offset), or recorded with headphones"
        )
    if stats.clipped_samples > CLIPPED_SHARE * stats.time_s * aligned.sample_rate:
        warnings.append("The microphone clips, which distorts the echo beyond what a filter can learn")
    return warnings
