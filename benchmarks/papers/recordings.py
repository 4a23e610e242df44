"""The prototype and the line canceller on recordings, which are not part of the project.

`folder` holds the scoreboard: scoreboard.py, scenes.py, systems.py and measures.py, with its data beside it.
"""

import sys
from argparse import Namespace
from functools import cache
from importlib import import_module
from unittest.mock import patch

import numpy as np
import soundfile

from benchmarks.papers import tones
from benchmarks.papers.prototype import bank_prototype
from echocanceller import EchoCanceller, load_config
from echocanceller.engine.dsp import filter_bank, framing


def _scoreboard(folder):
    sys.path.insert(0, str(folder))
    return import_module("scoreboard")


@cache
def designed_windows(hop, stopband_bins, peak_db):
    """The prototype, and its synthesis window, scaled as `filter_bank.windows` scales its own."""
    length = framing.HOPS_PER_WINDOW * hop
    analysis = bank_prototype(length, stopband_bins, peak_db)
    product = analysis**2 / np.resize(np.sum(analysis.reshape(-1, hop) ** 2, axis=0), length)
    analysis *= np.sqrt(2 / (length * np.sum(analysis**2)))
    return analysis, product / (length * analysis)


def system(settings, prototype=None):
    def start(rate, suppress):
        config = load_config(None, {**settings, **({} if suppress else {"suppressor.enabled": False})})
        designed = prototype and (lambda hop, _: designed_windows(hop, *prototype))
        with patch.object(filter_bank, "windows", designed or filter_bank.windows):
            canceller = EchoCanceller(rate, config)
        return canceller.process, canceller.latency_samples

    return start


def real_scores(folder, systems):
    board = _scoreboard(folder)
    rows = board.real_rows(systems, Namespace(clips=board.DATA / "real", verbose=False))
    return [(label, *means) for label, means, *_ in rows]


def linear_scores(folder, systems):
    """The mean ERLE of the filter alone, over the scenes that judge it and have no drift."""
    board = _scoreboard(folder)
    scenes = [
        scene for scene in board.all_scenes(0) if scene.metric == "linear" and "drift" not in scene.name
    ]
    return [
        np.mean([board.score_scene(s, board.run(each, s.rate, s.mic, s.reference, False)) for s in scenes])
        for each in systems
    ]


def stoi_changes(folder):
    files = sorted((_scoreboard(folder).DATA / "speech").glob("*.flac"))
    return np.array([tones.stoi_change(*soundfile.read(file)) for file in files])
