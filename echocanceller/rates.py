"""The sample rates that the canceller runs at, and those that it converts from and to."""

from typing import NamedTuple


class RateLimits(NamedTuple):
    lowest_hz: int
    highest_hz: int

    def allow(self, rate_hz: float) -> bool:
        return self.lowest_hz <= rate_hz <= self.highest_hz

    def nearest(self, rate_hz: int) -> int:
        return min(max(rate_hz, self.lowest_hz), self.highest_hz)

    def __str__(self) -> str:
        return f"from {self.lowest_hz} to {self.highest_hz} Hz"


ENGINE_RATES = RateLimits(8000, 96_000)
# Sound in files and sound to play, which is resampled.
SOURCE_RATES = RateLimits(1000, 768_000)
OUTPUT_FILE_RATES = RateLimits(8000, 384_000)


COMMON_RATES_HZ = (24000, 48000, 16000, 22050, 44100, 8000, 32000, 11025)
"""What a mislabelled reference may be at, likeliest first: agents speak at 24 kHz, cards run at 48."""
