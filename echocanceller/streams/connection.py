"""The open streams of a route, and the slow control that keeps them in step."""

from echocanceller.devices.device import Device
from echocanceller.devices.routing import Route
from echocanceller.streams.clock import create_clock
from echocanceller.streams.native.calls import read_system_time_s
from echocanceller.streams.native.priority import compile_priority
from echocanceller.streams.play_queue import PlayQueue
from echocanceller.streams.portaudio.driver import PortAudioDriver
from echocanceller.streams.pulse.driver import PulseDriver
from echocanceller.streams.pulse.library import libpulse
from echocanceller.streams.pump.circuit import FAR, MIC, SENT, SPEAKER, create_circuit, handle_for
from echocanceller.streams.pump.pump import Pump
from echocanceller.streams.resampling_reader import compile_reader
from echocanceller.streams.stream import BLOCK_S, Driver, Stream
from echocanceller.streams.sync.alignment import Aligner
from echocanceller.streams.sync.level_control import LevelControl
from echocanceller.streams.sync.sizing import BufferSize, DeviceBuffer

_REFERENCE_TIMEOUT_S = 0.15
# A pause of the far end that is shorter than this starts no rest.
_QUIET_BEFORE_REST_S = 5.0


def _is_on_server(route: Route | None) -> bool:
    return (not route or all(device.server_name for device in route.devices.values())) and bool(libpulse())


def compile_streams(route: Route | None = None) -> None:
    """Compile or load what a route needs, or else what this machine likely needs, so that no audio waits."""
    compile_reader()
    compile_priority()
    read_system_time_s()
    create_clock().offset_s(0.0)
    (PulseDriver if _is_on_server(route) else PortAudioDriver).compile()


class Connection:
    """The microphone's clock sets the pace. One thread calls `steer` and `feed`.

    Each device has a stream of its own, because a duplex stream needs both ends on one clock.
    """

    def __init__(self, route: Route, pump: Pump, device_buffer: DeviceBuffer) -> None:
        self.route = route
        self._device_buffer, self._on_server = device_buffer, _is_on_server(route)
        self.driver: Driver = PulseDriver() if self._on_server else PortAudioDriver(device_buffer.size_s)
        self._streams: dict[int, Stream] = {}
        mic_columns = [n - 1 for n in route.mic_channels] or list(range(min(route.mic.channels, 2)))
        lead_s = self.driver.reference_lead_s if route.speaker else self.driver.recorded_reference_lead_s
        try:
            self._open(route.mic, MIC, "microphone", max(mic_columns) + 1)
            self._open(route.reference, FAR, "reference")
            self._open(route.speaker, SPEAKER, "speaker")
            self._open(route.send, SENT, "voice")
            buffers = {role: stream.buffer for role, stream in self._streams.items()}
            self._circuit = circuit = create_circuit(
                pump, buffers, mic_columns, lead_s + _REFERENCE_TIMEOUT_S
            )
            self._levels = self._level_controls(lead_s)
            self._handle = handle_for(circuit)
            self.driver.start(self._handle)
        except BaseException:
            self.close()
            raise
        self._paired = circuit.mic, circuit.speaker if route.speaker else circuit.far
        self._aligner = Aligner(circuit.pairing, self._paired[0].clock, self._paired[1].clock, lead_s)

    def _open(self, device: Device | None, role: int, name: str, least_channels: int = 1) -> None:
        if device:
            channels = max(min(device.channels, 2), least_channels)
            if device.server_name and role == MIC:
                channels = device.channels  # Asked for fewer, the server would downmix them all.
            self._streams[role] = self.driver.open(device, role, name, channels)

    def _level_controls(self, lead_s: float) -> list[LevelControl]:
        circuit, size_s, controls = self._circuit, self.route.buffer_ms / 1000, []
        # PortAudio takes what we play straight from the play queue, which is always well ahead.
        if circuit.has_speaker and (circuit.has_far or self._on_server):
            relay = circuit.far_relay if circuit.has_far else None
            # The reference is read ahead, from what still waits in this buffer.
            size = BufferSize(size_s + lead_s)
            controls.append(LevelControl(circuit.speaker, relay, size, self._streams[SPEAKER].period_s))
        if circuit.has_sent:
            period_s = self._streams[SENT].period_s
            controls.append(LevelControl(circuit.sent, circuit.voice_relay, BufferSize(size_s), period_s))
        return controls

    def close(self) -> None:
        self.driver.close()

    @property
    def streams(self) -> list[Stream]:
        """Inputs first, since an output stalls when its input does."""
        return list(self._streams.values())

    @property
    def running_streams(self) -> list[Stream]:
        return [self._streams[FAR]] if self.driver.resting else self.streams

    @property
    def is_steady(self) -> bool:
        """Whether the microphone and the reference run evenly enough to be paired."""
        now_s = read_system_time_s()
        return all(buffer.clock.offset_s(now_s) is not None for buffer in self._paired)

    @property
    def is_aligned(self) -> bool:
        """Whether the pairing has been checked since either stream last lost its place."""
        return self._aligner.is_settled

    def grow_device_buffers(self) -> bool:
        """True if the devices' own buffers have proved too small. The next connection gets larger ones."""
        return not self._on_server and self._device_buffer.grow_if_needed(
            read_system_time_s(), self._glitches
        )

    @property
    def _glitches(self) -> int:
        return sum(stream.buffer.clock.glitches for stream in self._streams.values())

    @property
    def mishaps(self) -> int:
        """A count of xruns and other losses of audio, in all streams. One cause may add several."""
        underruns = sum(level.underruns for level in self._levels)
        return (
            self._glitches + underruns + int(self._circuit.pairing.now["overruns"][0]) + self._aligner.losses
        )

    @property
    def latency_s(self) -> float:
        """What the devices and buffers add to the voice, from the microphone to wherever it goes."""
        latency_s = self._streams[MIC].latency_s + self._circuit.pairing.mic.backlog_s
        if sent := self._streams.get(SENT):
            # On average the buffer is half a period below the level that a block leaves it at.
            queued_s = sent.buffer.queued_frames / sent.buffer.ring.sample_rate
            latency_s += queued_s + sent.latency_s - BLOCK_S / 2
        return latency_s

    def rest(self, wanted: bool) -> None:
        """Stop the microphone and the outputs once the far input is silent. Its next sound starts them."""
        if FAR in self._streams:
            self.driver.rest(wanted, read_system_time_s() - _QUIET_BEFORE_REST_S)

    def steer(self) -> None:
        """Keep the reference aligned and the buffers at their size. Call it every 0.1 s."""
        if self.driver.resting:
            self._aligner.expect_step()
            return
        now_s = read_system_time_s()
        self._aligner.update(now_s)
        for level in self._levels:
            level.update(now_s)

    def feed(self, to_play: PlayQueue) -> None:
        """Keep the speakers supplied, if what they play is ours to choose."""
        if self._aligner.started and self._circuit.has_speaker and not self._circuit.has_far:
            to_play.pump(self._circuit.speaker)
