"""A stand-in for sounddevice, with devices listed as PortAudio lists them on each system."""

import ctypes
import threading
import time
from types import SimpleNamespace

import numpy as np

from echocanceller.audio.routing.planning import DeviceRequest, plan_route

WASAPI = "Windows WASAPI"
RAW = 1
_WORD, _INT = ctypes.c_int64, ctypes.c_int32
_CALLBACK = ctypes.CFUNCTYPE(_INT, _WORD, _WORD, _INT, _WORD, _INT, _WORD)


class PortAudioError(Exception):
    pass


def plan(mic=None, speaker=None, channels=(), **others):
    return plan_route(DeviceRequest(mic, speaker, channels, None, **others))


class StandInStream:
    """Calls back on a thread, in real time. As on CoreAudio, closing it while it runs is a deadlock."""

    def __init__(self, library, **options):
        vars(self).update(options)
        self.library, self.closed, self.is_running = library, False, False
        self.latency += self.blocksize / self.samplerate
        self.has_stalled = False
        self._thread = threading.Thread(target=self._run, daemon=True)

    def start(self):
        self.is_running = True
        self._thread.start()

    def _run(self):
        block = np.zeros((self.blocksize, self.channels), np.float32)
        buffers = (block.ctypes.data, 0) if self.kind == "input" else (0, block.ctypes.data)
        started_s, calls = time.monotonic(), 0
        while not self.has_stalled:
            calls += 1
            time.sleep(max(started_s + calls * self.blocksize / self.samplerate - time.monotonic(), 0))
            status = self.library.xrun_flags(self, calls)
            if _CALLBACK(self.callback)(*buffers, self.blocksize, 0, status, self.userdata):
                self.is_running = False
                ctypes.CFUNCTYPE(None, _WORD)(self.finished_callback)(self.userdata)
                return

    def close(self):
        if self.is_running:
            self.library.deadlock_ends.wait()
        self.closed = True


class StandIn:
    """Each API is added with its devices, as (name, input channels, output channels)."""

    PortAudioError = PortAudioError
    _ffi = SimpleNamespace(cast=lambda _kind, address: address)

    def __init__(self):
        self.apis, self.devices = [], []
        self.starts = True
        self._initialized = 1
        self._host_error = SimpleNamespace(errorCode=0)
        self._lib = SimpleNamespace(
            Pa_Initialize=lambda: 0 if self.starts else -9999,
            Pa_GetLastHostErrorInfo=lambda: self._host_error,
            eStreamOptionRaw=RAW,
        )
        self.streams, self.deadlock_ends = [], threading.Event()
        self.xrun_flags = lambda stream, calls: 0
        self.on_open = lambda stream: None

    def WasapiSettings(self, **settings):
        return SimpleNamespace(**settings, _streaminfo=SimpleNamespace(streamOption=0))

    def _StreamBase(self, **options):
        self.on_open(stream := StandInStream(self, **options))
        self.streams.append(stream)
        return stream

    def set_host_error(self, code):
        self._host_error.errorCode = _INT(code).value  # Windows' long is signed.

    def add_api(self, name, devices, rate, default_input=None, default_output=None):
        """Unless they are named, an API's defaults are its first devices."""
        api = {"name": name, "default_input_device": -1, "default_output_device": -1}
        for device, ins, outs in devices:
            for direction, channels, default in (
                ("input", ins, default_input),
                ("output", outs, default_output),
            ):
                if channels and api[f"default_{direction}_device"] < 0 and default in (None, device):
                    api[f"default_{direction}_device"] = len(self.devices)
            channels = {"max_input_channels": ins, "max_output_channels": outs}
            latencies = {"default_low_input_latency": 0.003, "default_low_output_latency": 0.003}
            self.devices.append(
                dict(name=device, hostapi=len(self.apis), default_samplerate=rate, **channels, **latencies)
            )
        self.apis.append(api)

    def add_windows(self, mics, speakers, default_mic, default_speaker, kernel_streaming=(), language="en"):
        """MME cuts names to 31 characters and reports 44.1 kHz. It and DirectSound begin with an alias."""
        mapper, primary_in, primary_out = {
            "en": ("Microsoft Sound Mapper", "Primary Sound Capture Driver", "Primary Sound Driver"),
            "de": ("Microsoft Soundmapper", "Primärer Soundaufnahmetreiber", "Primärer Soundtreiber"),
        }[language]

        def listed(inputs, outputs, length=None):
            return [(name[:length], 2, 0) for name in inputs] + [(name[:length], 0, 2) for name in outputs]

        mme = listed([f"{mapper} - Input", *mics], [f"{mapper} - Output", *speakers], 31)
        self.add_api("MME", mme, 44100.0, default_mic[:31], default_speaker[:31])
        self.add_api("Windows DirectSound", listed([primary_in, *mics], [primary_out, *speakers]), 44100.0)
        self.add_api(WASAPI, listed([], speakers) + listed(mics, []), 48000.0, default_mic, default_speaker)
        self.add_api("Windows WDM-KS", kernel_streaming, 44100.0)

    @property
    def default(self):
        return SimpleNamespace(
            device={way: self.apis[0][f"default_{way}_device"] for way in ("input", "output")}
        )

    def query_hostapis(self):
        return self.apis

    def query_devices(self):
        if not self._initialized:
            raise PortAudioError("PortAudio not initialized", -10000)
        return self.devices

    def _terminate(self):
        self.query_devices()
        self._initialized -= 1

    def _check(self, code, message):
        if code < 0:
            raise PortAudioError(f"{message}: Unanticipated host error", code)

    def _exit_handler(self):
        self._terminate()
