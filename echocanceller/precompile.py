"""Compiling ahead of the first call."""

from pathlib import Path

from echocanceller.config.loading import ConfigSource
from echocanceller.engine.canceller import EchoCanceller, as_config
from echocanceller.jit.cache import share_cache
from echocanceller.live.graph_controller import compile_streams


def warm_up(*configs: ConfigSource) -> Path | None:
    """Compile all that these configs need, or load it from the cache, so that no call has to wait for it.

    With none given, that is the default and `voice-agent`. Call it as an image is built or a worker starts.
    The code is kept beside the package, for every user, or else in this user's cache. Returns that folder,
    or None if none could be written.
    """
    for config in [as_config(source) for source in configs or (None, "voice-agent")]:
        EchoCanceller(16000, config, mic_channels=2, reference_rate=24000)
    compile_streams()
    return share_cache()
