"""Solve (Σ Sᵢ) x = Σ sᵢ on a swarm of agents that each hold one piece, with no coordinator.

The names here and in `dcg_net.apps` are the whole public API.
"""

from typing import TYPE_CHECKING

from dcg_net.errors import DcgError, InputError, StepMissed, SwarmError
from dcg_net.lazy import lazy_names

if TYPE_CHECKING:
    from dcg_net.agent.api import Agent
    from dcg_net.agent.serving.client import Client
    from dcg_net.problem.block import Block
    from dcg_net.problem.split import split, split_rhs
    from dcg_net.solvers.result import Result
    from dcg_net.swarm.api import Swarm, solve
    from dcg_net.swarm.launch import launch

__version__ = "0.1.0"
__all__ = [
    "Agent",
    "Block",
    "Client",
    "DcgError",
    "InputError",
    "Result",
    "StepMissed",
    "Swarm",
    "SwarmError",
    "launch",
    "solve",
    "split",
    "split_rhs",
]

# Imported on first use, so that `dcg-net --help` and health checks do not pay for SciPy.
__getattr__ = lazy_names(
    __name__,
    {
        "agent.api": "Agent",
        "agent.serving.client": "Client",
        "problem.block": "Block",
        "problem.split": "split split_rhs",
        "solvers.result": "Result",
        "swarm.api": "Swarm solve",
        "swarm.launch": "launch",
    },
)


def __dir__() -> list[str]:
    return __all__
