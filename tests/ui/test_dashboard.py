import io
import re
from dataclasses import replace

import numpy as np
import pytest
from rich.cells import cell_len
from rich.console import Console

from echocanceller import EchoCanceller, Stats, TalkState, load_config
from echocanceller.cli.live.controls import FOOTER, HELP
from echocanceller.config.loading import presets
from echocanceller.engine.problems import problem
from echocanceller.ui.terminal.dashboard import NO_ECHO, NOTHING_PLAYS, Dashboard
from echocanceller.ui.terminal.screen import draw
from tests.engine.calls import RATE, noise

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


def terminal():
    return Console(file=io.StringIO(), force_terminal=True, legacy_windows=False, _environ={"TERM": "xterm"})


def run(seconds, stats_at=lambda time_s: STATS, subtitle="", config=None, changes=None, **extras):
    """What is printed off a terminal, and the last view on one. `changes` has settings by their time."""
    log, canceller = io.StringIO(), EchoCanceller(RATE, config)
    with (
        Dashboard(canceller, "live", subtitle, console=Console(file=log, force_terminal=False)) as printing,
        Dashboard(canceller, "live", subtitle, console=terminal()) as drawing,
    ):
        for time_s in np.arange(10 * seconds + 1) / 10:
            if time_s in (changes or {}):
                canceller.reconfigure(load_config(canceller.config, changes[time_s]))
            for dashboard in (printing, drawing):
                dashboard.update(replace(stats_at(time_s), time_s=time_s), **extras)
    return log.getvalue(), drawing.view


def lines(view, width, height):
    return ["".join(text for text, _ in row) for row in draw(view, width, height)]


def words_of(view, width=80, height=24):
    return " ".join(" ".join(lines(view, width, height)).split())


def graph_under(heading, screen):
    """The first graph under these words, read as a user would: each column's height on the printed scale."""
    top = next(index for index, line in enumerate(screen) if heading in line) + 1
    left = screen[top].index("┤", screen[top - 1].index(heading))
    bottom = next(index for index in range(top, len(screen)) if screen[index][left] not in "┤│")
    high, low = (float(screen[index][left - 4 : left]) for index in (top, bottom - 1))
    rows = [line[left + 1 : screen[top].index("│", left) - 1] for line in screen[top:bottom]]
    eighths = np.array([["▁▂▃▄▅▆▇█".find(cell) + 1 for cell in row] for row in rows])
    return low + (high - low) * eighths.mean(axis=0) / 8, rows


def test_everything_shows_on_80_by_24():
    _, view = run(30, load=0.031, latency_ms=71, dropouts=2)
    screen = words_of(view)
    for words in (
        *("-21 dBFS", "-27 dBFS", "-68 dBFS", "-74 dBFS", "Talking far end"),
        *("in total 41 dB", "filter alone 29 dB", "RT60 0.4 s tail 165 ms"),
        *("Echo delay 83 ms", "CPU load 3.1%", "Latency 71 ms", "Dropouts 2"),
    ):
        assert words in screen
    assert "…" not in screen


@pytest.mark.parametrize("size", [(80, 24), (81, 25), (80, 45), (140, 45), (250, 70), (50, 14), (1, 1)])
def test_a_frame_fills_the_terminal_exactly(size):
    _, view = run(
        3, subtitle="マイク\x1b[2J" * 40, problems=["A long error. " * 60], badges=["BYPASS", "REC"]
    )
    rows = lines(view, *size)
    assert [cell_len(row) for row in rows] == [size[0]] * size[1]
    assert "\x1b" not in "".join(rows)


def test_every_height_is_filled_and_more_room_shows_more():
    _, view = run(3)
    counts = []
    for height in range(20, 60):
        rows = lines(view, 100, height)
        assert len(rows) == height and "Ctrl-C" in rows[-1] and "…" not in "".join(rows)
        counts.append("".join(rows).count("╭"))
    assert counts == sorted(counts)
    assert (counts[24 - 20], counts[45 - 20]) == (4, 7)


@pytest.mark.parametrize("overlay", [(), HELP], ids=["graphs", "help"])
@pytest.mark.parametrize("preset", presets())
def test_no_line_is_cut_off_at_80_by_24(preset, overlay):
    devices = "mic Built-in Audio Analog Stereo, speakers Jabra SPEAK 510 USB Analog Stereo (the default)"
    title = "live at 44.1 kHz, affine-projection, suppressor 1.25, denoise, gain"
    faint = replace(STATS, echo_path_db=(-48, -70), erle_db=102, filter_erle_db=-12)
    _, view = run(1, lambda _: faint, devices, preset, badges=["BYPASS"])
    screen = words_of(replace(view, title=title, footer=FOOTER, overlay=overlay))
    assert "…" not in screen
    for words in ("gain", "(the default)", "q quit", overlay[-1][1] if overlay else "102 dB"):
        assert words in screen


@pytest.mark.parametrize(
    ("settings", "shown", "not_shown"),
    [
        ({"filter.subband.tracking": 0.002}, "tracking 0.002", "step"),
        ({"filter.subband.rule": "nlms", "filter.nlms.step": 0.3}, "step 0.3", "order"),
        ({"filter.algorithm": "nlms", "double_talk.control": "geigel"}, "geigel_threshold", "tracking"),
        ({"filter.algorithm": "affine-projection", "filter.affine_projection.order": 3}, "order 3", "geigel"),
        ({"filter.algorithm": "fast-hinf", "filter.fast_hinf.gamma": 200}, "gamma 200", "rule"),
    ],
)
def test_the_running_filters_own_settings_show(settings, shown, not_shown):
    screen = words_of(run(1, changes={0.5: settings})[1]).partition("Levels")[0]
    assert shown in screen and not_shown not in screen


@pytest.mark.parametrize(("size", "graphs"), [((80, 24), 1), ((140, 45), 3)])
def test_a_change_is_marked_where_the_graph_shows_its_effect(size, graphs):
    changes = {5.2: {"filter.tail_ms": 64}, 18.2: {"filter.algorithm": "nlms"}}
    _, view = run(
        20,
        lambda time_s: replace(STATS, erle_db=12 if time_s > 18.2 else 35, filter_erle_db=None),
        changes=changes,
    )
    screen = lines(view, *size)
    axes = [line for line in screen if "▲" in line]
    assert len(axes) == graphs
    assert " nlms▲" in axes[0] and ("▲tail_ms 64 +1 " in axes[0] or " tail_ms 64 +1▲" in axes[0])
    earlier, later = (mark.start() - 7 for mark in re.finditer("▲", axes[0]))
    assert later - earlier == 26
    erle_db, rows = graph_under("■ in total", screen)
    assert erle_db[later - 1 : later + 1] == pytest.approx([35, 12], abs=1)
    assert rows[0][later] == "┊"


def test_the_graphs_of_a_large_terminal_read_true():
    def stats_at(time_s):
        if time_s < 5:
            return replace(STATS, near_probability=0.1, adaptation=0.9, residual_echo_dbfs=-80)
        return replace(STATS, near_probability=0.95, adaptation=0.2, residual_echo_dbfs=-50)

    screen = lines(run(10, stats_at, config=load_config(None, {"double_talk.threshold": 0.75}))[1], 140, 45)
    for heading, values in {
        "■ near": (10, 95),
        "■ adaptation": (90, 20),
        "■ in the output": (-80, -50),
    }.items():
        assert graph_under(heading, screen)[0][-20:] == pytest.approx(np.repeat(values, 10), abs=3)
    _, rows = graph_under("■ near", screen)
    (threshold_row,) = (index for index, row in enumerate(rows) if "╌" * 10 in row)
    assert threshold_row <= 0.25 * len(rows) <= threshold_row + 1
    assert "threshold 75%" in "".join(screen)


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
def test_the_spectra_show_an_echo_before_and_not_after_and_a_near_tone_in_both(rate):
    canceller = EchoCanceller(rate, load_config(None, {"suppressor.enabled": False}))
    far, time_s = noise(3 * rate, -25), np.arange(3 * rate) / rate
    mic = 0.5 * np.roll(far, rate // 50) + 0.02 * np.sin(2 * np.pi * 1000 * time_s) * (time_s > 2)
    with Dashboard(canceller, "live", console=terminal()) as dashboard:
        for pair in zip(np.split(mic, 30), np.split(far, 30), strict=True):
            canceller.process(*pair)
            dashboard.update(canceller.stats)
    spectra = dashboard.view.trend.spectra
    before, after = np.mean(np.abs([(frame.mic, frame.out) for frame in spectra]) ** 2, axis=0)
    assert 10 * np.log10(before.sum() / np.mean(mic[-rate:] ** 2)) == pytest.approx(0, abs=1)
    assert after.argmax() * spectra[0].bin_hz == pytest.approx(1000, abs=spectra[0].bin_hz)
    assert np.median(before / after) > 100
    screen = lines(dashboard.view, 140, 45)
    levels_dbfs, _ = graph_under("■ before", screen)
    axis = next(line for line in screen if "╵1 kHz" in line)
    tick = axis.index("╵") - axis.index("100 Hz")
    assert levels_dbfs[tick - 1 : tick + 2].max() == levels_dbfs.max()


def test_the_history_has_a_gap_while_erle_is_held():
    _, view = run(3, lambda time_s: replace(STATS, erle_is_current=not 1 <= time_s < 2))
    assert [column.erle_db for column in view.trend.columns] == [41, 41, None, None, 41, 41]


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
    assert "Hand it over" not in words_of(view)
    _, view = run(1, late)
    assert "Hand it over before it is played" in words_of(view)


@pytest.mark.parametrize(
    ("change", "state"),
    [({"reference_dbfs": -120}, NOTHING_PLAYS), ({"delay_ms": None}, NO_ECHO)],
)
def test_nothing_to_cancel_is_a_state_and_no_warning(change, state):
    log, view = run(16, lambda _: replace(STATS, **change))
    assert [line for line in log.splitlines() if "ERLE" not in line][1:] == [state]
    assert state in "".join(lines(view, 80, 24))
