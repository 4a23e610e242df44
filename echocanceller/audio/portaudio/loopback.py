"""Records what Windows plays on an output, through PyAudioWPatch's build of PortAudio.

That library takes only Python callbacks. The microphone waits for a reference that is late, so the GIL can
delay the voice here, as on no other route.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from echocanceller.audio.buffers.ring import Samples
from echocanceller.audio.device import Device
from echocanceller.audio.stream import BLOCK_S
from echocanceller.errors import RunError


def _to_stereo(channels: int) -> Samples:
    """Windows orders channels in pairs of left and right. From 5.1 on, the second pair is centre and bass."""
    matrix = np.resize(np.eye(min(channels, 2), dtype=np.float32), (channels, min(channels, 2)))
    if channels >= 6:
        matrix[2:4] = 0.5**0.5
    return matrix


class Loopback:
    def __init__(self, device: Device, buffer_s: float, deliver: Callable[[Samples], object]) -> None:
        """`deliver` gets each block, mono or stereo."""
        try:
            import pyaudiowpatch
        except ImportError as error:
            raise RunError("Recording the speakers needs this: pip install PyAudioWPatch") from error
        self._library, self._portaudio = pyaudiowpatch, pyaudiowpatch.PyAudio()
        self._deliver = deliver
        # This library cannot be asked for a latency, but makes its buffer two blocks long.
        self.block_s = max(BLOCK_S, buffer_s / 2)
        self._streams: list[Any] = []
        try:
            self._open(device)
        except OSError as error:
            self.close()
            raise RunError(f"Cannot open {device}: {error}.") from error

    def _open(self, device: Device) -> None:
        assert device.loopback_of
        listed = self._portaudio.get_device_info_generator_by_host_api(host_api_type=self._library.paWASAPI)
        by_name = {(info["name"], info["maxOutputChannels"] > 0): info for info in listed}
        source, output = by_name.get((device.name, False)), by_name.get((device.loopback_of.name, True))
        if not (source and output):
            raise OSError("Windows offers no loopback of it")
        # Only the mixer's own rate and channels are accepted.
        self.sample_rate, channels = round(source["defaultSampleRate"]), source["maxInputChannels"]
        self._matrix, self.channels = _to_stereo(channels), min(channels, 2)
        form = {"rate": self.sample_rate, "channels": channels, "format": self._library.paFloat32}
        form |= {"frames_per_buffer": round(self.block_s * self.sample_rate), "start": False}
        # A loopback delivers nothing while no program plays, so silence is played all the time.
        for role in (
            {"output": True, "output_device_index": output["index"], "stream_callback": self._play_silence},
            {"input": True, "input_device_index": source["index"], "stream_callback": self._record},
        ):
            self._streams.append(self._portaudio.open(**form, **role))
        self.buffer_s: float = self._streams[-1].get_input_latency()

    def _play_silence(self, _recorded: None, frames: int, _times: Any, _status: int) -> tuple[bytes, int]:
        return bytes(4 * len(self._matrix) * frames), self._library.paContinue

    def _record(self, recorded: bytes, frames: int, _times: Any, _status: int) -> tuple[None, int]:
        self._deliver(np.frombuffer(recorded, np.float32).reshape(frames, -1) @ self._matrix)
        return None, self._library.paContinue

    def start(self) -> None:
        try:
            for stream in self._streams:
                stream.start_stream()
        except OSError as error:
            raise RunError(f"Recording the speakers would not start: {error}.") from error

    def close(self) -> None:
        self._portaudio.terminate()  # It closes its streams first.
