"""An agent behind a telephone codec: what is removed, and which signal tells a barge-in from the echo.

It needs sox with its AMR codec, and the extras [pipecat] and [dev]. Each call has five answers of 5 s, and is
run once with a silent caller and once with one who says something for 1 s in each answer.
"""

import argparse
import asyncio
import subprocess

import numpy as np
from loguru import logger
from pipecat.audio.vad.silero import SileroVADAnalyzer
from pipecat.audio.vad.vad_analyzer import VADState
from pystoi import stoi

from echocanceller import EchoCanceller, TalkState, load_config
from echocanceller.simulation.rooms import convolve, room_response
from echocanceller.simulation.speech import load_speech

RATE, BLOCK = 8000, 160
ANSWERS_S, ANSWER_S, BARGE_IN_AFTER_S, BARGE_IN_S, CALL_S = (0.5, 7.5, 14.5, 21.5, 28.5), 5, 3, 1, 35
ROUND_TRIP_MS = 300
G711, AMR_BEST, AMR_WORST = ["-t", "ul"], ["-t", "amr-nb", "-C", "7"], ["-t", "amr-nb", "-C", "0"]
# The codec both ways, and the echo's level against the agent's speech in dB.
LINES = {
    "speakerphone, G.711": (G711, 0),
    "speakerphone, AMR 12.2": (AMR_BEST, 0),
    "speakerphone, AMR 4.75": (AMR_WORST, 0),
    "faint echo, AMR 12.2": (AMR_BEST, -25),
    "no echo, AMR 12.2": (AMR_BEST, -120),
}


def through(codec, samples):
    raw = ["-t", "f32", "-r", str(RATE), "-c", "1", "-"]
    data = samples.astype("<f4").tobytes()
    for formats in ([*raw, *codec, "-"], [*codec[:2], "-r", str(RATE), "-c", "1", "-", *raw]):
        data = subprocess.run(["sox", "-R", *formats], input=data, capture_output=True, check=True).stdout
    return np.resize(np.frombuffer(data, "<f4"), len(samples))


def spoken(voice, seed, after_s, seconds):
    """At -24 dBFS in each answer, from the livelier stretches of the bundled speech."""
    out = np.zeros(CALL_S * RATE, np.float32)
    pieces = load_speech(voice, RATE, 60).reshape(-1, seconds * RATE)
    lively = pieces[np.argsort(-np.abs(pieces).mean(1))[: max(len(pieces) // 2, 10)]]
    for start_s, piece in zip(ANSWERS_S, np.random.default_rng(seed).permutation(lively), strict=False):
        out[int((start_s + after_s) * RATE) :][: len(piece)] = piece * 10 ** (-24 / 20) / piece.std()
    return out


def onsets_s(is_speaking):
    return (np.flatnonzero(np.diff(np.r_[0, is_speaking]) > 0) + 1) * BLOCK / RATE


async def silero_onsets_s(samples):
    detector, states = SileroVADAnalyzer(), []
    detector.set_sample_rate(RATE)
    for block in (samples.clip(-1, 1) * 32767).astype("<i2").reshape(-1, BLOCK):
        states.append(await detector.analyze_audio(block.tobytes()))
    return onsets_s([state in (VADState.SPEAKING, VADState.STOPPING) for state in states])


def run_call(mic, far):
    """The output, and when each signal says that the caller has begun."""
    canceller = EchoCanceller(RATE, load_config("voice-agent", {"double_talk.onset_ms": 200}))
    out, states = [], []
    for blocks in zip(mic.reshape(-1, BLOCK), far.reshape(-1, BLOCK), strict=True):
        out.append(canceller.process(*blocks))
        states.append(canceller.stats.talk_state in (TalkState.NEAR, TalkState.BOTH))
    clean = np.concatenate(out)
    return np.roll(clean, -canceller.latency_samples), {
        "Silero, untouched": asyncio.run(silero_onsets_s(mic)),
        "Silero, cleaned": asyncio.run(silero_onsets_s(clean)),
        "talk_state": onsets_s(states),
    }


def measure(name, seeds):
    (codec, echo_db), removed_db, scores, false_starts, waits_s = LINES[name], [], [], {}, {}
    for seed in seeds:
        far, voice = spoken("far", seed, 0, ANSWER_S), spoken("near", seed, BARGE_IN_AFTER_S, BARGE_IN_S)
        path = room_response(RATE, seed, delay_ms=ROUND_TRIP_MS)
        room = convolve(through(codec, far), path / np.linalg.norm(path) * 10 ** (echo_db / 20))
        room = room + np.random.default_rng(seed).normal(0, 10 ** (-65 / 20), len(room))
        mic = through(codec, room)
        out, signals = run_call(mic, far)
        removed_db.append(20 * np.log10(mic.std() / out.std()))
        for signal, starts_s in signals.items():
            false_starts[signal] = false_starts.get(signal, 0) + len(starts_s)
        mic = through(codec, room + voice)
        out, signals = run_call(mic, far)
        scores.append([stoi(through(codec, voice), heard, RATE) for heard in (mic, out)])
        for signal, starts_s in signals.items():
            for since_s in starts_s - np.add(ANSWERS_S, BARGE_IN_AFTER_S)[:, None]:
                waits_s.setdefault(signal, []).extend(
                    since_s[(since_s > 0) & (since_s < BARGE_IN_S + 0.2)][:1]
                )
    before, after = np.mean(scores, axis=0)
    print(f"{name}: {np.mean(removed_db):.0f} dB removed; the caller's STOI from {before:.2f} to {after:.2f}")
    for signal, waits in waits_s.items():
        median = f", after {1000 * np.median(waits):.0f} ms" if waits else ""
        heard = f"{len(waits)} of {len(seeds) * len(ANSWERS_S)} barge-ins{median}"
        print(f"  {signal:18} {false_starts[signal]:3} false starts; {heard}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    seeds = parser.parse_args().seeds
    logger.disable("pipecat")
    for name in LINES:
        measure(name, seeds)
