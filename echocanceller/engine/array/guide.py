"""Tells the beamformer what is voice.

The suppressor's network hears only the beam. Steered by that alone, a beam that misses a talker would take
them for noise, and learn to cancel them. So the small network also listens to the lead, at half rate.
"""

from echocanceller.engine.array.beamformer import STEP_FRAMES
from echocanceller.engine.array.state import Guide
from echocanceller.engine.delay.evidence import Evidence
from echocanceller.engine.dsp import bands
from echocanceller.engine.dsp.bands import BANDS
from echocanceller.engine.dsp.far_end import FarEnd
from echocanceller.engine.health.monitor import Monitor
from echocanceller.engine.linear.interface import FilterOutput
from echocanceller.engine.linear.subband import Subband
from echocanceller.engine.suppression import features, network, residual
from echocanceller.engine.suppression.network import Network
from echocanceller.jit.kernel import Spectrum, kernel
from echocanceller.jit.lanes import LANES, store

LEAD, BEAM = range(2)  # The rows of `Guide.masks`.


@kernel
def read_mask(guide: Guide, row: int, source: Network) -> None:
    for first in range(0, BANDS, LANES):
        store(guide.band_mask, first, network.gain(source, first, 1.0))
    bands.spread(guide.band_mask, guide.masks[row])


@kernel
def listen(
    guide: Guide,
    frame: int,
    lead: FilterOutput,
    far: FarEnd,
    subband: Subband,
    evidence: Evidence,
    health: Monitor,
    undelayed: Spectrum,
    placed: bool,
) -> None:
    residual.update(guide.residual, lead, subband, health.now[0].found)
    if frame % STEP_FRAMES == 0:
        features.update(
            guide.features, lead, far, subband, guide.residual, evidence, health, undelayed, placed
        )
        network.run(guide.network, guide.features, 0)
        read_mask(guide, LEAD, guide.network)
