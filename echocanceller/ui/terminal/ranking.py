"""A comparison as a table, or as JSON."""

from dataclasses import asdict

from echocanceller.engine.summary import Summary
from echocanceller.offline.compare.ranking import FIGURES, Comparison
from echocanceller.offline.compare.trial import CONVERGED_DB
from echocanceller.ui.terminal.summary import figure
from echocanceller.ui.terminal.tables import print_table

HEADINGS = ("Score", "ERLE", "Filter", "Median", "Mic/out", "Voice", "Converge s", "CPU %")
LEGEND = f"""
Score     the square root of ERLE times Voice; muting and doing nothing get 0
ERLE      dB of echo removed, as replay reports it; Filter: by the filter alone
Median    of the filter's running ERLE, which leaves out the time spent learning
Mic/out   dB of microphone over output while the reference plays, voice and all
Voice     dB of a test voice over what it loses and the echo that is left on it
Converge  seconds of far-end sound until the filter removes {CONVERGED_DB:.0f} dB"""


def print_ranking(comparison: Comparison) -> None:
    rows = []
    for entry in comparison.ranking:
        values = (entry.figure(name) for name in FIGURES)
        rows.append([entry.name, *("never" if value is None else figure(value) for value in values)])
    print_table(["Config", *HEADINGS], rows)
    print(LEGEND)
    if len(comparison.scored) > 1:
        print(f"Means over {len(comparison.scored)} pairs; Converge is their median.")


def ranking_summary(comparison: Comparison) -> Summary:
    names = [survey.aligned.pair.name for survey in comparison.scored]
    return {
        "ranking": [
            {
                "name": entry.name,
                **{key: entry.figure(key) for key in FIGURES},
                "config": entry.config.model_dump(mode="json"),
                "pairs": [
                    {"name": name, **{key: getattr(trial, key) for key in FIGURES}}
                    for name, trial in zip(names, entry.trials, strict=True)
                ],
            }
            for entry in comparison.ranking
        ],
        "unscored": [survey.aligned.pair.name for survey in comparison.unscored],
        "failed": [asdict(failure) for failure in comparison.failures],
    }
