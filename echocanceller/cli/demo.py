"""`demo`: a short call in a simulated room."""

import sys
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


def demo(
    folder: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="Where the WAV files go.")
    ] = Path("demo-output"),
    fast: Annotated[
        bool, typer.Option("--fast", help="Do not keep to real time. Off a terminal it never does.")
    ] = False,
    microphones: Annotated[
        int,
        typer.Option(
            min=1, max=2, metavar="N", help="2 plays a laptop with two, and also leaves what one alone gives."
        ),
    ] = 1,
    config: ConfigOption = None,
    algorithm: AlgorithmOption = None,
    assignments: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Watch a simulated call being cleaned. Needs no sound card.

    The far end talks, both talk, and the laptop is moved. Leaves before.wav and after.wav to listen to.
    """
    settings = config_from_options(config, algorithm, assignments)
    announce_compiling()

    import numpy as np

    from echocanceller.cli.common.step_display import step_display
    from echocanceller.engine.canceller import EchoCanceller
    from echocanceller.engine.summary import summarize
    from echocanceller.files.output_file import Encoding, sound_output
    from echocanceller.files.whole_files import check_outputs, make_folder
    from echocanceller.offline.arrays import cancel_as_given
    from echocanceller.offline.steps import STEP_S, cancel_blocks, paced
    from echocanceller.simulation.rooms import ringing_room_response
    from echocanceller.simulation.story import SAMPLE_RATE, tell, tell_with_two_microphones
    from echocanceller.ui.terminal.summary import print_summary

    names = ["before", "after", "reference"] + ["one_microphone"] * (microphones > 1)
    paths = {name: folder / f"{name}.wav" for name in names}
    make_folder(folder)
    check_outputs(paths.values(), config_paths(config))
    story = tell(room=ringing_room_response) if microphones == 1 else tell_with_two_microphones()
    canceller = EchoCanceller(SAMPLE_RATE, settings, mic_channels=microphones)

    size = round(STEP_S * SAMPLE_RATE)
    cuts = range(size, len(story.mic), size)
    steps = cancel_blocks(
        canceller, zip(np.split(story.mic, cuts), np.split(story.reference, cuts), strict=True)
    )
    cleaned, shown_db = [], []
    subtitle = f"{settings.filter.algorithm}, simulated room"
    with termination_as_interrupt(), step_display("demo", subtitle, canceller, story.caption_at) as show:
        for step in paced(steps) if sys.stderr.isatty() and not fast else steps:
            cleaned.append(step.out)
            show(step)
            if step.stats.erle_is_current and step.stats.erle_db is not None:
                shown_db.append((step.stats.erle_db, step.stats.filter_erle_db))

    first = story.mic if microphones == 1 else story.mic[:, 0]
    sounds = {"before": first, "after": np.concatenate(cleaned), "reference": story.reference}
    if microphones > 1:
        sounds["one_microphone"] = cancel_as_given(first, story.reference, SAMPLE_RATE, settings)
    encoding = Encoding("WAV", "PCM_16", SAMPLE_RATE)
    for name, samples in sounds.items():
        with termination_as_interrupt(), sound_output(paths[name], encoding, SAMPLE_RATE) as output:
            output.write(samples)
    # The mean ERLE is a ratio of energies, which the two spells of learning pull far under what the dashboard
    # showed. So the summary leads with the median of that.
    medians_db = np.median(np.array(shown_db), axis=0).tolist() if shown_db else (None, None)
    typical = dict(zip(("median_erle_db", "median_filter_erle_db"), medians_db, strict=True))
    print_summary(
        {**summarize(canceller, 100 * step.load), **typical, "duration_s": step.end_s, **paths},
        as_json,
        [(name.replace("_", " ").capitalize(), str(path)) for name, path in paths.items()],
    )
