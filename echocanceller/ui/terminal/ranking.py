"""A comparison or a tuning as a table and a sentence, or as JSON."""

import textwrap
from collections.abc import Iterable
from dataclasses import asdict

from echocanceller.config.schema import differences, value_text, values_of
from echocanceller.engine.summary import Summary
from echocanceller.offline.compare.ranking import Comparison, RankedConfig
from echocanceller.offline.compare.score import ENOUGH_ECHO_DB
from echocanceller.offline.compare.trial import CONVERGED_DB, Survey, Trial
from echocanceller.offline.compare.tuning import START, TUNED, Tuning
from echocanceller.ui.terminal.messages import plain
from echocanceller.ui.terminal.summary import figure
from echocanceller.ui.terminal.tables import print_table

# Each column's heading, the figure that it shows, and its meaning.
COLUMNS = {
    "Score": ("score", "the square root of Echo times Voice; muting and doing nothing get 0"),
    "Echo": ("echo_db", f"dB of echo removed, counted up to {ENOUGH_ECHO_DB:.0f} in each recording"),
    "Voice": ("voice_db", "dB of a test voice over what it loses and the echo left on it"),
    "ERLE": ("erle_db", "dB, as replay reports it; - is not measured"),
    "Filter": ("filter_erle_db", "ERLE of the filter alone"),
    "Median": ("median_filter_erle_db", "of the filter's running ERLE, which leaves out the learning"),
    "Converge": ("converge_s", f"seconds of far-end sound until the filter removes {CONVERGED_DB:.0f} dB"),
    "CPU %": ("cpu_percent", "of one core"),
}
_JSON_FIGURES = (*(name for name, _ in COLUMNS.values()), "mic_to_output_db")
# A difference that would be shown as 0.0.
_NEGLIGIBLE_DB = 0.05
# Sentences are wrapped to fit a terminal of 80 columns.
_LINE_WIDTH = 79


def ranking_rows(comparison: Comparison) -> list[list[str]]:
    return [
        [entry.name, *(_cell(name, comparison.overall(entry, name)) for name, _ in COLUMNS.values())]
        for entry in comparison.ranking
    ]


def trial_cells(trial: Trial) -> list[str]:
    return [_cell(name, getattr(trial, name)) for name, _ in COLUMNS.values()]


def _cell(name: str, value: float | None) -> str:
    return "never" if value is None and name == "converge_s" else figure(value)


def footnotes(comparison: Comparison) -> list[str]:
    count = len(comparison.scored)
    notes = [f"Means over {count} pairs; Converge is their median."] if count > 1 else []
    if unmeasured := sum(not trial.counts_erle for trial in comparison.ranking[0].trials):
        where = f"In {unmeasured} of them" if count > 1 else "Here"
        notes.append(
            f"{where} ERLE is not measured for one config or more, since the far end is never surely alone. "
            "So Echo counts only the moments in which no voice was suspected, and may be too high."
        )
    return notes


def verdict(comparison: Comparison) -> str:
    """Which config won and why, or that none did."""
    best, *others = comparison.ranking
    if not others:
        return f"There is nothing to rank {best.name} against."
    second, lead = others[0], best.lead_over(others[0])
    if best.scores == second.scores:
        return f"No winner: {best.name} and {second.name} score exactly the same."
    words = f"Against {second.name}, the next, it {_contrast(best, second)}."
    if lead.is_clear:
        words = f"{best.name} wins. {words}"
    else:
        words = (
            f"No clear winner: {best.name} leads by {lead.points:.2f}, within the "
            f"{lead.margin:.2f} allowed for chance. {words}"
        )
    deepest = max(comparison.ranking, key=lambda entry: entry.mean("echo_db"))
    if deepest not in (best, second) and deepest.mean("voice_db") < best.mean("voice_db"):
        loss_db = best.mean("voice_db") - deepest.mean("voice_db")
        words += f" {deepest.name} removes the most echo, but keeps {loss_db:.1f} dB less of the voice."
    return words


def _contrast(entry: RankedConfig, other: RankedConfig) -> str:
    echo_db, voice_db = (entry.mean(name) - other.mean(name) for name in ("echo_db", "voice_db"))
    echo, voice = f"removes {_amount(echo_db)} echo", f"keeps {_amount(voice_db)} of the voice"
    if entry.mean("echo_db") == other.mean("echo_db") == ENOUGH_ECHO_DB:
        return f"{voice}, and both remove all the echo that counts"
    first, second = (echo, voice) if echo_db > voice_db else (voice, echo)
    return f"{first}, {'though it' if min(echo_db, voice_db) <= -_NEGLIGIBLE_DB else 'and'} {second}"


def _amount(gain_db: float) -> str:
    if abs(gain_db) < _NEGLIGIBLE_DB:
        return "as much"
    return f"{abs(gain_db):.1f} dB {'more' if gain_db > 0 else 'less'}"


def print_ranking(comparison: Comparison) -> None:
    _print_figures(comparison)
    _print_paragraphs([*footnotes(comparison), verdict(comparison)])


def _print_figures(comparison: Comparison) -> None:
    print_table(["Config", *COLUMNS], ranking_rows(comparison))
    print()
    for heading, (_, meaning) in COLUMNS.items():
        print(f"{heading:10}{meaning}")


def _print_paragraphs(paragraphs: Iterable[str]) -> None:
    for paragraph in paragraphs:
        print("\n" + textwrap.fill(plain(paragraph), _LINE_WIDTH, break_on_hyphens=False))


def ranking_summary(comparison: Comparison) -> Summary:
    ranking = comparison.ranking
    is_clear = len(ranking) > 1 and ranking[0].lead_over(ranking[1]).is_clear
    return {
        "ranking": [
            {
                "name": entry.name,
                **{name: comparison.overall(entry, name) for name in _JSON_FIGURES},
                "config": entry.config.model_dump(mode="json"),
                "pairs": [
                    {"name": survey.name, **{name: getattr(trial, name) for name in _JSON_FIGURES}}
                    for survey, trial in zip(comparison.scored, entry.trials, strict=True)
                ],
            }
            for entry in ranking
        ],
        "winner": ranking[0].name if is_clear else None,
        "verdict": verdict(comparison) if ranking else None,
        "unscored": [survey.name for survey in comparison.unscored],
        "failed": [asdict(failure) for failure in comparison.failures],
    }


def print_tuning(tuning: Tuning) -> None:
    sound_s = sum(survey.duration_s for survey in tuning.searched)
    print(f"Tried {tuning.tries} changes on {sound_s:.0f} s of {_sources(tuning.searched)}.")
    before = values_of(tuning.start)
    for key, value in differences(tuning.start, tuning.found).items():
        if value != before[key]:
            print(f"  {key}: {value_text(before[key])} -> {value_text(value)}")
    if tuning.check.ranking:
        source = _sources(tuning.check.scored)
        is_split = tuning.check.scored[0].name == tuning.searched[0].name
        print(f"Checked in {len(tuning.check.scored)} runs on {'the rest of it' if is_split else source}:\n")
        _print_figures(tuning.check)
    _print_paragraphs([tuning_verdict(tuning)])


def _sources(surveys: list[Survey]) -> str:
    count = len({survey.name for survey in surveys})
    return f"{count} recordings" if count > 1 else plain(surveys[0].name)


def tuning_verdict(tuning: Tuning) -> str:
    entries = {entry.name: entry for entry in tuning.check.ranking}
    if not entries:
        words = "Nothing that was tried beats the start."
    else:
        lead, contrast = entries[TUNED].lead_over(entries[START]), _contrast(entries[TUNED], entries[START])
        words = "The change beats the start." if tuning.beats_start else "Nothing beats the start."
        words += (
            f" On sound that it was not tuned on, the change {contrast}. It scores {lead.points:+.2f}, "
            f"and {lead.margin:.2f} is allowed for chance."
        )
        if lead.is_clear and not tuning.beats_start:
            words += " That costs too much of the voice."
    return (
        words + " The search ran out of time: a longer --time-limit may find more." * tuning.ran_out_of_time
    )


def tuning_summary(tuning: Tuning) -> Summary:
    check = ranking_summary(tuning.check)
    return {
        "beats_start": tuning.beats_start,
        "verdict": tuning_verdict(tuning),
        "changes": differences(tuning.start, tuning.best),
        "tries": tuning.tries,
        "ran_out_of_time": tuning.ran_out_of_time,
        "searched": [survey.name for survey in tuning.searched],
        "check": check["ranking"],
        "unscored": check["unscored"],
        "failed": check["failed"],
    }
