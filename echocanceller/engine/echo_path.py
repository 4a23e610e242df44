"""The subband filter's weights as one impulse response."""

import numpy as np

from echocanceller.engine.linear.riccati import as_spectra
from echocanceller.engine.linear.subband import Subband
from echocanceller.engine.state import State
from echocanceller.jit.kernel import Doubles, Floats


def echo_path(state: State) -> Floats:
    """(samples, channels), from the moment of the reference. Empty while there is no echo."""
    channels = state.subband.channels
    if not state.health.now["found"][0]:
        return np.zeros((0, channels), np.float32)
    arrivals = [(state.subband, state.far)]
    if state.second.now["active"][0]:
        arrivals.append((state.second.subband, state.second.far))
    parts = [_response(state, subband, float(far.now["delay"][0])) for subband, far in arrivals]
    response = np.zeros((max(map(len, parts)), channels))
    for part in parts:
        response[: len(part)] += part
    # The engine holds stereo as mid and side.
    to_loudspeakers = np.array([[1, 1], [1, -1]]) / np.sqrt(2) if channels == 2 else np.ones((1, 1))
    return np.asarray(response @ to_loudspeakers, np.float32)


def _response(state: State, subband: Subband, delay: float) -> Doubles:
    """The time-invariant part of analysis, the filter and synthesis. The rest is aliasing."""
    window, hop, bank = state.framing.window, state.framing.hop, state.bank
    spectra = as_spectra(subband.main.weights[:, : subband.main.rows.max()])[:, : window // 2 + 1]
    kernels = np.fft.irfft(spectra, window).reshape(-1, subband.channels, window)
    # h[n] = Σₖ c(n − k · hop) wₖ[(n − k · hop) mod N], with c the correlation of the two windows
    synthesis = np.pad(bank.synthesis_window, (window - len(bank.synthesis_window), 0))
    overlap = np.correlate(synthesis, bank.analysis_window, "full") * window / hop
    lags, start = np.arange(1 - window, window), int(delay)
    response = np.zeros((start + len(kernels) * hop + 2 * window, subband.channels))
    for tap, kernel in enumerate(kernels):
        response[start + tap * hop :][: len(lags)] += (kernel[:, lags] * overlap).T
    turns = np.fft.rfftfreq(len(response))[:, None] * (delay - start)
    shifted = np.fft.irfft(np.fft.rfft(response, axis=0) * np.exp(-2j * np.pi * turns), len(response), axis=0)
    return np.asarray(shifted[window - 1 :])
