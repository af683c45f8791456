"""An NLP in the method's units."""

from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from dcg_net.optimize.formulation.layout import Layout
from dcg_net.optimize.formulation.model import Model
from dcg_net.optimize.formulation.problem import Problem
from dcg_net.optimize.kkt.assembly import Assembly
from dcg_net.optimize.kkt.pattern import KKTMatrix
from dcg_net.optimize.nlp.evaluator import Evaluation, Evaluator
from dcg_net.optimize.nlp.scaling import ScaleFactors
from dcg_net.optimize.nlp.sensitivity import typical_x
from dcg_net.optimize.parameters import Barrier, NLPScaling, Restoration
from dcg_net.optimize.problems.functions import Box
from dcg_net.optimize.problems.part import Values
from dcg_net.optimize.run import Run
from dcg_net.values.arrays import Vector, largest


class Linearization(NamedTuple):
    """This agent's terms, over all nodes."""

    values: Values
    gradient: Vector
    """Of the cost."""
    matrix: KKTMatrix
    evaluation: Evaluation

    def lagrangian_gradient(self, u: Vector, is_row: np.ndarray) -> Vector:
        return self.gradient + self.matrix @ (u * is_row)  # type: ignore[no-any-return]


class BarrierProblem(Protocol):
    """What the barrier method asks of a problem."""

    run: Run
    layout: Layout
    lower: Vector
    upper: Vector

    async def values(self, u: Vector) -> Values | None:
        """Return None outside the functions' domain. The rows are zero at the variables."""

    async def linearize(self, u: Vector) -> Linearization:
        """Raise `Undefined` outside the functions' domain."""

    def step_norm(self, u: Vector, step: Vector) -> float:
        """Return the most that a step moves one of the user's variables, relative to its size."""

    def may_be_badly_scaled(self, u: Vector, at: Linearization) -> bool:
        """A quick sign, for all but the cost."""


class ScaledNLP(Model):
    def __init__(
        self,
        run: Run,
        problem: Problem,
        functions: Evaluator,
        assembly: Assembly,
        scales: ScaleFactors,
    ) -> None:
        form = assembly.form
        super().__init__(run, problem, form, scales.scaling, np.array(form.limits(problem)))
        self.functions, self.scales, self._assembly = functions, scales, assembly
        self._box = Box(problem.lb, problem.ub, functions.unit)
        relaxation = Barrier.BOUND_RELAX_FACTOR * (form.is_row & (self.lower < self.upper))
        self.lower, self.upper = self.lower - relaxation, self.upper + relaxation

    async def values(self, u: Vector) -> Values | None:
        task = partial(self.functions.values, self.x_of(u))
        values = await self.functions.run(self.run.comm, task)
        return values and self.scaled(u, values)

    async def linearize(self, u: Vector, with_cost: bool = True) -> Linearization:
        """Unless it is `with_cost`, the Hessian is the rows' alone."""
        form, (nodes, residuals), comm = self.form, self.scaling, self.run.comm
        weight = 1.0 if with_cost else Restoration.MULTIPLIER_SCALE
        kappa = weight * u[form.own_rows] * nodes[form.own_rows]
        at = await self.functions.run(
            comm, partial(self.functions.evaluate, self.x_of(u), kappa, self._box)
        )
        H, J = at.hessian if with_cost else at.hessian / weight, at.slopes.jacobian
        new_entries = 0 if self._assembly.fits(H, J) else H.nnz + J.nnz
        matrix = await comm.local(partial(self._assembly.matrix, H, J), new_entries)
        gradient = np.zeros(form.size)
        gradient[form.x] = at.slopes.gradient * residuals[form.x]
        return Linearization(
            self.scaled(u, at.values), gradient, matrix.scaled(residuals, nodes), at
        )

    def scaled(self, u: Vector, values: Values) -> Values:
        form, rows = self.form, np.zeros(self.form.size)
        rows[form.own_rows] = values.rows
        if form.coupling.at_most.size:
            rows[form.couplings] = form.coupling_matrix @ (u * self.scaling.nodes)[: form.variables]
        return Values(values.cost * self.scales.cost, rows * self.scaling.residuals)

    def step_norm(self, u: Vector, step: Vector) -> float:
        x, unit, rtol = self.form.x, self.functions.unit, self.run.tolerance.rtol
        units = self.scaling.nodes[x]
        return largest(step[x] * units / (typical_x(self.problem, u[x] * units, unit, rtol) + unit))

    def may_be_badly_scaled(self, u: Vector, at: Linearization) -> bool:
        rows, drift = self.form.own_rows, NLPScaling.RESCALE_RATIO
        is_low = self.scaling.residuals[rows] * drift < 1
        is_flat = (
            is_low.any() and (at.matrix.row_maxima[rows][is_low] * drift < NLPScaling.G_MAX).any()
        )
        return bool(is_flat or (self.scales.sizes.x < 1 and self.scales.has_outgrown(self.x_of(u))))
