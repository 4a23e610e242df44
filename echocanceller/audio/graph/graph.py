"""All that the audio threads work on, for one set of open streams.

reference ─► bridge ─► + ─► speaker       The processor's reference is what the speaker has played,
             mixer ────┘                  or else the reference input.
mic ─► pairing ─► processor ─► bridge ─► send
"""

from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

from numba import typeof

from echocanceller.audio.buffers.clock_bridge import ClockBridge, create_bridge, forward
from echocanceller.audio.buffers.device_buffers import Capture, Playback, create_capture, create_playback
from echocanceller.audio.buffers.mixer import Mixer, add_mix, create_mixer
from echocanceller.audio.buffers.ring import Samples, append
from echocanceller.audio.device import Role
from echocanceller.audio.graph.pairing import Pairing, create_pairing
from echocanceller.audio.graph.processor import VoiceProcessor, create_processor, run_processor
from echocanceller.audio.stream import SPEAKER
from echocanceller.jit.handle import Handle, reader
from echocanceller.jit.kernel import Scalars, kernel, scalars
from echocanceller.jit.locks import notify, release, try_acquire

_UNUSED_RATE = 100  # Keeps the placeholders small.


class AudioGraph(NamedTuple):
    """A stream that is not open has a placeholder, since a kernel's state has one shape."""

    mic: Capture
    reference: Capture
    speaker: Playback
    send: Playback
    pairs_with_speaker: bool
    plays_reference: bool
    has_send: bool
    mixer: Mixer
    pairing: Pairing
    processor: VoiceProcessor
    reference_bridge: ClockBridge
    voice_bridge: ClockBridge
    now: Scalars
    """The mixer's tracks wait until `is_mixing`."""


def create_graph(
    processor: VoiceProcessor,
    mixer: Mixer,
    buffers: Mapping[Role, Any],
    mic_columns: list[int],
    patience_s: float,
    paired_role: Role = "speaker",
    reference_bridge: ClockBridge | None = None,
) -> AudioGraph:
    """The microphone is paired with `paired_role`. A `reference_bridge` leads to the speaker."""
    no_input, no_output = create_capture(_UNUSED_RATE, 1), create_playback(_UNUSED_RATE, 1)
    no_bridge, mic = create_bridge(no_input.ring, no_output), buffers.get("mic", no_input)
    paired = buffers.get(paired_role, no_input).ring
    return AudioGraph(
        mic=mic,
        reference=buffers.get("reference", no_input),
        speaker=buffers.get("speaker", no_output),
        send=buffers.get("send", no_output),
        pairs_with_speaker=paired_role == "speaker",
        plays_reference=reference_bridge is not None,
        has_send="send" in buffers,
        mixer=mixer.for_rate(buffers["speaker"].ring.sample_rate) if "speaker" in buffers else mixer,
        pairing=create_pairing(mic.ring, mic_columns, paired, processor.mic.sample_rate, patience_s),
        processor=processor,
        reference_bridge=reference_bridge or no_bridge,
        voice_bridge=create_bridge(processor.voice, buffers["send"]) if "send" in buffers else no_bridge,
        now=scalars(is_mixing=False),
    )


@cache
def _layout() -> Any:
    return typeof(create_graph(create_processor(_UNUSED_RATE, 1, 0), create_mixer(1), {}, [0], 0))


read_graph = reader(_layout)


def handle_for(graph: AudioGraph) -> Handle:
    return Handle(graph, _layout())


@kernel
def process_microphone(graph: AudioGraph) -> None:
    """Any audio thread may call it. One that finds the processor busy leaves the work to the next call."""
    processor = graph.processor
    if not try_acquire(processor.lock):
        return
    paired_clock = graph.speaker.clock if graph.pairs_with_speaker else graph.reference.clock
    if run_processor(processor, graph.pairing, graph.mic.clock.now[0].breaks + paired_clock.now[0].breaks):
        if graph.has_send:
            forward(graph.voice_bridge)
        if processor.wake_up:
            notify(processor.wake_up)
    release(processor.lock)


@kernel
def finish_block(graph: AudioGraph, port: int, block: Samples) -> None:
    """The last step before a block goes to an output's device."""
    if port == SPEAKER and graph.now[0].is_mixing:
        add_mix(graph.mixer, block)
    append(graph.speaker.ring if port == SPEAKER else graph.send.ring, block)
