"""Solve (Σ Sᵢ) x = Σ sᵢ on a swarm of agents that each hold one piece, with no coordinator.

The names here and in `dcg_net.apps` are the whole public API.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dcg_net.errors import DcgError, InputError, SwarmError

if TYPE_CHECKING:
    from dcg_net.agent.api import Agent
    from dcg_net.problem.block import Block
    from dcg_net.problem.split import split
    from dcg_net.solvers.result import Result
    from dcg_net.swarm.api import Swarm, launch, solve

__version__ = "0.1.0"
__all__ = [
    "Agent",
    "Block",
    "DcgError",
    "InputError",
    "Result",
    "Swarm",
    "SwarmError",
    "launch",
    "solve",
    "split",
]

# Imported on first use, so that `dcg-net --help` and health checks do not pay for SciPy.
_HOMES = {
    "Agent": "agent.api",
    "Block": "problem.block",
    "Result": "solvers.result",
    "Swarm": "swarm.api",
    "launch": "swarm.api",
    "solve": "swarm.api",
    "split": "problem.split",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dcg_net' has no attribute {name!r}")
    return getattr(import_module(f"dcg_net.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
