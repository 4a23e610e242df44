"""Real-time acoustic echo cancellation."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from echocanceller.config.loading import load_config
    from echocanceller.config.settings import Config
    from echocanceller.engine.canceller import EchoCanceller
    from echocanceller.engine.health.states import Health
    from echocanceller.engine.problems.problem import Problem, ProblemCause
    from echocanceller.engine.stats import Stats, TalkState
    from echocanceller.errors import InputError, RunError
    from echocanceller.live.session import LiveSession
    from echocanceller.offline.arrays import cancel
    from echocanceller.precompile import warm_up

__version__ = "0.4.0"

__all__ = [
    "Config",
    "EchoCanceller",
    "Health",
    "InputError",
    "LiveSession",
    "Problem",
    "ProblemCause",
    "RunError",
    "Stats",
    "TalkState",
    "cancel",
    "load_config",
    "warm_up",
]

# Imported on first use, so that the command line starts without numba, NumPy or pydantic.
_HOMES = {
    "Config": "config.settings",
    "EchoCanceller": "engine.canceller",
    "Health": "engine.health.states",
    "InputError": "errors",
    "LiveSession": "live.session",
    "Problem": "engine.problems.problem",
    "ProblemCause": "engine.problems.problem",
    "RunError": "errors",
    "Stats": "engine.stats",
    "TalkState": "engine.stats",
    "cancel": "offline.arrays",
    "load_config": "config.loading",
    "warm_up": "precompile",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
