"""The cancellers that the benchmarks compare, by name. Each starts cold and is fed 10 ms at a time."""

import argparse
from collections.abc import Callable
from functools import cache

import numpy as np

from echocanceller import EchoCanceller, InputError, load_config

Process = Callable[[np.ndarray, np.ndarray], np.ndarray]

OTHERS = {
    "untouched": "the microphone as it is",
    "zeros": "an output of silence",
    "aec3": "WebRTC's AEC3, in LiveKit's build",
    "filter": "our default filter with no suppressor",
    "default": "our default",
}


def add_argument(parser: argparse.ArgumentParser, default: str) -> None:
    others = "\n".join(f"{name}: {meaning}" for name, meaning in OTHERS.items())
    parser.add_argument(
        "cancellers",
        nargs="*",
        type=_checked,
        default=default.split(),
        help=f"presets, YAML files, or\n{others}\nWithout any: {default}",
    )


def _checked(name: str) -> str:
    if name not in OTHERS:
        try:
            load_config(name)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None
    return name


def clean(name: str, rate: int, mic: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The named canceller's output, lined up with the microphone."""
    if name == "untouched":
        return mic
    if name == "zeros":
        return np.zeros_like(mic)
    if name == "aec3":
        return _feed(_new_aec3(rate), _aec3_latency_samples(rate), rate, mic, reference)
    settings = {"suppressor.enabled": False} if name == "filter" else {}
    canceller = EchoCanceller(rate, load_config(None if name in OTHERS else name, settings))
    return _feed(canceller.process, canceller.latency_samples, rate, mic, reference)


def _feed(process: Process, latency: int, rate: int, mic: np.ndarray, reference: np.ndarray) -> np.ndarray:
    block = rate // 100
    tail = latency + -(len(mic) + latency) % block
    blocks = (np.pad(signal, (0, tail)).reshape(-1, block) for signal in (mic, reference))
    return np.concatenate(list(map(process, *blocks)))[latency:][: len(mic)]


@cache
def _aec3_latency_samples(rate: int) -> int:
    """AEC3 does not state its latency, so that is measured on noise, while nothing plays."""
    probe = np.random.default_rng(0).normal(0, 0.05, rate).astype(np.float32)
    out = _feed(_new_aec3(rate), 0, rate, probe, np.zeros_like(probe))
    correlation = np.fft.irfft(np.fft.rfft(out) * np.fft.rfft(probe).conj())
    return int(np.argmax(correlation[: rate // 10]))


def _new_aec3(rate: int) -> Process:
    from livekit import rtc

    processor = rtc.AudioProcessingModule(echo_cancellation=True)

    def as_frame(block: np.ndarray) -> rtc.AudioFrame:
        pcm = np.rint(block * 32768).clip(-32768, 32767).astype(np.int16)
        return rtc.AudioFrame(bytearray(pcm), rate, 1, len(pcm))

    def process(mic: np.ndarray, reference: np.ndarray) -> np.ndarray:
        processor.process_reverse_stream(as_frame(reference))
        processor.process_stream(capture := as_frame(mic))
        return np.asarray(capture.data, np.float32) / 32768

    return process
