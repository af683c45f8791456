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


class Haste(IntEnum):
    """What an attempt does without, once the deadline has passed."""

    NONE = 0
    NO_SET_UP = 1
    NO_PRODUCT = 2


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
        """Its progress so far."""
        return 0

    def figures(self) -> Figures | None:
        """None while it has nothing to show. Another thread may call this at any time."""
        return None

    async def facts(self, net: Channel, haste: Haste) -> Any:
        """What the agents must know of one another before they begin, as a record to reduce."""
        return Nothing()

    async def perform(self, net: Channel, facts: Any, haste: Haste, solve_id: str) -> Answer:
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

    async def perform(self, net: Channel, facts: Any, haste: Haste, solve_id: str) -> Vector:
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

    async def perform(self, net: Channel, facts: Any, haste: Haste, solve_id: str) -> Vector:
        total = self._values.copy()
        await net.exchange(total)
        return total
