"""Passes each piece of microphone through the canceller, and leaves the results for slower threads."""

from typing import NamedTuple

from echocanceller.audio.buffers.device_buffers import RING_S
from echocanceller.audio.buffers.ring import Ring, Samples, append, create_ring
from echocanceller.audio.graph.bypass import Bypass, apply_bypass, create_bypass
from echocanceller.audio.graph.echo_guard import EchoGuard, apply_guard, create_guard, note_first_pair
from echocanceller.audio.graph.pairing import PIECE_S, Pairing, read_pair
from echocanceller.jit.calls import block_at, call_at
from echocanceller.jit.kernel import Floats, Scalars, kernel, scalars, zeros

# After a stall it catches up over several calls, so that its thread still blocks every few milliseconds.
_PIECES_PER_CALL = 2


class Pump(NamedTuple):
    """It outlives a connection. Its rings hold the same frames, and `voice` is written last."""

    mic: Ring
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
    reference_piece: Floats
    out_piece: Floats
    latency_piece: Samples
    lock: int
    """Held while the pump runs, and while another thread changes the engine."""
    doorbell: int
    """A lock to notify of new frames, or 0."""
    now: Scalars
    """`process` is the address of the engine's entry point and `engine` that of its state. With no `process`
    the signals are only paired, and the output is silence. With no `engine` for it they are dropped."""


def create_pump(sample_rate: int, reference_channels: int, lock: int, doorbell: int = 0) -> Pump:
    frames = round(PIECE_S * sample_rate)
    mic, reference, clean, latency, voice = (
        create_ring(sample_rate, channels, RING_S) for channels in (1, reference_channels, 1, 1, 1)
    )
    return Pump(
        mic=mic,
        reference=reference,
        clean=clean,
        latency=latency,
        voice=voice,
        guard=create_guard(sample_rate),
        bypass=create_bypass(sample_rate, frames),
        mic_piece=zeros(frames),
        reference_piece=zeros(frames * reference_channels),
        out_piece=zeros(frames),
        latency_piece=zeros(frames, 1),
        lock=lock,
        doorbell=doorbell,
        now=scalars(process=0, engine=0, latency_samples=0),
    )


@kernel
def run_pump(pump: Pump, pairing: Pairing, breaks: int) -> bool:
    """Call it with the lock held. `breaks` counts those of the two clocks. Returns whether it had work."""
    now, channels, most = pump.now[0], pump.reference.samples.shape[1], len(pump.mic_piece)
    mic = block_at(pump.mic_piece.ctypes.data, most, 1)
    reference = block_at(pump.reference_piece.ctypes.data, most, channels)
    out = block_at(pump.out_piece.ctypes.data, most, 1)
    for piece in range(_PIECES_PER_CALL):
        frames = read_pair(pairing, mic, reference)
        if not frames or (not now.engine and now.process):
            return piece > 0
        if not pairing.now[0].discontinuities:
            note_first_pair(pump.guard, pairing.reference.ring)
        # Each of these may have changed the echo's delay.
        discontinuities = breaks + pairing.now[0].moves + pairing.now[0].starved + pairing.now[0].overruns
        pump.guard.now[0].alarms += discontinuities != pairing.now[0].discontinuities
        pairing.now[0].discontinuities = discontinuities
        voice = pump.out_piece[:frames]
        if now.process:
            far = pump.reference_piece[: frames * channels]
            call_at(now.process, (now.engine, pump.mic_piece[:frames], far, voice))
        for frame in range(frames):
            pump.latency_piece[frame, 0] = now.latency_samples
        append(pump.mic, mic[:frames])
        append(pump.reference, reference[:frames])
        append(pump.clean, out[:frames])
        append(pump.latency, pump.latency_piece[:frames])
        apply_guard(pump.guard, pairing.reference.ring, reference[:frames], voice)
        apply_bypass(pump.bypass, mic[:frames], voice, now.latency_samples)
        append(pump.voice, out[:frames])
    return True
