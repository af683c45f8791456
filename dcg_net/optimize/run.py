"""One attempt at an optimization: what every method needs beside its problem."""

import logging
from dataclasses import dataclass

import numpy as np

from dcg_net.optimize.communicator import Communicator, Terminated
from dcg_net.optimize.formulation.layout import Layout
from dcg_net.optimize.kkt.pattern import KKTMatrix
from dcg_net.optimize.kkt.shared import SharedSolver
from dcg_net.optimize.kkt.system import KKTSystem, Regularization
from dcg_net.optimize.parameters import Optimality
from dcg_net.optimize.record import Record
from dcg_net.optimize.termination.optimality import Report, Tolerance
from dcg_net.values.arrays import Vector

_log = logging.getLogger("dcg_net")


@dataclass(frozen=True)
class Run:
    comm: Communicator
    shared: SharedSolver
    record: Record
    tolerance: Tolerance
    max_steps: int

    def count_step(self) -> None:
        self.comm.check_time()
        if self.is_last_step:
            raise Terminated("max_iterations", "The step limit was reached: raise max_steps.")
        self.record.steps += 1

    def is_met(self, report: Report) -> bool:
        return report.error <= self.tolerance.rtol

    def is_near(self, report: Report) -> bool:
        return report.error <= max(self.tolerance.rtol, Optimality.ROUGH)

    @property
    def is_last_step(self) -> bool:
        return self.record.steps >= self.max_steps

    async def factor(
        self,
        layout: Layout,
        matrix: KKTMatrix,
        diagonal: Vector,
        pinned: np.ndarray,
        regularization: Regularization,
    ) -> KKTSystem:
        def task() -> KKTSystem:
            return KKTSystem(self.shared, layout, matrix, diagonal, pinned, regularization)

        return await self.comm.local(task, matrix.pattern.work)

    def debug(self, text: str, *values: object) -> None:
        if _log.isEnabledFor(logging.DEBUG):
            agent = {"agent": self.comm.net.overlap.name}
            _log.debug(f"Newton step %d: {text}", self.record.steps, *values, extra=agent)
