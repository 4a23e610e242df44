"""Compiling ahead of the first call."""

from echocanceller.engine.canceller import ConfigSource, EchoCanceller
from echocanceller.streams.resampling_reader import compile_reader


def warm_up(*configs: ConfigSource) -> None:
    """Compile all that these configs need, or load it from the cache, so that no call has to wait for it.

    With none given, that is the default and `voice-agent`. Call it as a worker starts.
    """
    for config in configs or (None, "voice-agent"):
        EchoCanceller(16000, config, reference_rate=24000)
    compile_reader()
