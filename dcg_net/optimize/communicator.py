"""The rounds of an optimization, which treats the whole swarm as one problem."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dcg_net.problem.block import Block
from dcg_net.solvers.collective import Collective, Lane
from dcg_net.solvers.elimination import along_tree
from dcg_net.solvers.options import SolverOptions
from dcg_net.solvers.reduction import Max, Sum
from dcg_net.solvers.result import Status
from dcg_net.solvers.solver import Solver
from dcg_net.solvers.task import Progress, Task
from dcg_net.solvers.verdict import Verdict
from dcg_net.values.arrays import Indices, Vector

T = TypeVar("T")

LONG = 20_000
"""Entries of a matrix, beyond which a step on it runs beside the event loop."""


class _Total(NamedTuple):
    total: Sum[float]


class _Greatest(NamedTuple):
    greatest: Max[float]


class Ended(Exception):
    """Raised by all agents at the same point: there will be no further step."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.status, self.message = status, message


class Links(NamedTuple):
    """Which entries of a vector are held by other agents too, and in which slots."""

    entries: Indices
    slots: Indices


@dataclass
class Linear:
    """The linear solver, which keeps its factors from job to job."""

    solver: Solver = field(default_factory=Solver)
    is_exact: bool = False
    """Whether its last solve eliminated all along the tree."""


class Communicator:
    def __init__(self, net: Collective, linear: Linear, progress: Progress) -> None:
        """`progress` is the job's: it counts the linear iterations, and hears of the deadline."""
        self.net, self.progress = net, progress
        self.late = False
        """Whether any agent's deadline had passed at the last round. All agree on that."""
        self._linear = linear
        self._solving = Progress()

    @property
    def is_exact(self) -> bool:
        return self._linear.is_exact

    def hurry(self) -> None:
        self._solving.overdue = self.progress.overdue

    async def combine(
        self, sums: Sequence[Any] = (), highs: Sequence[Any] = ()
    ) -> tuple[list[float], list[float]]:
        """Add the `sums` up, and find the greatest of the `highs`, to which NaN is infinite."""
        greatest = [float(high) if high == high else math.inf for high in highs]
        own = *map(_Total, map(float, sums)), *map(_Greatest, [self.progress.overdue, *greatest])
        values = [record[0] for record in await self.net.reduce(*own)]
        totals, (late, *greatest) = values[: len(sums)], values[len(sums) :]
        self.late = late > 0
        return totals, greatest

    async def sum(self, *terms: Any) -> list[float]:
        return (await self.combine(terms))[0]

    async def max(self, *terms: Any) -> list[float]:
        return (await self.combine((), terms))[1]

    def check_time(self) -> None:
        if self.late:
            raise Ended("deadline", "The deadline came first. Pass this as start to go on.")

    async def add_up(self, links: Links, *vectors: Vector) -> None:
        """Add each vector's linked entries up over their holders, in place."""
        slots = np.zeros((len(vectors), self.net.overlap.length))
        for row, vector in zip(slots, vectors, strict=True):
            row[links.slots] = vector[links.entries]
        await self.net.exchange(slots)
        for row, vector in zip(slots, vectors, strict=True):
            vector[links.entries] = row[links.slots]

    async def extremes(self, slots: Vector) -> tuple[Vector, Vector]:
        """For rows of one entry a slot: the greatest over its holders, and how many have that."""
        greatest = slots.copy()
        await self.net.exchange_max(greatest)
        counts = 1.0 * (slots == greatest)
        await self.net.exchange(counts)
        return greatest, counts

    async def local(self, step: Callable[[], T], entries: int, lane: Lane = "set-up") -> T:
        return step() if entries <= LONG else await self.net.offload(step, lane)

    async def one_pass(
        self, block: Block, options: SolverOptions, *flags: Any
    ) -> tuple[Vector | None, list[float]]:
        """Along the tree. There is no x if it cannot ride, or any agent raises a flag."""
        net, solver, task = self.net, self._linear.solver, Task(block, options)
        ridden = None
        if not any(flags):
            ridden = solver.along_tree.ride(net, task, await solver.study(net, task))
        own = map(_Greatest, [self.progress.overdue, *map(float, flags)])
        late, *highs = (record[0] for record in await net.reduce(*own, rider=ridden))
        self.late = late > 0
        if ridden is None or ridden.trouble:
            return None, highs
        self.progress.iterations += 1
        return ridden.x, highs

    async def solve(self, block: Block, options: SolverOptions) -> Verdict:
        """A whole linear solve within this job."""
        net, linear, solver = self.net, self._linear, self._linear.solver
        task = Task(block, options, estimate_condition=False)
        self._solving = task.progress
        task.progress.timed = self.progress.timed
        self.hurry()
        study = await solver.study(net, task)
        ridden = solver.along_tree.ride(net, task, study)
        (facts,) = await net.reduce(solver.facts(net, task, study), rider=ridden)
        verdict = await solver.solve(net, task, study, facts, ridden, lambda phase: None)
        # Separate groups may differ in what they ran, but not in the facts.
        linear.is_exact = along_tree.is_chosen(options, facts) and options.allows_relay(
            facts.exact_relay
        )
        self.progress.iterations += verdict.iterations
        return verdict
