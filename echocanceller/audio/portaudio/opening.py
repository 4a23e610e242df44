"""Opens a device with the best settings that it accepts, or says why it cannot."""

import sys
from typing import Any

from echocanceller.audio.device import Device
from echocanceller.audio.portaudio.callback import callback_address, finished_callback_address
from echocanceller.audio.portaudio.library import permission_advice, sounddevice
from echocanceller.audio.portaudio.windows import WASAPI
from echocanceller.audio.stream import BLOCK_S
from echocanceller.errors import RunError

_FALLBACK_RATES = (48000, 44100, 16000)  # For a device that refuses its own rate.
_INVALID_SAMPLE_RATE = -9997  # PortAudio's paInvalidSampleRate.
_E_ACCESSDENIED = 0x80070005  # Windows' error for a missing permission.


def open_stream(device: Device, channels: int, buffer_s: float, user_data: int) -> tuple[Any, bool]:
    """A stream that has not started, and whether Windows refused to leave it unprocessed.

    A driver's gain control and noise suppression change the echo in ways that no filter can model. Only a raw
    stream is free of them.
    """
    wants_raw = device.api == WASAPI and device.direction == "input"
    if wants_raw:
        try:
            stream = _open_at_any_rate(device, channels, buffer_s, user_data, raw=True)
        except RunError:
            pass  # Any cause other than raw mode is met again below.
        else:
            # If raw mode is refused, PortAudio only records the error, and opens an ordinary stream.
            return stream, _take_host_error() != 0
    return _open_at_any_rate(device, channels, buffer_s, user_data, raw=False), wants_raw


def _open_at_any_rate(device: Device, channels: int, buffer_s: float, user_data: int, raw: bool) -> Any:
    library = sounddevice()
    cast = library._ffi.cast
    least_s = library.query_devices()[device.portaudio_index][f"default_low_{device.direction}_latency"]
    rates = list(dict.fromkeys((device.sample_rate, *_FALLBACK_RATES)))
    for rate in rates:
        if device.api == WASAPI:
            _take_host_error()  # So that an earlier one is not taken for this attempt's.
        try:
            # Only this base class takes C functions as the callbacks.
            return library._StreamBase(
                kind=device.direction,
                samplerate=rate,
                blocksize=round(rate * BLOCK_S),
                device=device.portaudio_index,
                channels=channels,
                dtype="float32",
                latency=max(buffer_s, least_s),
                callback=cast("PaStreamCallback*", callback_address()),
                finished_callback=cast("PaStreamFinishedCallback*", finished_callback_address()),
                userdata=cast("void*", user_data),
                wrap_callback=None,
                extra_settings=_wasapi_settings(raw) if device.api == WASAPI else None,
            )
        except library.PortAudioError as error:
            if _INVALID_SAMPLE_RATE not in error.args:
                raise _explain(device, error) from error
    raise RunError(
        f"{device} refused every sample rate tried ({', '.join(map(str, rates))} Hz). Set it to 48000 Hz "
        "in the system's sound settings, or choose another from `echocanceller devices`."
    )


def _wasapi_settings(raw: bool) -> Any:
    library = sounddevice()
    # Shared with other programs, WASAPI takes only its mixer's own rate and channels unless told to convert.
    settings = library.WasapiSettings(auto_convert=True)
    if raw:
        settings._streaminfo.streamOption = library._lib.eStreamOptionRaw
    return settings


def _take_host_error() -> int:
    """The system's own code for the last error that PortAudio met since the previous call, or 0."""
    last = sounddevice()._lib.Pa_GetLastHostErrorInfo()
    code, last.errorCode = last.errorCode, 0
    return int(code) & 0xFFFFFFFF


def _explain(device: Device, error: Exception) -> RunError:
    allow = permission_advice(sys.platform) if device.direction == "input" else ""
    # PortAudio calls this "Invalid device" or "Insufficient memory".
    if allow and device.api == WASAPI and _take_host_error() == _E_ACCESSDENIED:
        return RunError(f"Windows denies the permission to record from {device}. {allow}")
    advice = "Close any program that holds it, or choose another from `echocanceller devices`."
    if allow and device.api != WASAPI:  # The other APIs have no error of their own for it.
        advice += f" Or the permission to record is missing. {allow}"
    return RunError(f"Cannot open {device}: {error.args[0]}. {advice}")
