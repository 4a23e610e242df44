"""Runs every config over every pair, and ranks the configs."""

import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from echocanceller.config.settings import Config
from echocanceller.offline.alignment import align
from echocanceller.offline.batch import Failure, Tick, run_all
from echocanceller.offline.compare.score import Lead, lead
from echocanceller.offline.compare.trial import PASSES, Survey, Trial, on_equal_terms, run_trial, survey
from echocanceller.offline.pairs import Pair


@dataclass(frozen=True, eq=False)
class RankedConfig:
    name: str
    config: Config
    trials: list[Trial]
    """One for each scored pair."""

    @property
    def scores(self) -> list[float]:
        return [trial.score for trial in self.trials]

    def mean(self, figure: str) -> float:
        """Over the pairs, of a figure that every trial has, such as `score` or `voice_db`."""
        return statistics.fmean(getattr(trial, figure) for trial in self.trials)

    def lead_over(self, other: "RankedConfig") -> Lead:
        return lead(self.scores, other.scores)


@dataclass
class Comparison:
    ranking: list[RankedConfig] = field(default_factory=list)
    """Best first. Empty if no pair could be scored."""
    scored: list[Survey] = field(default_factory=list)
    unscored: list[Survey] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)

    def overall(self, entry: RankedConfig, figure: str) -> float | None:
        """The mean over the pairs on which every config has this figure. For `converge_s`, the median."""
        values = [getattr(trial, figure) for trial in entry.trials]
        if figure == "converge_s":
            median_s = statistics.median(math.inf if value is None else value for value in values)
            return median_s if math.isfinite(median_s) else None
        shared = [
            value
            for pair, value in enumerate(values)
            if all(getattr(other.trials[pair], figure) is not None for other in self.ranking)
        ]
        return statistics.fmean(shared) if shared else None

    def survey_pairs(
        self,
        pairs: Sequence[Pair],
        config: Config,
        offset_s: float | None,
        tick: Tick,
        max_far_alone_s: float = math.inf,
    ) -> list[Survey]:
        """The pairs that can be scored. The others are noted as unscored or failed."""
        results = run_all(
            lambda pair, advance: survey(align(pair, config, offset_s), config, advance, max_far_alone_s),
            pairs,
            lambda pair: pair.name,
            tick,
        )
        self.failures += [result for result in results if isinstance(result, Failure)]
        surveys = [result for result in results if isinstance(result, Survey)]
        self.unscored += [each for each in surveys if not each.can_be_scored]
        return [each for each in surveys if each.can_be_scored]

    def add_trials(self, surveys: Sequence[Survey], configs: dict[str, Config], tick: Tick) -> None:
        """Tries every config on these pairs too, and ranks anew. A pair counts for all or for none."""
        results = run_all(
            lambda job, advance: run_trial(job[0], job[1], advance),
            [(each, config) for each in surveys for config in configs.values()],
            lambda job: job[0].name,
            tick,
        )
        trials_by_name = defaultdict(list, {entry.name: entry.trials for entry in self.ranking})
        for index, each in enumerate(surveys):
            row = results[index * len(configs) : (index + 1) * len(configs)]
            trials = [trial for trial in row if isinstance(trial, Trial)]
            if len(trials) < len(row):
                self.failures.append(next(trial for trial in row if isinstance(trial, Failure)))
                continue
            self.scored.append(each)
            for name, trial in zip(configs, on_equal_terms(trials), strict=True):
                trials_by_name[name].append(trial)
        if self.scored:
            entries = [RankedConfig(name, config, trials_by_name[name]) for name, config in configs.items()]
            self.ranking = sorted(entries, key=lambda entry: -entry.mean("score"))


def compare(pairs: list[Pair], configs: dict[str, Config], offset_s: float | None, tick: Tick) -> Comparison:
    # One alignment serves all: that of the config which needs the least shifting.
    widest = max(configs.values(), key=lambda config: (config.delay.fixed_ms is None, config.delay.max_ms))
    survey_fraction = 1 / (1 + PASSES * len(configs))
    comparison = Comparison()
    surveys = comparison.survey_pairs(pairs, widest, offset_s, lambda done: tick(survey_fraction * done))
    comparison.add_trials(surveys, configs, lambda done: tick(survey_fraction + (1 - survey_fraction) * done))
    return comparison
