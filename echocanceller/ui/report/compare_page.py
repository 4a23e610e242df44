"""The page about a comparison: the ranking, sound to listen to, and each recording's figures."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from echocanceller.config.loading import dump_changes
from echocanceller.offline.compare.ranking import Comparison
from echocanceller.offline.compare.trial import UNSCORED_REASON, Survey
from echocanceller.offline.moments import as_int16
from echocanceller.offline.steps import STEP_S
from echocanceller.ui.report import page
from echocanceller.ui.terminal.ranking import COLUMNS, footnotes, ranking_rows, trial_cells, verdict
from echocanceller.ui.terminal.summary import clock

# The best configs get players. With the microphone's, they fill two rows.
_MAX_CONFIGS_HEARD = 7
# Shared by the recordings that get players. It keeps the page under about 30 MB.
_LISTENING_S = 45


def write_comparison(path: Path, comparison: Comparison, figure: Figure) -> None:
    heard = _worth_hearing(comparison)
    parts = [
        f'<p class="note">{page.text(verdict(comparison))}</p>',
        _table(ranking_rows(comparison)),
        page.definitions((heading, meaning) for heading, (_, meaning) in COLUMNS.items()),
        *(f'<p class="hint">{page.text(note)}</p>' for note in footnotes(comparison)),
        page.image(figure, "Echo removed against voice kept, and how each filter learns"),
        "<h2>Listen</h2>",
        '<p class="hint">A recording\'s players share one position: start another to switch to it.</p>',
        *(_players(comparison, survey, why, _LISTENING_S / len(heard)) for survey, why in heard),
        "<h2>Each recording</h2>",
        *_recordings(comparison),
        "<h2>Configs</h2>",
        *(
            f"<h3>{page.text(entry.name)}</h3>{page.preformatted(dump_changes(entry.config))}"
            for entry in comparison.ranking
        ),
    ]
    page.write_page(path, "Configs compared", parts)


def _table(rows: Iterable[Sequence[str]]) -> str:
    head = "".join(f"<th>{heading}</th>" for heading in ("Config", *COLUMNS))
    body = "".join("<tr>" + "".join(f"<td>{page.text(cell)}</td>" for cell in row) + "</tr>" for row in rows)
    return f'<div class="table"><table><tr>{head}</tr>{body}</table></div>'


def _recordings(comparison: Comparison) -> Iterator[str]:
    for index, survey in enumerate(comparison.scored):
        yield f"<h3>{page.text(survey.name)}</h3>{page.remarks(survey.notes, survey.warnings)}"
        yield _table([entry.name, *trial_cells(entry.trials[index])] for entry in comparison.ranking)
    left_out = [f"{survey.name} is left out: {UNSCORED_REASON}" for survey in comparison.unscored]
    yield page.remarks(left_out, [failure.message for failure in comparison.failures])


def _worth_hearing(comparison: Comparison) -> list[tuple[Survey, str]]:
    """Of many recordings, those that speak most for and against the first config, and one in between."""
    best, *others = comparison.ranking
    if len(comparison.scored) <= 3:
        return [(survey, "") for survey in comparison.scored]
    order = np.argsort(np.subtract(best.scores, others[0].scores if others else 0))
    rival = f" against {others[0].name}" if others else ""
    chosen = {"best": order[-1], "as usual": order[len(order) // 2], "worst": order[0]}
    return [(comparison.scored[index], f"{best.name} does {how}{rival}") for how, index in chosen.items()]


def _players(comparison: Comparison, survey: Survey, why: str, length_s: float) -> str:
    """The excerpt starts a second before the far end first talks alone, and the canceller starts with it."""
    start = max(int(np.argmax(survey.far_alone)) - round(1 / STEP_S), 0)
    excerpt, rate = survey.part(start, start + round(length_s / STEP_S)), survey.aligned.sample_rate
    span = f"{clock(start * STEP_S)} to {clock(start * STEP_S + excerpt.duration_s)}"
    parts = [
        f'<h3>{page.text(survey.name)}</h3><p class="hint">{span}{page.text(why and ". Here " + why)}.</p>'
    ]
    for heading, voice in (("As recorded", None), ("With the test voice", excerpt.known_voice())):
        players = []
        for entry in comparison.ranking[:_MAX_CONFIGS_HEARD]:
            steps = list(excerpt.cancel(entry.config, voice))
            players.append(page.player([as_int16(step.out) for step in steps], rate, entry.name))
        microphone = page.player([as_int16(step.mic) for step in steps], rate, "Microphone")
        parts.append(f'<h4>{heading}</h4><div class="row">{microphone}{"".join(players)}</div>')
    return f'<div class="players">{"".join(parts)}</div>'
