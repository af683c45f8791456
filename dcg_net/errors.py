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
    """Bad input. The message names the file or agent, the cause and the remedy."""


class SwarmError(DcgError):
    """The swarm failed.

    `status` is "peer_lost" or "incomplete_swarm", `missing` names the agents at fault where
    they are known, and `result` is a `Result` with the last iterate, if a solve had been asked.
    """

    def __init__(
        self, message: str, status: str = "peer_lost", missing: Sequence[str] = ()
    ) -> None:
        super().__init__(message)
        self.status = status
        self.missing = tuple(missing)
        self.result: Any = None


class StepMissed(SwarmError):
    """This call came too late for its step. `step` is the first one that the agent can join."""

    def __init__(self, message: str, step: int = 0) -> None:
        super().__init__(message, "incomplete_swarm")
        self.step = step
