"""Measures recordings, without the product's help."""

import numpy as np
import soundfile


def level_db(samples):
    return 10 * np.log10(np.mean(np.square(samples, dtype=np.float64)) + 1e-20)


def recorded_erle_db(folder, after_s=0, last_s=3):
    """Over the end of a recording, which may be growing. 0 until it has that much after `after_s`."""
    out, rate = soundfile.read(folder / "out.wav", dtype="float32")
    mic, _ = soundfile.read(folder / "mic.wav", frames=len(out), dtype="float32")
    if len(out) < (after_s + last_s) * rate:
        return 0
    return level_db(mic[-last_s * rate :]) - level_db(out[-last_s * rate :])


def recorded_s(folder):
    return soundfile.info(folder / "mic.wav").duration


def find_voice(heard, voice, rate):
    """Where `voice` fits best by its loudness over time: the start in seconds, the correlation, and the gain.

    Waveforms would not match, since resampling between two clocks stretches them a little.
    """
    step = rate // 200

    def envelope(samples):
        powers = np.square(samples[: len(samples) // step * step]).reshape(-1, step).mean(axis=1)
        return np.sqrt(np.convolve(powers, np.ones(4) / 4, "same"))

    wanted = envelope(voice)
    windows = np.lib.stride_tricks.sliding_window_view(envelope(heard), len(wanted))
    centred = windows - windows.mean(axis=1, keepdims=True)
    matches = centred @ (wanted - wanted.mean()) / (centred.std(axis=1) * wanted.std() * len(wanted) + 1e-20)
    best = int(np.argmax(matches))
    return best * step / rate, matches[best], level_db(windows[best]) - level_db(wanted)
