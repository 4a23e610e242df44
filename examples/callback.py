"""EchoCanceller inside your own audio code: a plain sounddevice callback.

It plays speech, and saves what the microphone hears without that speech. Talk over it.
"""

import argparse
from pathlib import Path

import numpy as np
import sounddevice
import soundfile

from echocanceller import EchoCanceller

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("output", help="the WAV file to write")
parser.add_argument("--seconds", type=float, default=10)
parser.add_argument("--device", help="words from its name; default: the system's")
arguments = parser.parse_args()

speech, rate = soundfile.read(Path(__file__).parents[1] / "recordings" / "far.ogg", dtype="float32")
canceller = EchoCanceller(rate)  # Before the stream starts, since the first one on a machine compiles.
cleaned, position = [], 0


def callback(mic, speaker, frames, time, status):
    global position
    speaker[:, 0] = speech.take(np.arange(position, position + frames), mode="wrap")
    position += frames
    # The reference is exactly what goes to the speaker in this call. The canceller finds the delay.
    cleaned.append(canceller.process(mic[:, 0], speaker[:, 0]))


with sounddevice.Stream(rate, rate // 100, arguments.device, channels=1, callback=callback):
    sounddevice.sleep(round(1000 * arguments.seconds))
soundfile.write(arguments.output, np.concatenate(cleaned), rate)
stats = canceller.stats
print(
    stats.problem or (f"Removed {stats.erle_db:.0f} dB of echo." if stats.erle_db else "No echo was heard.")
)
