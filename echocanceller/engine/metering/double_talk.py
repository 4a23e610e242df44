"""Says who is talking.

The suppressor's network gives the odds of near speech, where it runs. Otherwise near speech is error
that neither the noise nor the predicted residual echo explains, and that is not coherent with the echo
estimate. A changed echo path raises the error too, but fails that last test.
"""

from typing import NamedTuple

from echocanceller.config.settings import DoubleTalkSettings
from echocanceller.engine.dsp.far_end import FarEnd
from echocanceller.engine.dsp.framing import HOP_S
from echocanceller.engine.health.monitor import Monitor, echo_may_sound, is_searching
from echocanceller.engine.suppression.network import SOUND, VOICE
from echocanceller.engine.suppression.residual import NOISE_OVER_FLOOR, Residual
from echocanceller.engine.suppression.suppressor import Suppressor, probability
from echocanceller.jit.kernel import Scalars, kernel, scalars, smooth
from echocanceller.jit.lanes import LANES, load, maximum, splat, total

_FIRST_BIN = 6  # The test without the network starts at about 200 Hz.
_BLOCKS = 7  # It ends at about 4 kHz.
_ECHO_MARGIN = 4.0  # Error up to this multiple of the predicted residual echo is no voice.
_NOISE_MARGIN = 3.0  # Likewise for the noise.
_COHERENCE_MARGIN = 1.5  # Likewise for the error that is coherent with the echo estimate.
_FAINTEST_VOICE_POWER = 1e-7  # -70 dBFS
_EVEN_ODDS_FRACTION = 0.25  # With this much of the error unexplained, the probability is one half.
_SMOOTHING = 0.3  # For that probability.
_FAR_HANGOVER_S = 0.1  # The far end still counts as talking for this long after a sound.
_FAINTEST_FAR_POWER = 1e-7  # -70 dBFS


class DoubleTalk(NamedTuple):
    threshold: float
    onset_s: float
    hangover_s: float
    now: Scalars


def create(settings: DoubleTalkSettings) -> DoubleTalk:
    return DoubleTalk(
        settings.threshold,
        settings.onset_ms / 1000,
        settings.hangover_ms / 1000,
        scalars(
            near_probability=0.0,
            # Of anything that the user says or plays. The meters must not count an instrument as echo.
            sound_probability=0.0,
            near=False,
            far=False,
            heard_s=0.0,
            near_left_s=0.0,
            far_left_s=0.0,
        ),
    )


@kernel
def _unexplained_probability(talk: DoubleTalk, residual: Residual) -> float:
    voice, error = splat(0), splat(0)
    for first in range(_FIRST_BIN, _FIRST_BIN + _BLOCKS * LANES, LANES):
        error_power = load(residual.error_power, first)
        explained = (
            _ECHO_MARGIN * load(residual.echo_power, first)
            + _NOISE_MARGIN * NOISE_OVER_FLOOR * load(residual.floor_power, first)
            + _COHERENCE_MARGIN * load(residual.coherence, first) * error_power
        )
        voice += maximum(error_power - explained, 0)
        error += error_power
    odds = (total(voice) / (_EVEN_ODDS_FRACTION * total(error) + _FAINTEST_VOICE_POWER)) ** 3
    return smooth(talk.now[0].near_probability, odds / (1 + odds), _SMOOTHING)


@kernel
def update(
    talk: DoubleTalk, far: FarEnd, residual: Residual, health: Monitor, suppressor: Suppressor
) -> None:
    now, reference = talk.now[0], far.now[0]
    if suppressor.learned:
        near_probability, now.sound_probability = (
            probability(suppressor, VOICE),
            probability(suppressor, SOUND),
        )
    elif echo_may_sound(health) and is_searching(health):
        near_probability = now.sound_probability = 0.0
    else:
        near_probability = now.sound_probability = _unexplained_probability(talk, residual)
    likely = near_probability > talk.threshold
    now.heard_s = min(now.heard_s + HOP_S, talk.onset_s + HOP_S) if likely else max(now.heard_s - HOP_S, 0.0)
    near_heard = likely and (now.near or now.heard_s > talk.onset_s)
    far_heard = reference.activity > 0.9 and reference.power > _FAINTEST_FAR_POWER
    far_heard = far_heard and (health.now[0].found or reference.above_hiss)
    now.near_left_s = talk.hangover_s if near_heard else now.near_left_s - HOP_S
    now.far_left_s = _FAR_HANGOVER_S if far_heard else now.far_left_s - HOP_S
    now.near_probability = near_probability
    now.near, now.far = near_heard or now.near_left_s > 0, now.far_left_s > 0
