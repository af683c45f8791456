"""One agent's part of a submitted QP, with its start and its options."""

import asyncio
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dcg_net.agent.jobs.job import Call
from dcg_net.agent.jobs.optimize import Settings, SolveQP
from dcg_net.agent.serving.host import Host
from dcg_net.optimize.problems.part import data_of, digest
from dcg_net.optimize.problems.qp import QP
from dcg_net.optimize.problems.solution import Solution
from dcg_net.optimize.termination.optimality import Tolerance
from dcg_net.optimize.warm_start import WarmStart, given_start
from dcg_net.solvers.options import SolverOptions
from dcg_net.values.arrays import ROUNDING, as_whole

MAX_STEPS = 200
"""The default limit on Newton steps, as in `solve_qp`."""


@dataclass
class QPTask:
    qp: QP
    options: SolverOptions
    start: Any = None
    max_steps: int = MAX_STEPS

    def __post_init__(self) -> None:
        """A start that does not fit is refused here, and leaves the other agents' parts waiting."""
        self.max_steps, data = as_whole(self.max_steps, "max_steps", 0, 2**31), data_of(self.qp)
        given_start(self.start, np.zeros(data.n), (data.e.size, data.lower.size), data.b.size)

    @cached_property
    def digest(self) -> bytes:
        """Equal for two tasks that pose the same problem, whatever their starts."""
        data = data_of(self.qp)
        vectors = data.c, data.e, data.b, data.lb, data.ub, data.lower, data.upper
        return digest(data.matrices.to_bytes(8), self.max_steps.to_bytes(8), *vectors).to_bytes(8)

    def begin(self, node: Host, call: Call, waited: float) -> asyncio.Future[Solution]:
        """Start it as the node's next job, with the factors that earlier QPs have left."""
        tolerance = Tolerance(max(self.options.rtol, ROUNDING), self.options.atol)
        settings = Settings(self.options, tolerance, self.max_steps)
        kept = node.memories.get(WarmStart) or node.memories.setdefault(WarmStart, WarmStart())
        work = SolveQP(data_of(self.qp), self.start, settings, kept, call.deadline is not None)
        return node.jobs.begin(call, work, None, waited)
