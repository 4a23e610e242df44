"""The five answers to whether the echo is being removed."""

from enum import StrEnum


class Health(StrEnum):
    NO_ECHO = "no-echo"
    """Nothing has played, or the microphone does not hear it, as on headphones."""
    LEARNING = "learning"
    """The echo is being looked for, or the filter does not model it yet. The suppressor covers for it."""
    CANCELLING = "cancelling"
    """The filter's estimate of the echo fits the microphone."""
    LEAKING = "leaking"
    """For seconds the output has followed the reference, or the echo has stayed lost. See `Stats.problem`."""
    LOST = "lost"
    """The filter's estimate has stopped fitting: the delay has jumped, or the echo path has changed."""


# Kernels hold a state as its index in `Health`.
NO_ECHO, LEARNING, CANCELLING, LEAKING, LOST = range(len(Health))
