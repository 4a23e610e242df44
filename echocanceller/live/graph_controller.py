"""Joins open streams into a graph, and does the slow control that keeps them in step."""

import sys
from collections.abc import Callable

from echocanceller.audio import priority
from echocanceller.audio.buffers.clock import create_clock
from echocanceller.audio.buffers.clock_bridge import create_bridge
from echocanceller.audio.buffers.level_control import BufferSize, LevelControl
from echocanceller.audio.buffers.mixer import Mixer, create_mixer
from echocanceller.audio.buffers.resampling_reader import compile_reader
from echocanceller.audio.device import Role
from echocanceller.audio.graph.graph import AudioGraph, create_graph, handle_for
from echocanceller.audio.graph.processor import VoiceProcessor
from echocanceller.audio.graph.reference_sync import ReferenceSync
from echocanceller.audio.routing.route import Route
from echocanceller.audio.stream import BLOCK_S
from echocanceller.jit.calls import read_system_time_s
from echocanceller.jit.parallel import compile_together
from echocanceller.live.open_streams import OpenStreams, driver_for

_REFERENCE_TIMEOUT_S = 0.15  # The microphone waits this long for a late reference, and then goes on without.


def _compile_buffers() -> None:
    compile_reader()
    create_mixer(1)
    create_clock().offset_s(read_system_time_s())
    if sys.platform == "linux":
        priority.overrun_handler()


def stream_jobs(route: Route | None = None) -> list[Callable[[], object]]:
    """They compile or load what a route needs, or else what this machine likely needs."""
    return [driver_for(route).compile, _compile_buffers]


def compile_streams(route: Route | None = None) -> None:
    compile_together(stream_jobs(route))


class GraphController:
    """The microphone's clock sets the pace. One thread calls `steer`.

    Each device has a stream of its own, because a duplex stream needs both ends on one clock. When a stream
    is opened or closed, a new controller takes over from the `previous` one.
    """

    _graph: AudioGraph
    _levels: dict[Role, LevelControl]

    def __init__(
        self,
        route: Route,
        opened: OpenStreams,
        paired_role: Role,
        processor: VoiceProcessor,
        mixer: Mixer,
        previous: "GraphController | None",
    ) -> None:
        """`paired_role` is the stream that the engine gets as its reference."""
        self.opened, self.paired_role = opened, paired_role
        self.streams = streams = dict(opened.by_role)
        self.keeps_speaker = (
            previous is not None
            and "speaker" in streams
            and all(streams.get(role) is previous.streams.get(role) for role in ("speaker", "reference"))
        )
        """Whether the speaker goes on from the previous graph, without a gap."""
        driver, buffers = opened.driver, {role: stream.buffer for role, stream in streams.items()}
        size_s, self._levels, bridge = route.buffer_ms / 1000, {}, None
        if previous and self.keeps_speaker:
            self._levels["speaker"] = previous._levels["speaker"]
            bridge = self._levels["speaker"].bridge
        elif "speaker" in streams:
            if route.plays_reference and "reference" in streams:
                bridge = create_bridge(buffers["reference"].ring, buffers["speaker"])
            # The engine's reference is read ahead, from what still waits in this buffer.
            size = BufferSize(size_s + driver.reference_lead_s)
            self._levels["speaker"] = LevelControl(
                buffers["speaker"], bridge, size, streams["speaker"].period_s
            )

        self.mic_columns = mic_columns = route.mic_columns(
            buffers["mic"].ring.channels if self.has_mic else 1
        )
        """The device's channels that the engine gets, counted from 0."""
        lead_s = driver.reference_lead_s if paired_role == "speaker" else driver.recorded_reference_lead_s
        self._graph = graph = create_graph(
            processor, mixer, buffers, mic_columns, lead_s + _REFERENCE_TIMEOUT_S, paired_role, bridge
        )
        graph.now["is_mixing"] = self.keeps_speaker or not self.has_mic
        if send := streams.get("send"):
            self._levels["send"] = LevelControl(
                send.buffer, graph.voice_bridge, BufferSize(size_s), send.period_s
            )
        self._clocks = graph.mic.clock, (graph.speaker if graph.pairs_with_speaker else graph.reference).clock
        self._sync = ReferenceSync(graph.pairing, *self._clocks, lead_s)
        driver.start(handle_for(graph))

    @property
    def has_mic(self) -> bool:
        return "mic" in self.streams

    def is_steady(self, time_s: float) -> bool:
        """Whether the microphone, if it is open, and the reference run evenly enough to be paired."""
        return not self.has_mic or all(clock.offset_s(time_s) is not None for clock in self._clocks)

    @property
    def is_aligned(self) -> bool:
        """Whether the pairing has been checked since either stream last lost its place."""
        return self._sync.is_settled

    @property
    def glitches(self) -> int:
        """The xruns that the devices have reported."""
        return sum(stream.buffer.clock.glitches for stream in self.streams.values())

    @property
    def losses(self) -> int:
        """A count of xruns and other losses of audio, in all streams. One cause may add several."""
        underruns = sum(level.underruns for level in self._levels.values())
        return self.glitches + underruns + int(self._graph.pairing.now["overruns"][0]) + self._sync.losses

    @property
    def latency_s(self) -> float:
        """What the devices and buffers add to the voice, from the open microphone to wherever it goes."""
        latency_s = self.streams["mic"].latency_s + self._graph.pairing.mic.backlog_s
        if send := self.streams.get("send"):
            # On average the buffer is half a period below the level that a block leaves it at.
            latency_s += (
                send.buffer.queued_frames / send.buffer.ring.sample_rate + send.latency_s - BLOCK_S / 2
            )
        return latency_s

    def steer(self, time_s: float) -> None:
        """Keep the reference aligned and the buffers at their size. Call it every 0.1 s of system time."""
        if self.opened.is_resting:
            return
        self._sync.update(time_s)
        for level in self._levels.values():
            level.update(time_s)
        # Sound that was played before the pairing began would leave an echo that has no reference.
        self._graph.now["is_mixing"] |= self._sync.started
        speaker = self.streams.get("speaker")
        if speaker and (offset_s := speaker.buffer.clock.offset_s(time_s)) is not None:
            # By its clock, since a device may take sound in bursts.
            waiting_s = speaker.buffer.ring.written / speaker.buffer.ring.sample_rate - (time_s - offset_s)
            self._graph.mixer.note_latency(waiting_s + speaker.latency_s, time_s)
