import io
from dataclasses import replace

import pytest
from rich.cells import cell_len
from rich.console import Console

from echocanceller import Stats, TalkState
from echocanceller.engine.problems import problem
from echocanceller.ui.terminal import alerts
from echocanceller.ui.terminal.dashboard import Dashboard
from echocanceller.ui.terminal.screen import draw

STATS = Stats(
    time_s=0,
    reference_dbfs=-21,
    mic_dbfs=-27,
    out_dbfs=-68,
    residual_echo_dbfs=-74,
    erle_db=41,
    erle_is_current=True,
    filter_erle_db=29,
    mean_erle_db=40,
    mean_filter_erle_db=25,
    talk_state=TalkState.FAR,
    near_probability=0,
    far_active_s=10,
    delay_ms=83,
    drift_ppm=12,
    delay_jumps=0,
    clipped_samples=0,
    recoveries=0,
    echo_path_db=tuple(range(-6, -70, -3)),
    echo_path_start_ms=70,
    echo_path_step_ms=7.5,
    tail_ms=165,
    reverberation_time_s=0.42,
)


def run(seconds, stats_at=lambda time_s: STATS, subtitle="", **extras):
    """Off a terminal: what was printed, and the last view."""
    log = io.StringIO()
    with Dashboard("live", subtitle, console=Console(file=log, force_terminal=False)) as dashboard:
        for tenth in range(10 * seconds + 1):
            dashboard.update(replace(stats_at(tenth / 10), time_s=tenth / 10), **extras)
    return log.getvalue(), dashboard.view


def lines(view, width, height):
    return ["".join(text for text, _ in row) for row in draw(view, width, height)]


def test_everything_shows_on_80_by_24():
    _, view = run(30, load=0.031, latency_ms=71, dropouts=2)
    screen = " ".join("\n".join(lines(view, 80, 24)).split())
    for words in (
        *("-21 dBFS", "-27 dBFS", "-68 dBFS", "-74 dBFS", "Talking far end"),
        *("in total 41 dB", "filter alone 29 dB", "RT60 0.4 s tail 165 ms"),
        *("Echo delay 83 ms", "CPU load 3.1%", "Latency 71 ms", "Dropouts 2"),
    ):
        assert words in screen
    assert "…" not in screen


@pytest.mark.parametrize("size", [(80, 24), (81, 25), (250, 70), (50, 14), (1, 1)])
def test_a_frame_fills_the_terminal_exactly(size):
    _, view = run(
        3, subtitle="マイク\x1b[2J" * 40, problems=["A long error. " * 60], badges=["BYPASS", "REC"]
    )
    rows = lines(view, *size)
    assert [cell_len(row) for row in rows] == [size[0]] * size[1]
    assert "\x1b" not in "".join(rows)


def test_the_history_has_a_gap_while_erle_is_held():
    _, view = run(3, lambda time_s: replace(STATS, erle_is_current=not 1 <= time_s < 2))
    assert [total for total, _ in view.trend.history] == [41, 41, None, None, 41, 41]


def test_off_a_terminal_it_prints_a_plain_line_a_second():
    log, _ = run(5, dropouts=0)
    assert log.isascii() and "\x1b" not in log
    assert log.count("ERLE 41 dB (filter 29 dB)") == 5


def test_a_problem_is_named_once_and_goes_when_mended():
    def late(time_s):
        return replace(STATS, problem=problem.reference_late(80 + time_s), delay_ms=None)

    log, view = run(16, lambda time_s: late(time_s) if time_s < 12 else STATS)
    said = [line for line in log.splitlines() if "ERLE" not in line][1:]
    assert said == [f"warning: {problem.reference_late(80)}"]
    assert not view.warnings
    _, view = run(1, late)
    assert "Hand it over before it is played" in " ".join(" ".join(lines(view, 80, 24)).split())


@pytest.mark.parametrize(
    ("change", "state"),
    [({"reference_dbfs": -120}, alerts.NOTHING_PLAYS), ({"delay_ms": None}, alerts.NO_ECHO)],
)
def test_nothing_to_cancel_is_a_state_and_no_warning(change, state):
    log, view = run(16, lambda _: replace(STATS, **change))
    assert [line for line in log.splitlines() if "ERLE" not in line][1:] == [state]
    assert state in "".join(lines(view, 80, 24))
