"""A problem in the method's form and units, and the way back to the user's."""

import numpy as np

from dcg_net.optimize.formulation.problem import Point, Problem
from dcg_net.optimize.formulation.standard_form import Scaling, StandardForm
from dcg_net.optimize.run import Run
from dcg_net.values.arrays import Matrix, Vector


class Model:
    """A vector `u` has the variables and then the rows' multipliers.

    Its KKT residual has the gradient of the Lagrangian without the bounds, then the rows' values.
    At a linked node that is this agent's term of a sum.
    """

    def __init__(
        self, run: Run, problem: Problem, form: StandardForm, scaling: Scaling, limits: Matrix
    ) -> None:
        """`limits` has the nodes' lower and upper ones, in the user's units."""
        self.run, self.problem, self.form, self.scaling = run, problem, form, scaling
        self.layout, self.to_method = form.layout, scaling.values(form.is_row)
        self.lower, self.upper = limits * self.to_method

    def nodes(self, point: Point) -> tuple[Vector, Vector]:
        """Return `u` with no slacks or partial sums, and the multipliers of all limits."""
        return self._scaled(*self.form.nodes(point))

    async def complete_nodes(self, point: Point) -> tuple[Vector, Vector]:
        u, w = self.form.nodes(point)
        await self.form.complete(self.run.comm, self.problem, u)
        return self._scaled(u, w)

    def _scaled(self, u: Vector, w: Vector) -> tuple[Vector, Vector]:
        u = u / self.scaling.nodes
        return u, np.where(self.form.is_row, u, w * self.scaling.residuals)

    def x_of(self, u: Vector) -> Vector:
        return self.problem.within_bounds(u[self.form.x] * self.scaling.nodes[self.form.x])

    async def point(self, u: Vector, w: Vector) -> Point:
        """`w` has the multipliers of the variables' bounds."""
        form, coupling, y = self.form, self.problem.coupling, u * self.scaling.nodes
        lam, z = y[form.couplings], (w / self.scaling.residuals)[form.x]
        if coupling.numbering.has_sums:  # each holder has a multiplier for its own piece of a row
            lam *= coupling.numbering.heads
            await self.run.comm.add_up(coupling.rows, lam)
        lam[coupling.at_most & (lam < 0)] = 0
        return Point(self.x_of(u), y[form.own_rows], lam, z)
