"""What the figures mean, what to do about them, and a config to match."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from echocanceller.audio.device import Device
from echocanceller.audio.portaudio.library import permission_advice
from echocanceller.audio.portaudio.windows import ENHANCEMENTS_ADVICE
from echocanceller.config.settings import Config
from echocanceller.doctor.analysis import Measurement
from echocanceller.doctor.filter_trial import LEARNING_S, EchoRemoved

# An echo this far under what was played comes from headphones.
_HEADPHONE_ECHO_DB = -45
# An echo this far over what was played drowns a voice.
_LOUD_ECHO_DB = 6
# Noise above this limits how well the filter learns.
_NOISY_DBFS = -50
# Peaks above this leave louder sounds no headroom.
_HIGH_PEAK_DBFS = -6
# Half of the drift that the canceller can follow.
_LARGE_DRIFT_PPM = 500
# Less drift than this is one clock.
_SAME_CLOCK_PPM = 5
# A delay that strays further from a steady drift lets echo through.
_UNSTEADY_DELAY_MS = 0.5
# A longer round trip makes a conversation awkward.
_LONG_DELAY_MS = 300
# The longest tail, of a second, then covers less than 40 dB of the decay.
_REVERBERANT_S = 1.5
# Total harmonic distortion that holds a linear filter to 26 dB.
_DISTORTED_PERCENT = 5


@dataclass(frozen=True)
class Finding:
    topic: str
    result: str
    ok: bool
    advice: str
    is_fatal: bool = False
    """Whether the test heard nothing, so that the devices cannot be used as they are."""


def diagnose(
    measured: Measurement, mic: Device, speaker: Device, dropouts: bool, platform: str
) -> list[Finding]:
    """`platform` is as in `sys.platform`."""
    if measured.peak_dbfs is None or (mic.muted and measured.echo_db is None):
        result = "records only zeros" if measured.peak_dbfs is None else "hears nothing"
        return [Finding("Microphone", result, False, _why_silent(mic, platform), is_fatal=True)]
    findings = [
        _echo(measured, speaker),
        *_timing(measured),
        *_room(measured),
        _noise(measured),
        _clipping(measured),
    ]
    if dropouts:
        advice = "The figures may be off. Close busy programs, or raise --buffer-ms, and test again."
        findings.append(Finding("Dropouts", "audio was lost during the test", False, advice))
    return findings


PROCESSED_MICROPHONE = Finding(
    "Processing",
    "Windows refuses raw mode for this microphone",
    False,
    f"So its driver may change the echo in ways that no filter can model. {ENHANCEMENTS_ADVICE}",
)


def buffer_finding(buffer_ms: float) -> Finding:
    advice = f"Smaller ones lost audio. `live` finds this by itself; --buffer-ms {buffer_ms:g} starts there."
    return Finding("Buffers", f"raised to {buffer_ms:g} ms", False, advice)


def matching_settings(measured: Measurement) -> dict[str, object]:
    """The delay is not fixed, since it differs each time that devices are opened."""
    settings: dict[str, object] = {}
    if measured.rt60_s is not None:
        # Long enough for the echo to fall by 35 dB. The default filter only starts from it.
        settings["filter.auto_tail"] = True
        settings["filter.tail_ms"] = min(max(16 * math.ceil(1000 * measured.rt60_s * 35 / 60 / 16), 128), 512)
    if measured.delay_ms is not None and measured.delay_ms > 0.7 * Config().delay.max_ms:
        settings["delay.max_ms"] = 100 * math.ceil(1.5 * measured.delay_ms / 100)
    if measured.clipped_samples or (measured.distortion_percent or 0) > _DISTORTED_PERCENT:
        settings["suppressor.strength"] = 1.5
    return settings


def filter_finding(removed: dict[str, EchoRemoved], measured: Measurement) -> Finding:
    rows = [
        f"{name}: {db.alone_db:.0f} dB, and {db.under_voice_db:.0f} dB under a voice"
        for name, db in removed.items()
    ]
    rows[0] += " (the default)"
    advice = f"Each had the same speech in this room, and {LEARNING_S} s to learn. The suppressor adds more."
    if tail_ms := matching_settings(measured).get("filter.tail_ms"):
        advice += f" The default fits its own tail; for the others, filter.tail_ms={tail_ms} covers the echo."
    return Finding("Filters", "echo removed by the filter alone", True, "\n".join([*rows, advice]))


def _judge(topic: str, result: str, ok: bool, if_ok: str, if_not: str) -> Finding:
    return Finding(topic, result, ok, if_ok if ok else if_not)


def _why_silent(mic: Device, platform: str) -> str:
    if mic.muted:
        return "It is muted. Unmute it in the sound settings."
    if allow := permission_advice(platform):
        return f"Unless it is muted, the permission to record is missing. {allow}"
    return "Check its mute switch, and that it is the right device."


def _echo(measured: Measurement, speaker: Device) -> Finding:
    result = (
        "none heard" if measured.echo_db is None else f"{measured.echo_db:+.0f} dB against what was played"
    )
    if speaker.muted:
        advice = "The speakers are muted. Turn them up, and test again."
        return Finding("Echo level", result, False, advice, is_fatal=True)
    if measured.echo_db is not None and measured.echo_db > _HEADPHONE_ECHO_DB:
        loud = "The echo will drown the voice. Turn the speakers down, or move them from the microphone."
        return _judge("Echo level", result, measured.echo_db < _LOUD_ECHO_DB, "A usual level.", loud)
    if speaker.headphones:
        return Finding(
            "Echo level", result, True, "These are headphones: there is next to no echo to cancel."
        )
    if measured.echo_db is not None:
        return Finding(
            "Echo level", result, True, "So faint that these are headphones, or turned right down."
        )
    advice = (
        "If you did not hear the sweeps, the speakers are muted, off or the wrong device. If you heard them "
        "on headphones, all is well. If on speakers, the microphone is muted or the wrong one, or the system "
        "already cancels echo."
    )
    return Finding("Echo level", result, False, advice, is_fatal=True)


def _timing(measured: Measurement) -> Iterator[Finding]:
    if measured.delay_ms is None or measured.drift_ppm is None:
        return
    yield _judge(
        "Round trip",
        f"{measured.delay_ms:.0f} ms",
        measured.delay_ms < _LONG_DELAY_MS,
        "The canceller finds this by itself.",
        "Long enough to make talking awkward. Bluetooth and TV sets do this: a cable is quicker.",
    )
    if (measured.delay_wander_ms or 0) > _UNSTEADY_DELAY_MS:
        result = f"unsteady: the delay moved by {measured.delay_wander_ms:.1f} ms"
        advice = "Echo will slip through at each move. Avoid wireless devices, or raise --buffer-ms."
        yield Finding("Clock drift", result, False, advice)
        return
    drift_ppm = round(measured.drift_ppm)
    one_clock = abs(drift_ppm) < _SAME_CLOCK_PPM
    yield _judge(
        "Clock drift",
        f"{drift_ppm:+d} ppm",
        abs(drift_ppm) <= _LARGE_DRIFT_PPM,
        "The two devices keep time together." if one_clock else "Two clocks; the canceller follows.",
        "Near or past the 1000 ppm that it follows. Use one device for both, or set both to 48000 Hz.",
    )


def _room(measured: Measurement) -> Iterator[Finding]:
    if measured.echo_db is None:
        return
    if measured.rt60_s is None:
        yield Finding("Reverberation", "too short or too faint to measure", True, "Every filter suits it.")
    else:
        yield _judge(
            "Reverberation",
            f"{measured.rt60_s:.2f} s (RT60)",
            measured.rt60_s < _REVERBERANT_S,
            "The default filter fits itself to this.",
            "It rings for longer than the filter's longest tail. Curtains, a rug or sitting closer help.",
        )
    if measured.distortion_percent is None:
        yield Finding("Distortion", "hidden by the noise", True, "Turn the speakers up to measure it.")
    else:
        yield _judge(
            "Distortion",
            f"{measured.distortion_percent:.1f}%",
            measured.distortion_percent <= _DISTORTED_PERCENT,
            "Clean enough for the filter.",
            "The filter cannot model this. Turn the speakers down, and switch off sound effects.",
        )


def _noise(measured: Measurement) -> Finding:
    if measured.noise_dbfs is None:
        advice = "The microphone is gated. Switch off the system's noise suppression: it hides the echo path."
        return Finding("Noise floor", "digital silence", False, advice)
    noisy = "Noise limits how well the room is learned. Move from fans, or lower the microphone's gain."
    result = f"{measured.noise_dbfs:.0f} dBFS"
    return _judge("Noise floor", result, measured.noise_dbfs < _NOISY_DBFS, "Quiet enough.", noisy)


def _clipping(measured: Measurement) -> Finding:
    if measured.clipped_samples:
        advice = "Clipped echo cannot be subtracted. Lower the microphone's gain or the speakers' volume."
        return Finding("Clipping", f"{measured.clipped_samples} samples", False, advice)
    little_headroom = (
        "Louder sounds than this test will clip. Lower the microphone's gain or the speakers' volume."
    )
    result = f"none, peak {measured.peak_dbfs:.0f} dBFS"
    return _judge(
        "Clipping",
        result,
        (measured.peak_dbfs or 0) < _HIGH_PEAK_DBFS,
        "There is room to spare.",
        little_headroom,
    )
