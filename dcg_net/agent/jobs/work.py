"""What a job does: the interface, and the two short kinds. A solve is in `solve.py`."""

import hashlib
from enum import IntEnum
from functools import reduce
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from dcg_net.errors import DcgError
from dcg_net.net.channel import Channel
from dcg_net.solvers.collective import Rider
from dcg_net.solvers.reduction import Nothing
from dcg_net.values.arrays import Indices, Vector

Answer = TypeVar("Answer", covariant=True)


class SkippedStages(IntEnum):
    """The stages that an attempt skips once the deadline has passed. The highest holds for all."""

    NONE = 0
    SET_UP = 1
    SET_UP_AND_PRODUCT = 2
    """Not even one product with S is taken, so no new residual is measured."""


class NewIndices(Exception):
    """Raised by all agents between two rounds: some have changed their work's `indices`."""


class Figures(NamedTuple):
    """How far a solve or an optimization has come, for the status."""

    kind: str | None = None
    iteration: int = 0
    residual_norm: float | None = None
    first_residual_norm: float | None = None
    newton_step: int | None = None
    cost: float | None = None
    residuals: dict[str, float] | None = None


class Work(Generic[Answer]):
    """What a job does at one agent. Each attempt calls `facts`, and then `perform`."""

    kind = ""
    """The name of the call, for work that the status reports on."""
    indices: Indices | None = None
    terms: str
    """What all agents must have asked for alike, as words separated by spaces."""
    digest: bytes
    """Of this agent's own input."""
    rider: Rider | None = None
    """What `facts` wants to have done in the same round, in the hope that the agents agree."""

    @property
    def iterations(self) -> int:
        """The progress so far, which tells a repeated fault from a series of new ones."""
        return 0

    def figures(self) -> Figures | None:
        """None while it has nothing to show. Another thread may call this at any time."""
        return None

    async def facts(self, net: Channel, skipped: SkippedStages) -> Any:
        """Return what the agents must know of one another before they begin, for a reduction."""
        return Nothing()

    async def perform(
        self, net: Channel, facts: Any, skipped: SkippedStages, solve_id: str
    ) -> Answer:
        """Compute the answer from the swarm's `facts`. After a fault it runs again from the top."""
        raise NotImplementedError

    def hurry(self) -> None:
        """Stop as soon as all agents can, since the deadline has passed."""

    def end(self, error: DcgError | None) -> None:
        """Clean up, just before the caller gets the answer or the `error`."""


def digest(*parts: bytes) -> bytes:
    return hashlib.blake2b(b"".join(parts), digest_size=8).digest()


class Sum(Work[Vector]):
    """Adds a few numbers up over the whole swarm."""

    def __init__(self, values: Vector) -> None:
        self._values, self.digest = values, digest(values.tobytes())
        self.terms = f"sum shape={values.shape}".replace(", ", ",")

    async def perform(
        self, net: Channel, facts: Any, skipped: SkippedStages, solve_id: str
    ) -> Vector:
        total: Vector = np.array(await net.sum(self._values.ravel().tolist()))
        if net.groups > 1:
            rows = await net.gather(total.tobytes() if net.is_root else b"")
            total = reduce(np.add, map(np.frombuffer, filter(None, rows)), np.zeros(total.size))
        return total.reshape(self._values.shape)


class Share(Work[Vector]):
    """Adds each entry up over the holders of its index."""

    terms = "share"

    def __init__(self, indices: Indices, values: Vector) -> None:
        self.indices = indices
        self._values, self.digest = values, digest(indices.tobytes(), values.tobytes())

    async def perform(
        self, net: Channel, facts: Any, skipped: SkippedStages, solve_id: str
    ) -> Vector:
        total = self._values.copy()
        await net.exchange(total)
        return total
