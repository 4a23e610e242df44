"""Open streams joined into a circuit, and the slow control that keeps them in step."""

from echocanceller.audio.buffers.clock import create_clock
from echocanceller.audio.buffers.play_queue import PlayQueue
from echocanceller.audio.buffers.resampling_reader import compile_reader
from echocanceller.audio.graph.graph import Circuit, create_circuit, handle_for
from echocanceller.audio.graph.processor import Pump
from echocanceller.audio.portaudio.driver import PortAudioDriver
from echocanceller.audio.priority import compile_priority
from echocanceller.audio.pulse.driver import PulseDriver
from echocanceller.audio.pulse.library import libpulse
from echocanceller.audio.routing.route import Role, Route
from echocanceller.audio.stream import BLOCK_S
from echocanceller.audio.sync.alignment import Aligner
from echocanceller.audio.sync.level_control import LevelControl
from echocanceller.audio.sync.sizing import BufferSize
from echocanceller.jit.calls import read_system_time_s
from echocanceller.live.open_streams import PORTS, OpenStreams

_REFERENCE_TIMEOUT_S = 0.15
# A pause of the far end that is shorter than this starts no rest.
_QUIET_BEFORE_REST_S = 5.0


def is_on_server(route: Route | None) -> bool:
    return (not route or all(device.server_name for device in route.devices.values())) and bool(libpulse())


def compile_streams(route: Route | None = None) -> None:
    """Compile or load what a route needs, or else what this machine likely needs, so that no audio waits."""
    compile_reader()
    compile_priority()
    read_system_time_s()
    create_clock().offset_s(0.0)
    (PulseDriver if is_on_server(route) else PortAudioDriver).compile()


class Connection:
    """The microphone's clock sets the pace. One thread calls `steer` and `feed`.

    Each device has a stream of its own, because a duplex stream needs both ends on one clock. When a stream
    is opened or closed, a new connection takes over from the `previous` one.
    """

    _circuit: Circuit
    _levels: dict[Role, LevelControl]
    speaker_has_stalled: bool

    def __init__(self, route: Route, opened: OpenStreams, pump: Pump, previous: "Connection | None") -> None:
        self.driver, self.streams = driver, streams = opened.driver, dict(opened.by_role)
        self.speaker_has_stalled = opened.speaker_has_stalled
        self.keeps_speaker = (
            previous is not None
            and "speaker" in streams
            and not (opened.speaker_has_stalled or previous.speaker_has_stalled)
            and all(streams.get(role) is previous.streams.get(role) for role in ("speaker", "reference"))
        )
        """Whether the speaker goes on from the previous connection, without a gap."""
        mic_channels = streams["mic"].buffer.ring.channels if "mic" in streams else 1
        # A microphone that has taken another's place may lack the channels that were named.
        mic_columns = [n - 1 for n in route.mic_channels if n <= mic_channels] or [0, 1][:mic_channels]
        lead_s = driver.recorded_reference_lead_s
        if "speaker" in streams and not self.speaker_has_stalled:
            lead_s = driver.reference_lead_s
        buffers = {PORTS[role]: stream.buffer for role, stream in streams.items()}
        playing = previous if self.keeps_speaker else None
        far_relay = playing._circuit.far_relay if playing else None
        self._circuit = circuit = create_circuit(
            pump, buffers, mic_columns, lead_s + _REFERENCE_TIMEOUT_S, far_relay, self.speaker_has_stalled
        )
        size_s = route.buffer_ms / 1000
        self._levels = {}
        # PortAudio takes what we play straight from the play queue, which is always well ahead.
        if circuit.has_speaker and (circuit.has_far or opened.are_replaceable):
            relay = circuit.far_relay if circuit.has_far else None
            # The reference is read ahead, from what still waits in this buffer.
            size, period_s = BufferSize(size_s + lead_s), streams["speaker"].period_s
            self._levels["speaker"] = (
                playing._levels["speaker"]
                if playing
                else LevelControl(circuit.speaker, relay, size, period_s)
            )
        if circuit.has_sent:
            size, period_s = BufferSize(size_s), streams["send"].period_s
            self._levels["send"] = LevelControl(circuit.sent, circuit.voice_relay, size, period_s)
        reference = circuit.speaker if circuit.has_speaker else circuit.far
        self._aligner = Aligner(circuit.pairing, circuit.mic.clock, reference.clock, lead_s)
        self._paired = (circuit.mic, reference) if self.has_mic else ()
        self._handle = handle_for(circuit)
        driver.start(self._handle)

    @property
    def has_mic(self) -> bool:
        return "mic" in self.streams

    @property
    def is_steady(self) -> bool:
        """Whether the microphone, if it is open, and the reference run evenly enough to be paired."""
        now_s = read_system_time_s()
        return all(buffer.clock.offset_s(now_s) is not None for buffer in self._paired)

    @property
    def is_aligned(self) -> bool:
        """Whether the pairing has been checked since either stream last lost its place."""
        return self._aligner.is_settled

    @property
    def glitches(self) -> int:
        """The xruns that the devices have reported."""
        return sum(stream.buffer.clock.glitches for stream in self.streams.values())

    @property
    def mishaps(self) -> int:
        """A count of xruns and other losses of audio, in all streams. One cause may add several."""
        underruns = sum(level.underruns for level in self._levels.values())
        return (
            self.glitches + underruns + int(self._circuit.pairing.now["overruns"][0]) + self._aligner.losses
        )

    @property
    def latency_s(self) -> float:
        """What the devices and buffers add to the voice, from the open microphone to wherever it goes."""
        latency_s = self.streams["mic"].latency_s + self._circuit.pairing.mic.backlog_s
        if sent := self.streams.get("send"):
            # On average the buffer is half a period below the level that a block leaves it at.
            queued_s = sent.buffer.queued_frames / sent.buffer.ring.sample_rate
            latency_s += queued_s + sent.latency_s - BLOCK_S / 2
        return latency_s

    def rest_if_unused(self) -> None:
        """With no microphone, pause the speaker once the far input is silent. Its next sound resumes it."""
        wanted = "reference" in self.streams and not self.has_mic
        self.driver.rest(wanted, read_system_time_s() - _QUIET_BEFORE_REST_S)

    def steer(self) -> None:
        """Keep the reference aligned and the buffers at their size. Call it every 0.1 s."""
        if self.driver.resting:
            return
        now_s = read_system_time_s()
        self._aligner.update(now_s)
        for level in self._levels.values():
            level.update(now_s)

    def feed(self, to_play: PlayQueue) -> None:
        """Keep the speakers supplied, if what they play is ours to choose."""
        may_start = self._aligner.started or self.keeps_speaker or not self.has_mic
        if may_start and self._circuit.has_speaker and not self._circuit.has_far:
            to_play.pump(self._circuit.speaker)
