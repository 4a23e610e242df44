"""The bundled speech: two synthetic voices, made by recordings/make_speech.py."""

from contextlib import closing
from typing import Literal

import numpy as np

from echocanceller.bundled import bundled_folder
from echocanceller.files.blocks import BLOCK_FRAMES, resampled
from echocanceller.files.uncompressed import LibsndfileDecoder

LONGEST_SENTENCE_S = 6


def load_speech(voice: Literal["far", "near"], sample_rate: int, seconds: float | None = None) -> np.ndarray:
    """Mono float32 at about -23 dBFS, with nothing above 11 kHz and a quarter second between sentences.

    `far` is a woman's voice and `near` a man's. With `seconds` the speech is cut or repeated to that length.
    """
    wanted = None if seconds is None else round(seconds * sample_rate)
    blocks, frames = [], 0
    # Not through PyAV, so that the demo and the tests have speech in a lean install too.
    with closing(LibsndfileDecoder(bundled_folder("recordings") / f"{voice}.ogg")) as decoder:
        for block in resampled(decoder.blocks(BLOCK_FRAMES), decoder.sample_rate, sample_rate):
            blocks.append(block[:, 0])
            frames += len(block)
            if wanted is not None and frames >= wanted:
                break
    speech = np.concatenate(blocks)
    return speech if wanted is None else np.resize(speech, wanted)


def load_sentences(voice: Literal["far", "near"], sample_rate: int, count: int) -> list[np.ndarray]:
    """The first sentences, each with the pause that follows it."""
    speech = load_speech(voice, sample_rate, count * LONGEST_SENTENCE_S)
    sounding = np.flatnonzero(np.abs(speech) > 1e-4)
    starts = sounding[1:][np.diff(sounding) > 0.15 * sample_rate]
    return np.split(speech, starts)[:count]
