"""What is left of a known voice that is laid 10 dB under the recorded echo of real devices.

pip install speechmos librosa onnxruntime livekit pystoi pesq    # for --words: torch transformers jiwer
python benchmarks/known_voice.py RECORDINGS SENTENCES [CANCELLER ...] [--words]

RECORDINGS is the folder for real_recordings.py; its far-end clips are used. SENTENCES holds sound files of
one sentence each, and an index.csv with the columns `file` and `text`.
"""

import argparse
import csv
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import cancellers
import numpy as np
import pesq
import soxr
from pystoi import stoi
from real_recordings import read_clip
from signals import Call, at_level, read_mono

RATE = 16000
VOICE_UNDER_ECHO_DB = 10
LEAD_SAMPLES = 3 * RATE  # The canceller hears at least this much echo before the voice.
MARGIN_SAMPLES = RATE // 4  # This much is scored on each side of the sentence.
WORST_PESQ = 1.0
RECOGNISER = "openai/whisper-base"
RECOGNISER_DBFS = -26
RECOGNISER_MOST_TOKENS = 64


class Mixture(NamedTuple):
    call: Call
    voice: np.ndarray  # It lies at the end of the call.
    text: str


def read_echoes(folder: Path) -> list[Call]:
    clips = map(read_clip, sorted(folder.rglob("*farend*_mic.*")))
    return [Call(*(soxr.resample(x, clip.rate, RATE) for x in (clip.mic, clip.reference))) for clip in clips]


def mixtures(echoes: list[Call], sentences: Path) -> Iterator[Mixture]:
    """Each sentence goes to the least used of the echoes that are long enough, at a random time."""
    random, uses = np.random.default_rng(0), np.zeros(len(echoes))
    for row in csv.DictReader((sentences / "index.csv").read_text(encoding="utf-8").splitlines()):
        voice = np.pad(read_mono(sentences / row["file"], RATE), MARGIN_SAMPLES)
        earliest_end = LEAD_SAMPLES + len(voice)
        fitting = [number for number, echo in enumerate(echoes) if len(echo.mic) > earliest_end]
        if not fitting:
            raise ValueError(f"none of the {len(echoes)} far-end clips is long enough for {row['file']}")
        number = min(fitting, key=uses.__getitem__)
        uses[number] += 1
        echo, reference = echoes[number]
        end = random.integers(earliest_end, len(echo))
        voice = at_level(voice, 20 * np.log10(echo.std()) - VOICE_UNDER_ECHO_DB)
        mic = echo[:end] + np.pad(voice, (end - len(voice), 0))
        yield Mixture(Call(mic.clip(-1, 1), reference[:end]), voice, row["text"])


def quality(voice: np.ndarray, out: np.ndarray) -> float:
    """Wideband PESQ. An output in which it finds no speech gets the worst score."""
    if not out.any():
        return WORST_PESQ
    return max(WORST_PESQ, pesq.pesq(RATE, voice, out, "wb", pesq.PesqError.RETURN_VALUES))


@cache
def _whisper():
    import transformers

    transformers.logging.set_verbosity_error()
    model = transformers.WhisperForConditionalGeneration.from_pretrained(RECOGNISER, dtype="bfloat16")
    return transformers.WhisperProcessor.from_pretrained(RECOGNISER), model


def count_words(text: str, out: np.ndarray) -> tuple[int, int]:
    """The words that Whisper gets wrong, and the words said. It can loop, so the first is capped."""
    import jiwer

    processor, model = _whisper()
    said = processor.tokenizer.normalize(text)
    count = len(said.split())
    if not out.any():
        return count, count
    features = processor(at_level(out, RECOGNISER_DBFS), sampling_rate=RATE, return_tensors="pt")
    tokens = model.generate(
        features.input_features.to(model.dtype), language="en", max_new_tokens=RECOGNISER_MOST_TOKENS
    )
    heard = processor.tokenizer.normalize(processor.decode(tokens[0], skip_special_tokens=True))
    return min(round(jiwer.wer(said, heard) * count), count), count


def print_row(name: str, mixed: list[Mixture], with_words: bool) -> None:
    scores, words = [], []
    for call, voice, text in mixed:
        out = cancellers.clean(name, RATE, *call)[-len(voice) :]
        scores.append((stoi(voice, out, RATE), quality(voice, out)))
        if with_words:
            words.append(count_words(text, out))
    wrong = f"{np.divide(*np.sum(words, axis=0)):.0%}" if words else "-"
    print(f"| {name} |", *(f"{mean:.2f} |" for mean in np.mean(scores, axis=0)), wrong, "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recordings", type=Path)
    parser.add_argument("sentences", type=Path)
    cancellers.add_argument(parser, "untouched zeros aec3 filter default call voice-agent")
    parser.add_argument("--words", action="store_true", help="also transcribe, which takes minutes")
    args = parser.parse_args()
    try:
        mixed = list(mixtures(read_echoes(args.recordings), args.sentences))
    except (OSError, ValueError) as error:
        parser.error(str(error))
    print(f"| Mean of {len(mixed)} sentences | STOI | PESQ | Words wrong |\n|---|---|---|---|")
    for name in args.cancellers:
        print_row(name, mixed, args.words)


if __name__ == "__main__":
    main()
