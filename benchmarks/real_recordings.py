"""ERLE and AECMOS on a folder of recordings, beside WebRTC's AEC3.

pip install speechmos librosa onnxruntime livekit
python benchmarks/real_recordings.py FOLDER [CANCELLER ...] [--each]

FOLDER and the folders below it hold pairs named as in Microsoft's AEC Challenge: NAME_mic.wav and
NAME_lpb.wav, where NAME has `farend`, `doubletalk` or `nearend` in it. docs/results.md says where to get
them. AECMOS rates silence highest, so read these figures beside those of known_voice.py.
"""

import argparse
import sys
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import cancellers
import numpy as np
import soundfile
from signals import ratio_db, read_mono
from speechmos import aecmos

from echocanceller import InputError

AECMOS_RATES = (16000, 48000)
AECMOS_LONGEST_S = 20
# The challenge lengthened some double-talk clips so that cancellers can converge. The others are under 20 s.
LENGTHENED_FROM_S = 30
# For the word in a clip's name: AECMOS's name for that talk, and the heading of each figure that applies.
TALKS = {
    "farend": ("st", {"erle": "Far end: ERLE, dB", "echo_mos": "Far end: echo"}),
    "doubletalk": ("dt", {"echo_mos": "Double talk: echo", "deg_mos": "Double talk: voice"}),
    "nearend": ("nst", {"deg_mos": "Near end: voice"}),
}


class Clip(NamedTuple):
    talk: str
    rate: int
    mic: np.ndarray
    reference: np.ndarray

    @property
    def rated(self) -> slice:
        """The part that the challenge has rated."""
        length = len(self.mic)
        if self.talk == "farend":
            first = length // 2
        elif self.talk == "doubletalk" and length > LENGTHENED_FROM_S * self.rate:
            first = (length + 15 * self.rate) // 2
        else:
            first = 0
        return slice(first, first + AECMOS_LONGEST_S * self.rate - 1)


def read_clip(mic_path: Path) -> Clip:
    talk = next((talk for talk in TALKS if talk in mic_path.name), None)
    if talk is None:
        raise InputError(f"its name has none of {', '.join(TALKS)}")
    reference_path = mic_path.with_stem(mic_path.stem.removesuffix("mic") + "lpb")
    rate = soundfile.info(mic_path).samplerate
    rate = rate if rate in AECMOS_RATES else AECMOS_RATES[rate > AECMOS_RATES[0]]
    mic = read_mono(mic_path, rate)
    if reference_path.exists():
        reference = read_mono(reference_path, rate)
    elif talk == "nearend":  # The challenge has no reference for some of these.
        reference = np.zeros_like(mic)
    else:
        raise InputError(f"there is no {reference_path.name}")
    if (length := min(len(mic), len(reference))) < rate:
        raise InputError("it is shorter than a second")
    return Clip(talk, rate, mic[:length], reference[:length])


def score(clip: Clip, out: np.ndarray) -> dict[str, float]:
    mic, reference, out = (signal[clip.rated].clip(-1, 1) for signal in (clip.mic, clip.reference, out))
    talk_type, headings = TALKS[clip.talk]
    figures = aecmos.run({"mic": mic, "lpb": reference, "enh": out}, clip.rate, talk_type)
    figures["erle"] = ratio_db(mic, out) if out.any() else np.inf
    return {heading: figures[key] for key, heading in headings.items()}


def print_means(scores: dict[str, dict[str, list[float]]]) -> None:
    first = next(iter(scores.values()))
    headings = [heading for _, some in TALKS.values() for heading in some.values() if heading in first]
    print("| Mean (clips) |", *(f"{heading} ({len(first[heading])}) |" for heading in headings))
    print("|---" * (1 + len(headings)) + "|")
    for name, figures in scores.items():
        print(f"| {name} |", *(f"{np.mean(figures[heading]):.2f} |" for heading in headings))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    cancellers.add_argument(parser, "untouched zeros aec3 filter default call voice-agent")
    parser.add_argument("--each", action="store_true", help="also print each clip's figures")
    args = parser.parse_args()

    scores: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for path in sorted(args.folder.rglob("*_mic.*")):
        try:
            clip = read_clip(path)
        except (InputError, soundfile.LibsndfileError) as error:
            print(f"{path} is left out: {error}", file=sys.stderr)
            continue
        for name in args.cancellers:
            figures = score(clip, cancellers.clean(name, clip.rate, clip.mic, clip.reference))
            for heading, value in figures.items():
                scores[name][heading].append(value)
            if args.each:
                print(path.name, name, *(f"{key} {value:.2f}" for key, value in figures.items()), sep="\t")
    if not scores:
        parser.error(f"{args.folder} holds no pair that can be scored")
    print_means(scores)


if __name__ == "__main__":
    main()
