"""What can go wrong, by whose fault it is.

DcgError
├── InputError    a file, block or option is unusable, here or at another agent (exit 2)
└── SwarmError    the swarm did not form, or lost an agent for good (exit 3)
    └── StepMissed    the other agents have gone on to a later step

A solve that ran to its end raises nothing, whatever its status.
"""

from collections.abc import Sequence
from typing import Any


class DcgError(Exception):
    """The base of every error that dcg-net raises on purpose."""


class InputError(DcgError, ValueError):
    """A block, file or option is unusable, here or at another agent.

    The message names the file or agent, the cause and the remedy. It is also a `ValueError`.

    Attributes
    ----------
    announced : bool
        Whether this came as the swarm's reason for ending a call, and not from a check made here.
        It is False once the error has passed through a `Client` or a launcher.
    """

    announced = False


class SwarmError(DcgError):
    """The swarm did not form, an agent is lost or did not come, or another cancelled the call.

    Parameters
    ----------
    message : str
        What happened, in words.
    status : str, default "peer_lost"
        "peer_lost" or "incomplete_swarm". From `MPC.control` it may also be the status of an
        optimization that gave no plan.
    missing : sequence of str, optional
        The names of the agents at fault, where they are known.

    Attributes
    ----------
    result : Result, Solution or None
        From a linear solve, the last iterate. From `MPC.control`, the solution that gave no plan.
    """

    def __init__(
        self, message: str, status: str = "peer_lost", missing: Sequence[str] = ()
    ) -> None:
        super().__init__(message)
        self.status = status
        self.missing = tuple(missing)
        self.result: Any = None


class StepMissed(SwarmError):
    """A `SwarmError` for a call that came too late: the other agents are at a later step.

    Parameters
    ----------
    message : str
        What happened, in words.
    step : int, default 0
        The first step that this agent can still join.
    """

    def __init__(self, message: str, step: int = 0) -> None:
        super().__init__(message, "incomplete_swarm")
        self.step = step
