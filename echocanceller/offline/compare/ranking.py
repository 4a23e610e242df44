"""Runs every config over every pair, and ranks the configs."""

import math
import statistics
from dataclasses import dataclass

from echocanceller.config.settings import Config
from echocanceller.offline.alignment import align
from echocanceller.offline.batch import Failure, Tick, run_all
from echocanceller.offline.compare.trial import PASSES, Survey, Trial, run_trial, survey
from echocanceller.offline.pairs import Pair

FIGURES = (
    "score",
    "erle_db",
    "filter_erle_db",
    "median_filter_erle_db",
    "mic_to_output_db",
    "voice_db",
    "converge_s",
    "cpu_percent",
)


@dataclass(frozen=True)
class Entry:
    name: str
    config: Config
    trials: list[Trial]
    """One for each scored pair."""

    def figure(self, name: str) -> float | None:
        """The mean over the pairs. For the time to converge, which may be never, the median."""
        values = [getattr(trial, name) for trial in self.trials]
        if name != "converge_s":
            return statistics.fmean(values)
        median_s = statistics.median(math.inf if value is None else value for value in values)
        return median_s if math.isfinite(median_s) else None


@dataclass(frozen=True)
class Comparison:
    ranking: list[Entry]
    """Best first. Empty if no pair could be scored."""
    scored: list[Survey]
    unscored: list[Survey]
    failures: list[Failure]


def compare(pairs: list[Pair], configs: dict[str, Config], offset_s: float | None, tick: Tick) -> Comparison:
    # One alignment serves all: that of the config which needs the least shifting.
    widest = max(configs.values(), key=lambda config: (config.delay.fixed_ms is None, config.delay.max_ms))
    survey_share = 1 / (1 + PASSES * len(configs))
    surveyed = run_all(
        lambda pair, advance: survey(align(pair, widest, offset_s), widest, advance),
        pairs,
        lambda pair: pair.name,
        lambda share: tick(survey_share * share),
    )
    failures = [result for result in surveyed if isinstance(result, Failure)]
    surveys = [result for result in surveyed if isinstance(result, Survey)]
    usable = [result for result in surveys if result.can_be_scored]

    results = run_all(
        lambda job, advance: run_trial(job[0], job[1], advance),
        [(result, config) for result in usable for config in configs.values()],
        lambda job: job[0].aligned.pair.name,
        lambda share: tick(survey_share + (1 - survey_share) * share),
    )
    scored, entries = [], [Entry(name, config, []) for name, config in configs.items()]
    for index, result in enumerate(usable):
        row = results[index * len(configs) : (index + 1) * len(configs)]
        trials = [trial for trial in row if isinstance(trial, Trial)]
        if len(trials) < len(row):  # A pair counts for all configs or for none.
            failures.append(next(trial for trial in row if isinstance(trial, Failure)))
            continue
        scored.append(result)
        for entry, trial in zip(entries, trials, strict=True):
            entry.trials.append(trial)
    ranking = sorted(entries, key=lambda entry: -(entry.figure("score") or 0)) if scored else []
    return Comparison(ranking, scored, [result for result in surveys if not result.can_be_scored], failures)
