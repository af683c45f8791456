"""The rounds of an optimization, which treats the whole swarm as one problem."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from dcg_net.optimize.formulation.layout import Links
from dcg_net.optimize.parameters import Factorization
from dcg_net.solvers.collective import Collective, Lane, Records, Rider
from dcg_net.solvers.reduction import Flag, Max, Sum
from dcg_net.solvers.result import Status
from dcg_net.solvers.task import Progress
from dcg_net.values.arrays import Vector

T = TypeVar("T")

Reason = Literal["infeasible", "unbounded"]


class Conflict(NamedTuple):
    agents: list[str]
    own: list[tuple[str, int]]
    """This agent's constraints in it, by argument and position."""


class Terminated(Exception):
    """Raised by all agents at the same point: there will be no further step."""

    def __init__(
        self,
        status: Status,
        message: str,
        reason: Reason | None = None,
        conflict: Conflict | None = None,
    ) -> None:
        super().__init__(message)
        self.status, self.message, self.reason, self.conflict = status, message, reason, conflict


class _Timing(NamedTuple):
    late: Max[bool]
    slowest: Max[list[Any]]
    """The seconds that an agent has computed, and then its rank."""


class _Total(NamedTuple):
    total: Sum[float]


class _Greatest(NamedTuple):
    greatest: Max[float]


class Communicator:
    """Every reduction also tells all agents alike whether any deadline has passed."""

    def __init__(self, net: Collective, progress: Progress, began: float) -> None:
        """`progress` counts the job's linear iterations. `began` is a reading of the stopwatch."""
        self.net, self.progress, self._began = net, progress, began
        self.late = False
        self.slowest, self.longest = net.names[0], 0.0
        """The agent that had computed longest at the last reduction, and for how many seconds."""
        self._rank = net.names.index(net.overlap.name)

    async def reduce(self, *records: *Records, rider: Rider | None = None) -> tuple[*Records]:
        own = _Timing(self.progress.overdue > 0, self.computed())
        reduced = await self.net.reduce(own, *records, rider=rider)
        self.late = reduced[0].late
        self.note_slowest(reduced[0].slowest)
        return reduced[1:]

    def computed(self) -> list[Any]:
        """This agent's seconds of computing, and its rank. Their maximum is for `note_slowest`."""
        return [self.net.stopwatch.seconds - self._began, self._rank]

    def note_slowest(self, greatest: list[Any]) -> None:
        self.slowest, self.longest = self.net.names[greatest[1]], greatest[0]

    async def any(self, holds: object) -> bool:
        return (await self.reduce(Flag(bool(holds))))[0].anywhere

    async def sum(self, term: float) -> float:
        return (await self.reduce(_Total(float(term))))[0].total

    async def max(self, value: float) -> float:
        return (await self.reduce(_Greatest(float(value))))[0].greatest

    def check_time(self) -> None:
        if self.late:
            raise Terminated("deadline", "The deadline came first.")

    async def add_up(self, links: Links, *vectors: Vector) -> None:
        """Add each vector's linked entries up over their holders, in place."""
        entries, slots = links
        table = np.zeros((len(vectors), self.net.overlap.length))
        for k, vector in enumerate(vectors):
            table[k].put(slots, vector.take(entries))
        await self.net.exchange(table)
        for k, vector in enumerate(vectors):
            vector.put(entries, table[k].take(slots))

    async def extremes(self, slots: Vector) -> tuple[Vector, Vector]:
        """For rows of one entry a slot: the greatest over its holders, and how many have that."""
        greatest = slots.astype(float)  # a copy, in the type that is sent
        await self.net.exchange_max(greatest)
        counts = 1.0 * (slots == greatest)
        await self.net.exchange(counts)
        return greatest, counts

    async def local(self, task: Callable[[], T], entries: int, lane: Lane = "set-up") -> T:
        """Run a task on so many matrix entries, beside the event loop if it is a long one."""
        return task() if entries <= Factorization.LONG_TASK else await self.net.offload(task, lane)
