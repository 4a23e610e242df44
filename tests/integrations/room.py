"""A loudspeaker and a microphone in a room, on the event loop's clock, and what an agent made of it."""

import asyncio
from functools import cache

import numpy as np
from scipy import signal

from echocanceller.simulation.rooms import room_response
from echocanceller.simulation.speech import load_speech

AIR_RATE = 48000
LONGEST_S = 70
NETWORK_S = 0.03  # Each way.


@cache
def _voice(voice, rate):
    return load_speech(voice, rate, 40)


def speech(voice, rate, from_s, to_s):
    """As s16le, at the level of a text-to-speech service."""
    samples = _voice(voice, rate)[int(from_s * rate) : int(to_s * rate)]
    return (np.clip(1.5 * samples, -1, 1) * 32767).astype("<i2")


class Room:
    """Times are seconds since it was made."""

    def __init__(self, mic_rate=16000, seed=0, delay_ms=40):
        self.mic_rate, self._random = mic_rate, np.random.default_rng(seed)
        self._loop = asyncio.get_running_loop()
        self._start_s = self._loop.time()
        low_pass = signal.firwin(385, min(0.46 * mic_rate, 11000), fs=AIR_RATE, window=("kaiser", 8))
        self._path = np.convolve(room_response(AIR_RATE, seed, delay_ms=delay_ms), low_pass).astype(
            np.float32
        )
        self._played = np.zeros(len(self._path) + LONGEST_S * AIR_RATE, np.float32)
        self._voice = np.zeros(LONGEST_S * mic_rate, np.float32)
        self._energies = {"mic": [], "clean": []}
        self.voice_starts_s = []
        """When the framework's own detector said that the user had begun."""

    @property
    def now_s(self):
        return self._loop.time() - self._start_s

    async def until(self, time_s):
        await asyncio.sleep(time_s - self.now_s)

    def play(self, samples, rate, at_s):
        """Zeros go between the samples, and the path's low-pass fills them in."""
        step, first = AIR_RATE // rate, len(self._path) + round(at_s * AIR_RATE)
        self._played[first : first + len(samples) * step : step] += samples * np.float32(step / 32768)

    def silence(self, from_s):
        first = len(self._path) + round(from_s * AIR_RATE)
        self._played[first:] = 0

    def user_says(self, at_s, seconds, gain=1):
        words = speech("near", self.mic_rate, 0, seconds) * (gain / 32768)
        self._voice[int(at_s * self.mic_rate) :][: len(words)] = words

    async def microphone(self, block_s, jitter_s=0.008):
        """Blocks from now on, each when it reaches the agent."""
        size, step = round(block_s * self.mic_rate), AIR_RATE // self.mic_rate
        first = round(self.now_s * self.mic_rate)
        while True:
            await self.until((first + size) / self.mic_rate + NETWORK_S + self._random.uniform(0, jitter_s))
            played = self._played[first * step + 1 : (first + size) * step + len(self._path)]
            heard = (
                signal.fftconvolve(played, self._path, "valid")[::step] + self._voice[first : first + size]
            )
            block = np.rint(32768 * (heard + self._random.normal(0, 1e-4, size)).clip(-1, 0.999)).astype(
                "<i2"
            )
            self._note("mic", block)
            yield block
            first += size

    def agent_heard(self, pcm):
        self._note("clean", np.frombuffer(pcm, "<i2"))

    def level_db(self, name, from_s, to_s):
        blocks = [(energy, count) for at_s, energy, count in self._energies[name] if from_s <= at_s < to_s]
        energy, count = np.sum(blocks, axis=0)
        assert count > 0.7 * (to_s - from_s) * self.mic_rate, f"{name} is missing from {from_s} to {to_s} s"
        return 10 * np.log10(energy / count + 1e-12)

    def removed_db(self, from_s, to_s):
        assert self.level_db("mic", from_s, to_s) > -45, f"nothing sounds from {from_s} to {to_s} s"
        return self.level_db("mic", from_s, to_s) - self.level_db("clean", from_s, to_s)

    def starts_between(self, from_s, to_s=LONGEST_S):
        return [at_s for at_s in self.voice_starts_s if from_s <= at_s < to_s]

    def _note(self, name, samples):
        self._energies[name].append((self.now_s, np.sum(np.square(samples / 32768)), len(samples)))
