import csv
from unittest import mock

import numpy as np
import pytest
import soundfile

from tests.engine.calls import RATE, echo, only, speech


def test_the_double_talk_panel_shows_a_voice_and_the_filter_holding_back(cli):
    far = speech("far", 6)
    soundfile.write("mic.wav", echo(far) + only(speech("near", 6), 4, 6), RATE)
    soundfile.write("ref.wav", far, RATE)
    settings = ("--config", "nlms", "--set", "double_talk.threshold=0.7")
    with mock.patch("echocanceller.ui.report.figures.save_figure") as save:
        cli("replay", "mic.wav", "ref.wav", *settings, "--plot", "plot.png", "--metrics", "metrics.csv")
    panels = {axes.get_title("left").partition(":")[0]: axes for axes in save.call_args.args[0].axes}
    probability, threshold = panels["Double talk"].lines
    time_s, percent = probability.get_data()
    assert np.median(percent[(time_s > 1) & (time_s < 4)]) < threshold.get_ydata()[0] == 70
    assert np.median(percent[time_s > 4.2]) > 70
    with open("metrics.csv") as file:
        adaptation = [100 * float(row["adaptation"]) for row in csv.DictReader(file)]
    outline = panels["Adaptation"].collections[0].get_paths()[0].vertices
    assert [outline[outline[:, 0] == at_s, 1].max() for at_s in time_s] == pytest.approx(adaptation, abs=0.1)
    assert np.mean(adaptation[42:]) < np.mean(adaptation[:40])
