"""A problem in the method's form and units, and the way back to the verdict on the user's."""

from dataclasses import dataclass

import numpy as np

from dcg_net.optimize.communicator import Communicator, Ended
from dcg_net.optimize.formulation.problem import Point, Problem
from dcg_net.optimize.formulation.standard_form import Scaling, StandardForm
from dcg_net.optimize.record import Record
from dcg_net.optimize.termination.optimality import Report, Tolerance
from dcg_net.solvers.options import SolverOptions
from dcg_net.values.arrays import Vector


@dataclass(frozen=True)
class Run:
    """One attempt at an optimization."""

    comm: Communicator
    record: Record
    options: SolverOptions
    tolerance: Tolerance
    max_steps: int

    def count_step(self) -> None:
        self.comm.check_time()
        if self.record.steps >= self.max_steps:
            raise Ended("max_iterations", "The step limit was reached: raise max_steps.")
        self.record.steps += 1

    def is_met(self, report: Report) -> bool:
        return report.error <= self.tolerance.rtol


class Model:
    """A vector `u` has the variables and then the rows' multipliers.

    Its KKT residual has the gradient of the Lagrangian without the bounds, then the rows' values.
    At a linked node that is this agent's term of a sum.
    """

    def __init__(self, run: Run, problem: Problem, form: StandardForm, scaling: Scaling) -> None:
        self.run, self.problem, self.form, self.scaling = run, problem, form, scaling
        self.to_method = scaling.values(form)
        self.lower, self.upper = (side * self.to_method for side in form.limits(problem))
        self.is_equal = self.lower == self.upper

    def values(self, u: Vector, kkt_residual: Vector) -> Vector:
        """What the limits apply to."""
        return np.where(self.form.is_row, kkt_residual, u)

    async def nodes(self, point: Point) -> tuple[Vector, Vector]:
        """`u`, and the multipliers of all limits."""
        u, w = await self.form.nodes(self.run.comm, self.problem, point)
        u /= self.scaling.nodes
        return u, np.where(self.form.is_row, u, w * self.scaling.nodes * self.scaling.cost)

    def x_of(self, u: Vector) -> Vector:
        return self.problem.within_bounds((u * self.scaling.nodes)[self.form.x])

    async def point(self, u: Vector, w: Vector) -> Point:
        form, ties, nodes = self.form, self.problem.ties, self.scaling.nodes
        lam, z = (u * nodes)[form.couplings], (w / (nodes * self.scaling.cost))[form.x]
        if ties.numbering.has_sums:  # each holder has a multiplier for its own piece of a row
            lam *= ties.numbering.heads
            await self.run.comm.add_up(ties.rows, lam)
        lam[ties.at_most & (lam < 0)] = 0
        return Point(self.x_of(u), (u * nodes)[form.own_rows], lam, z)
