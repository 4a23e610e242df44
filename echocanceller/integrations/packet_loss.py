"""Reads lost audio off the timestamps of a transport's packets.

A loss is in seconds, and None where the timestamps do not tell: at the start, and when they begin anew.
"""

import base64
import json
from collections import deque
from collections.abc import Iterator

# Packets last a multiple of this, so anything less is the timestamps' own rounding or jitter.
_PACKET_STEP_S = 0.01
# Twilio sends mu-law, with one byte for each sample.
_TWILIO_RATE = 8000
# The rate at which RTP's timestamps count for G.711 and G.722.
_NARROW_RTP_RATE = 8000
# The rate at which they count for Opus, whatever the audio's own.
_OPUS_RTP_RATE = 48000
# Pipecat 1.15's resampler drops what it holds after a pause this long. Later ones hold next to nothing.
_RESAMPLER_CLEARS_AFTER_S = 0.2


class _Timestamps:
    """Compares each packet's timestamp with the end of the packet before it."""

    def __init__(self) -> None:
        self._expected_s: float | None = None

    def loss_before(self, at_s: float, duration_s: float) -> float | None:
        if self._expected_s is None or at_s < self._expected_s - 2 * _PACKET_STEP_S:
            self._expected_s = at_s + duration_s
            return None
        steps = (at_s - self._expected_s) / _PACKET_STEP_S
        lost_s = _PACKET_STEP_S * round(steps) if steps > 0.9 else 0.0
        self._expected_s += lost_s + duration_s
        return lost_s


class RtpLoss:
    """For frames that carry RTP's timestamp, but not its rate."""

    def __init__(self) -> None:
        self._timestamps, self._rate = _Timestamps(), _OPUS_RTP_RATE
        self._last: tuple[int, float] | None = None

    def loss_before(self, timestamp: int | None, duration_s: float) -> float | None:
        if timestamp is None:
            return None
        last, self._last = self._last, (timestamp, duration_s)
        # Opus is assumed until the timestamps advance too little for it, which no loss could cause.
        if last and self._rate == _OPUS_RTP_RATE and 0 < timestamp - last[0] < last[1] * _OPUS_RTP_RATE / 4:
            self._timestamps, self._rate = _Timestamps(), _NARROW_RTP_RATE
        return self._timestamps.loss_before(timestamp / self._rate, duration_s)


class TwilioLoss:
    """Follows Twilio's messages into the serializer, and its frames out of it.

    The serializer's resampler can hold back 0.1 s and then give it as one frame, so a loss may lie within a
    later frame. Positions are seconds of the audio that did arrive.
    """

    def __init__(self) -> None:
        self._timestamps, self._has_timestamps = _Timestamps(), False
        self._received_s = self._delivered_s = self._last_arrival_s = 0.0
        self._losses: deque[tuple[float, float | None]] = deque()  # Each as its position and its length.

    def receive(self, message: str | bytes, now_s: float) -> None:
        try:
            media = json.loads(message)["media"]
            duration_s = len(base64.b64decode(media["payload"])) / _TWILIO_RATE
        except (ValueError, KeyError, TypeError):
            return  # Not audio. If it is malformed, the serializer says so.
        # What the resampler holds is lost when it clears itself, and counts like lost packets.
        held_s = self._received_s - self._delivered_s
        if now_s - self._last_arrival_s > _RESAMPLER_CLEARS_AFTER_S and held_s > _PACKET_STEP_S:
            self._losses = deque((self._delivered_s, lost_s) for _, lost_s in self._losses)
            self._losses.append((self._delivered_s, held_s))
            self._received_s = self._delivered_s
        self._has_timestamps = str(media.get("timestamp")).isdecimal()
        if not self._has_timestamps:
            self._losses.clear()
        elif (lost_s := self._timestamps.loss_before(int(media["timestamp"]) / 1000, duration_s)) != 0:
            self._losses.append((self._received_s, lost_s))
        self._received_s += duration_s
        self._last_arrival_s = now_s

    def split(self, samples: int, sample_rate: int) -> Iterator[tuple[float | None, int]]:
        """The next frame as stretches without a loss: what was lost before each, and its count of samples."""
        first_s, start = self._delivered_s, 0
        self._delivered_s += samples / sample_rate
        self._received_s = max(self._received_s, self._delivered_s)
        lost_s = 0.0 if self._has_timestamps else None
        while self._losses and (stop := round((self._losses[0][0] - first_s) * sample_rate)) < samples:
            if stop > start:
                yield lost_s, stop - start
                start, lost_s = stop, 0.0
            more_s = self._losses.popleft()[1]
            lost_s = None if lost_s is None or more_s is None else lost_s + more_s
        yield lost_s, samples - start
