"""The open streams of a route, seen as pairs of microphone and reference blocks."""

from collections.abc import Callable
from typing import Any

from echocanceller.devices.listing import Device
from echocanceller.devices.routing import Route
from echocanceller.streams.alignment import Aligner
from echocanceller.streams.buffers import RING_S, Capture, Playback
from echocanceller.streams.play_queue import PlayQueue
from echocanceller.streams.relay import Relay
from echocanceller.streams.resampling_reader import ResamplingReader
from echocanceller.streams.ring import Ring, Samples, fit_channels
from echocanceller.streams.stream import BLOCK_S, Buffer, Stream

# A reference that is recorded may arrive after its own echo, so the microphone is held back for it.
_RECORDED_REFERENCE_LEAD_S = 0.04
_REFERENCE_TIMEOUT_S = 0.15
# Through a sound server a large input buffer only makes the callbacks bursty: the server buffers anyway.
_MAX_INPUT_BUFFER_MS = 40.0
_MAX_BLOCKS_PER_READ = 20


class Connection:
    """The microphone's clock sets the pace. `pump`, `read` and `send` belong to one thread.

    Each device has a stream of its own, because a duplex stream needs both ends on one clock.
    """

    def __init__(
        self, route: Route, sample_rate: int, reference_channels: int, wake: Callable[[], None] | None
    ) -> None:
        self.route = route
        self.streams: list[Stream[Any]] = []
        self._sample_rate = sample_rate
        self._block_frames = round(sample_rate * BLOCK_S)
        self._reference_channels = reference_channels
        self._mic_columns = [n - 1 for n in route.mic_channels] or list(range(min(route.mic.channels, 2)))
        try:
            mic = self._open(route.mic, "microphone", Capture, wake, max(self._mic_columns) + 1)
            self._speaker = route.speaker and self._open(route.speaker, "speaker", Playback, None)
            # The reference wakes the engine's thread only when it is recorded, and so can hold up a block.
            wake = None if route.speaker else wake
            self._far = route.reference and self._open(route.reference, "reference", Capture, wake)
            self._sent = route.send and self._open(route.send, "voice", Playback, None)
            for stream in self.streams:
                stream.start()
        except BaseException:
            self.close()
            raise
        reference = self._speaker or self._far
        assert reference, "a route has speakers or a reference"
        self._lead_s = 0.0 if self._speaker else _RECORDED_REFERENCE_LEAD_S
        self._mic, self._reference = (
            ResamplingReader(mic.ring, sample_rate),
            ResamplingReader(reference.ring, sample_rate),
        )
        self._aligner = Aligner(self._mic, mic.clock, self._reference, reference.clock, self._lead_s)
        self._voice = Ring(sample_rate, 1, RING_S)
        slack_s = route.buffer_ms / 1000
        self._far_relay = self._far and self._speaker and Relay(self._far.ring, self._speaker, slack_s)
        self._voice_relay = self._sent and Relay(self._voice, self._sent, slack_s)
        self._overruns = 0

    def _open(
        self,
        device: Device,
        role: str,
        make_buffer: Callable[[int, int], Buffer],
        wake: Callable[[], None] | None,
        least_channels: int = 1,
    ) -> Buffer:
        channels, buffer_ms = max(min(device.channels, 2), least_channels), self.route.buffer_ms
        if device.server_name and device.direction == "input":
            buffer_ms = min(buffer_ms, _MAX_INPUT_BUFFER_MS)
            if role == "microphone":
                channels = device.channels  # Asked for fewer, the server would downmix them all.
        stream = Stream(device, role, channels, buffer_ms, make_buffer, wake)
        self.streams.append(stream)
        return stream.buffer

    def close(self) -> None:
        for stream in self.streams:
            stream.close()

    @property
    def mishaps(self) -> int:
        """A count of xruns and other losses of audio, in all streams. One cause may add several."""
        relayed = [self._speaker if self._far else None, self._sent]
        glitches = sum(stream.buffer.clock.glitches for stream in self.streams)
        underruns = sum(output.underruns for output in relayed if output)
        return glitches + underruns + self._overruns + self._aligner.unreported_losses

    @property
    def latency_s(self) -> float:
        """What the devices and buffers add to the voice, from the microphone to wherever it goes."""
        sending_s = self._voice_relay.latency_s + self.streams[-1].latency_s if self._voice_relay else 0
        return self.streams[0].latency_s + self._mic.backlog_s + sending_s

    def pump(self, now_s: float, to_play: PlayQueue) -> None:
        """Fill the output buffer and keep the reference aligned. Call it at least once a block."""
        for stream in self.streams:
            if stream.error:
                raise stream.error
        self._aligner.update(now_s)
        if not self._aligner.started:
            return
        if self._far_relay:
            self._far_relay.pump(now_s)
        elif self._speaker:
            to_play.pump(self._speaker)
        if (behind_s := self._mic.backlog_s) > RING_S - 1:
            self._mic.skip(behind_s)
            self._reference.skip(behind_s * (1 + self._reference.trim))
            self._overruns += 1

    def read(self) -> tuple[Samples, Samples] | None:
        """The whole blocks that are ready: of microphone, and of reference as (frames, channels).

        Taking them together lets a thread that is kept waiting for the GIL catch up.
        """
        ready = self._mic.available()
        overdue = ready - round((self._lead_s + _REFERENCE_TIMEOUT_S) * self._sample_rate)
        blocks = min(ready, max(self._reference.available(), overdue)) // self._block_frames
        if not self._aligner.started or not blocks:
            return None
        frames = min(blocks, _MAX_BLOCKS_PER_READ) * self._block_frames
        mic = fit_channels(self._mic.read(frames)[:, self._mic_columns], 1)[:, 0]
        return mic, fit_channels(self._reference.read(frames), self._reference_channels)

    def send(self, now_s: float, voice: Samples) -> None:
        if self._voice_relay:
            self._voice.write(voice)
            self._voice_relay.pump(now_s)
