"""The QP of a part file or of a client as a job's work. Its answer is saved before the job ends."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcg_net.agent.jobs.optimize import Settings, SolveQP
from dcg_net.agent.jobs.work import SkippedStages
from dcg_net.agent.part_results import PartResult
from dcg_net.net.channel import Channel
from dcg_net.optimize.problems.part import data_of
from dcg_net.optimize.problems.qp import QP
from dcg_net.optimize.problems.solution import Solution
from dcg_net.optimize.termination.optimality import Tolerance
from dcg_net.optimize.warm_start import WarmStart, given_start
from dcg_net.solvers.options import SolverOptions
from dcg_net.values.arrays import ROUNDING


@dataclass(frozen=True)
class PartTask:
    qp: QP
    options: SolverOptions
    max_steps: int
    start: Any = None
    base: int = 0
    """Where positions count from in the part's file."""

    def __post_init__(self) -> None:
        """Refuse a start that does not fit now, while that troubles no other agent."""
        data = data_of(self.qp)
        given_start(self.start, np.zeros(data.n), (data.e.size, data.lower.size), data.b.size)


class SolvePart(SolveQP):
    def __init__(
        self,
        task: PartTask,
        kept: WarmStart,
        timed: bool,
        keep: Callable[[PartResult], Awaitable[None]],
    ) -> None:
        """`keep` gets the result before the others are told that this agent holds it."""
        tolerance = Tolerance(max(task.options.rtol, ROUNDING), task.options.atol)
        settings = Settings(task.options, tolerance, task.max_steps)
        super().__init__(data_of(task.qp), task.start, settings, kept, timed)
        self._task, self._keep = task, keep

    async def perform(
        self, net: Channel, swarm: Any, skipped: SkippedStages, solve_id: str
    ) -> Solution:
        solution, task = await super().perform(net, swarm, skipped, solve_id), self._task
        who, ids = (net.overlap.name, list(net.names)), (solve_id, self.digest.hex())
        await self._keep(PartResult(solution, task.qp.variables, *who, *ids, base=task.base))
        return solution


def part_digest(task: PartTask) -> bytes:
    """Return the `block_id` of the task's result. It does not depend on the start."""

    async def discard(_: PartResult) -> None:
        pass

    return SolvePart(task, WarmStart(), False, discard).digest
