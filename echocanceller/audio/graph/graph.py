"""All that the audio threads of one connection work on, and what follows the arrival of a block."""

from functools import cache
from typing import Any, NamedTuple

from numba import typeof

from echocanceller.audio.buffers.clock_bridge import Relay, carry, create_relay
from echocanceller.audio.buffers.device_buffers import Capture, Playback, create_capture, create_playback
from echocanceller.audio.graph.pairing import Pairing, create_pairing
from echocanceller.audio.graph.processor import Pump, create_pump, run_pump
from echocanceller.jit.handle import Handle, reader
from echocanceller.jit.kernel import kernel
from echocanceller.jit.locks import notify, release, try_acquire

MIC, SPEAKER, FAR, SENT = range(4)
"""A stream's role."""
_UNUSED_RATE = 100


class Circuit(NamedTuple):
    """What a route lacks has a tiny stand-in, since a kernel's state has one shape."""

    mic: Capture
    speaker: Playback
    far: Capture
    sent: Playback
    has_speaker: bool
    has_far: bool
    has_sent: bool
    pairing: Pairing
    pump: Pump
    far_relay: Relay
    voice_relay: Relay


def create_circuit(
    pump: Pump,
    buffers: dict[int, Any],
    mic_columns: list[int],
    patience_s: float,
    far_relay: Relay | None = None,
    speaker_has_stalled: bool = False,
) -> Circuit:
    """`buffers` are by role. The reference is what the speaker has played, or else the far input.

    `far_relay` is an earlier circuit's between the same two buffers, so that the speaker plays on unbroken.
    A speaker that has stalled is still fed, to see when it recovers, but the microphone does not wait for it.
    """
    no_input, no_output = create_capture(_UNUSED_RATE, 1), create_playback(_UNUSED_RATE, 1)
    mic, far = (buffers.get(role, no_input) for role in (MIC, FAR))
    speaker, sent = (buffers.get(role, no_output) for role in (SPEAKER, SENT))
    has_speaker, is_relayed = SPEAKER in buffers and not speaker_has_stalled, {SPEAKER, FAR} <= buffers.keys()
    reference = speaker if has_speaker else far
    if far_relay is None:
        far_relay = create_relay(far.ring, speaker) if is_relayed else create_relay(no_input.ring, no_output)
    return Circuit(
        mic,
        speaker,
        far,
        sent,
        has_speaker,
        FAR in buffers,
        SENT in buffers,
        create_pairing(mic.ring, mic_columns, reference.ring, pump.mic.sample_rate, patience_s),
        pump,
        far_relay,
        create_relay(pump.voice, sent) if SENT in buffers else create_relay(no_input.ring, no_output),
    )


@cache
def _layout() -> Any:
    return typeof(create_circuit(create_pump(_UNUSED_RATE, 1, 0), {}, [0], 0))


read_circuit = reader(_layout)


def handle_for(circuit: Circuit) -> Handle:
    return Handle(circuit, _layout())


@kernel
def pass_microphone_on(circuit: Circuit) -> None:
    """Any audio thread may call it. One that finds the pump busy leaves the work to the next call."""
    pump = circuit.pump
    if not try_acquire(pump.lock):
        return
    reference_clock = circuit.speaker.clock if circuit.has_speaker else circuit.far.clock
    if run_pump(pump, circuit.pairing, circuit.mic.clock.now[0].breaks + reference_clock.now[0].breaks):
        if circuit.has_sent:
            carry(circuit.voice_relay)
        if pump.doorbell:
            notify(pump.doorbell)
    release(pump.lock)
