"""A stand-in for sounddevice, with devices listed as PortAudio lists them on each system."""

from types import SimpleNamespace

from echocanceller.devices.planning import DeviceRequest, plan_route

WASAPI = "Windows WASAPI"


class PortAudioError(Exception):
    pass


def plan(mic=None, speaker=None, channels=(), **others):
    return plan_route(DeviceRequest(mic, speaker, channels, None, **others))


class StandIn:
    """Each API is added with its devices, as (name, input channels, output channels)."""

    PortAudioError = PortAudioError
    WasapiSettings = SimpleNamespace

    def __init__(self):
        self.apis, self.devices = [], []
        self.starts = True
        self._initialized = 1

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
            self.devices.append(
                dict(name=device, hostapi=len(self.apis), default_samplerate=rate, **channels)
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

    def _initialize(self):
        if not self.starts:
            raise PortAudioError("Error initializing PortAudio: Unanticipated host error", -9999)
        self._initialized += 1
