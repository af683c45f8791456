"""What a job does: the interface, and the two short kinds. A solve is in `solve.py`."""

import hashlib
from enum import IntEnum
from functools import reduce
from typing import Any, Generic, TypeVar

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


class Work(Generic[Answer]):
    indices: Indices | None = None
    terms: str
    """What all agents must have asked for alike, as words separated by spaces."""
    digest: bytes
    """Of this agent's own input."""
    rider: Rider | None = None
    """What `facts` wants to have done in the same round, in the hope that the agents agree."""

    @property
    def iterations(self) -> int:
        """Its progress so far."""
        return 0

    async def facts(self, net: Channel, skipped: SkippedStages) -> Any:
        """What the agents must know of one another before they begin, as a record to reduce."""
        return Nothing()

    async def perform(
        self, net: Channel, facts: Any, skipped: SkippedStages, solve_id: str
    ) -> Answer:
        """Runs again from the top after each fault."""
        raise NotImplementedError

    def hurry(self) -> None:
        """The deadline has passed."""

    def end(self, error: DcgError | None) -> None:
        """The job is over, and its caller is about to get the answer or the `error`."""


def digest(*parts: bytes) -> bytes:
    return hashlib.blake2b(b"".join(parts), digest_size=8).digest()


class Sum(Work[Vector]):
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
