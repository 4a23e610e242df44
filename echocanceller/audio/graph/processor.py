"""Runs the engine on the audio thread, and leaves its inputs and outputs in rings for slower threads."""

from typing import NamedTuple

import numpy as np

from echocanceller.audio.buffers.device_buffers import READABLE_S, RING_S
from echocanceller.audio.buffers.ring import Ring, Samples, append, create_ring
from echocanceller.audio.graph.bypass import Bypass, apply_bypass, create_bypass
from echocanceller.audio.graph.echo_guard import EchoGuard, apply_guard, create_guard, note_first_pair
from echocanceller.audio.graph.pairing import PIECE_S, Pairing, read_pair
from echocanceller.engine.array.state import MOST_MIC_CHANNELS
from echocanceller.jit.calls import block_at, call_at
from echocanceller.jit.kernel import Floats, Scalars, kernel, scalars, zeros

# After a stall it catches up over several calls, so that its thread still blocks every few milliseconds.
_PIECES_PER_CALL = 2


class VoiceProcessor(NamedTuple):
    """The engine, the echo guard and the bypass, in that order. It outlives a change of devices.

    Its rings hold the same frames, and `voice` is written last.
    """

    mic: Ring
    """It has room for the most channels. `mic_channels` says how many each frame uses."""
    mic_channels: Ring
    reference: Ring
    clean: Ring
    """The engine's own output, which `mic` and `reference` give again in a replay."""
    latency: Ring
    """By how many samples `clean` lagged `mic` at each frame."""
    voice: Ring
    """`clean` after the echo guard, or the raw microphone while it is bypassed."""
    guard: EchoGuard
    bypass: Bypass
    mic_piece: Floats
    wide_piece: Samples
    lead_piece: Samples
    reference_piece: Floats
    out_piece: Floats
    count_piece: Samples
    lock: int
    """Held while it runs, and while another thread changes the engine."""
    wake_up: int
    """A lock to `notify` of new frames, or 0."""
    now: Scalars
    """`process` is the address of the engine's entry point and `engine` that of its state. With no `process`
    the signals are only paired, and the output is silence. With no `engine` for it they are dropped.
    `mic_channels` is how many that state takes, and the bypass passes on `lead_channel`."""


def create_processor(
    sample_rate: int, reference_channels: int, lock: int, wake_up: int = 0
) -> VoiceProcessor:
    frames = round(PIECE_S * sample_rate)
    return VoiceProcessor(
        mic=create_ring(sample_rate, MOST_MIC_CHANNELS, RING_S),
        mic_channels=create_ring(sample_rate, 1, RING_S),
        reference=create_ring(sample_rate, reference_channels, RING_S),
        clean=create_ring(sample_rate, 1, RING_S),
        latency=create_ring(sample_rate, 1, RING_S),
        voice=create_ring(sample_rate, 1, RING_S),
        guard=create_guard(sample_rate),
        bypass=create_bypass(sample_rate, frames),
        mic_piece=zeros(frames * MOST_MIC_CHANNELS),
        wide_piece=zeros(frames, MOST_MIC_CHANNELS),
        lead_piece=zeros(frames, 1),
        reference_piece=zeros(frames * reference_channels),
        out_piece=zeros(frames),
        count_piece=zeros(frames, 1),
        lock=lock,
        wake_up=wake_up,
        now=scalars(process=0, engine=0, latency_samples=0, mic_channels=1, lead_channel=0),
    )


@kernel
def _append_count(processor: VoiceProcessor, ring: Ring, count: int, frames: int) -> None:
    for frame in range(frames):
        processor.count_piece[frame, 0] = count
    append(ring, processor.count_piece[:frames])


@kernel
def _keep_mic(processor: VoiceProcessor, mic: Samples) -> None:
    """Append it to its ring, and leave its lead channel in `lead_piece`."""
    lead = min(processor.now[0].lead_channel, mic.shape[1] - 1)
    for frame in range(len(mic)):
        for channel in range(mic.shape[1]):
            processor.wide_piece[frame, channel] = mic[frame, channel]
        processor.lead_piece[frame, 0] = mic[frame, lead]
    append(processor.mic, processor.wide_piece[: len(mic)])
    _append_count(processor, processor.mic_channels, mic.shape[1], len(mic))


@kernel
def run_processor(processor: VoiceProcessor, pairing: Pairing, breaks: int) -> bool:
    """Call it with the lock held. `breaks` counts those of the two clocks. Returns whether it had work."""
    now, paired, most = processor.now[0], pairing.now[0], len(processor.out_piece)
    # The engine takes flat arrays, and the rings take the same memory as (frames, channels).
    channels = processor.reference.samples.shape[1]
    mic = block_at(processor.mic_piece.ctypes.data, most, now.mic_channels)
    reference = block_at(processor.reference_piece.ctypes.data, most, channels)
    out = block_at(processor.out_piece.ctypes.data, most, 1)
    for piece in range(_PIECES_PER_CALL):
        frames = read_pair(pairing, mic, reference)
        if not frames or (not now.engine and now.process):
            return piece > 0
        if not paired.discontinuities:
            note_first_pair(processor.guard, pairing.reference.ring)
        # Each of these may have changed the echo's delay.
        discontinuities = breaks + paired.moves + paired.starved + paired.overruns
        processor.guard.now[0].alarms += discontinuities != paired.discontinuities
        paired.discontinuities = discontinuities
        voice = processor.out_piece[:frames]
        if now.process:
            far = processor.reference_piece[: frames * channels]
            call_at(now.process, (now.engine, processor.mic_piece[: frames * now.mic_channels], far, voice))
        _keep_mic(processor, mic[:frames])
        append(processor.reference, reference[:frames])
        append(processor.clean, out[:frames])
        _append_count(processor, processor.latency, now.latency_samples, frames)
        apply_guard(processor.guard, pairing.reference.ring, reference[:frames], voice)
        apply_bypass(processor.bypass, processor.lead_piece[:frames], voice, now.latency_samples)
        append(processor.voice, out[:frames])
    return True


class ProcessedBlock(NamedTuple):
    """The same frames of each signal. `mic` and `reference` have an axis for their channels."""

    mic: Samples
    reference: Samples
    clean: Samples
    voice: Samples
    latency_samples: int


class ProcessedReader:
    """Reads a processor's rings from a Python thread, at that thread's own pace."""

    def __init__(self, processor: VoiceProcessor) -> None:
        self.overruns = 0
        """How often it was read so late that frames were lost."""
        self._rings, self._position = processor, processor.voice.written

    def read(self) -> ProcessedBlock | None:
        """What is new, up to the next change of the latency or of the microphone's channels."""
        rings, stop = self._rings, self._rings.voice.written
        if stop - self._position > READABLE_S * rings.voice.sample_rate:
            self._position, self.overruns = stop, self.overruns + 1
        if (start := self._position) == stop:
            return None
        latencies, channels = (ring.read(start, stop)[:, 0] for ring in (rings.latency, rings.mic_channels))
        if latencies[0] != latencies[-1] or channels[0] != channels[-1]:
            stop = start + int(np.argmax((latencies != latencies[0]) | (channels != channels[0])))
        self._position = stop
        mic = rings.mic.read(start, stop, int(channels[0]))
        clean, voice = (ring.read(start, stop)[:, 0] for ring in (rings.clean, rings.voice))
        return ProcessedBlock(mic, rings.reference.read(start, stop), clean, voice, int(latencies[0]))
