"""Compiling ahead of the first call."""

from pathlib import Path

from echocanceller.audio.routing.route import Route
from echocanceller.config.loading import ConfigSource
from echocanceller.engine import optional_stages
from echocanceller.engine.canceller import EchoCanceller, as_config
from echocanceller.engine.dsp.resampler import Resampler
from echocanceller.engine.supervisor import COMPILE_JOBS
from echocanceller.jit.cache import share_cache
from echocanceller.jit.parallel import compile_together
from echocanceller.live.graph_controller import stream_jobs


def _load_resampler() -> object:
    return Resampler(24000, 16000, 1)


def compile_for_live(route: Route | None = None) -> None:
    """A key or a saved config can switch any stage on, and compiling it then would stall the audio."""
    compile_together([*COMPILE_JOBS, *optional_stages.SWITCHABLE_JOBS, *stream_jobs(route)])


def warm_up(*configs: ConfigSource) -> Path | None:
    """Compile all that any config needs, or load it from the cache, so that no call has to wait for it.

    It compiles every stage, so the configs are only checked. Call it as an image is built or a worker starts.
    The code is kept beside the package, for every user, or else in this user's cache. Returns that folder,
    or None if none could be written.
    """
    settings = [as_config(source) for source in configs or (None, "voice-agent")]
    compile_together([*COMPILE_JOBS, *optional_stages.ALL_JOBS, *stream_jobs(), _load_resampler])
    for config in settings:
        EchoCanceller(16000, config)
    return share_cache()
