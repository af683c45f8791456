"""An NLP as a model: its callbacks in the method's units."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dcg_net.optimize.communicator import Communicator
from dcg_net.optimize.formulation.model import Model, Run
from dcg_net.optimize.formulation.problem import Problem
from dcg_net.optimize.formulation.standard_form import Scaling, StandardForm, power_of_two
from dcg_net.optimize.kkt.partitioned import PartitionedKKT
from dcg_net.optimize.nlp.callbacks import Callbacks
from dcg_net.optimize.nlp.evaluation import SHORT, Evaluation, excuse_noise, survey
from dcg_net.optimize.problems.part import Values
from dcg_net.values.arrays import Matrix, Vector, largest

STEEPEST = 100.0
"""The cost and each row are scaled to a gradient between 1 and this."""

_SMALL = 1e-2
"""Variables get a unit of their own if all are less."""


class Sizes(NamedTuple):
    """What the scaling rests on wherever x is. All holders of a variable or a row agree on it."""

    x: float
    couplings: Vector
    """The steepness of each coupling row, for x in that unit."""

    @classmethod
    async def agree(cls, comm: Communicator, problem: Problem, unit: float, at: Vector) -> "Sizes":
        ties, table = problem.ties, np.zeros((1, comm.net.overlap.length))
        table[0, ties.rows.slots] = _steepness(ties.A_rows, problem)
        most, _ = await comm.extremes(table)
        (size,) = await comm.max(max(unit, largest(at)))
        x = float(power_of_two(size)) if size < _SMALL else 1.0
        return cls(x, x * most[0, ties.rows.slots])


def distance_to_go(problem: Problem, at: Evaluation) -> float:
    """Roughly, until this agent's rows hold and its cost levels out."""
    ties, misses, slope = problem.ties, problem.misses(at.values.rows), abs(at.slopes.gradient)
    asked = np.where(ties.at_most, -problem.b, abs(problem.b))
    curvature = largest(at.steepness - slope) / (largest(at.terms.x) or 1)
    rates = [*_steepness(at.slopes.jacobian, problem), *_steepness(ties.A_rows, problem), curvature]
    needs = np.maximum([*misses, *asked, largest(slope)], 0)
    return largest(needs / np.maximum(rates, needs + 1e-300))


def scaling_for(
    form: StandardForm, problem: Problem, sizes: Sizes, at: Evaluation, slope: float
) -> Scaling:
    """A row whose gradient happens to vanish at the start is known by its value."""
    rows, cost = at.values.rows, float(_to_range(np.array(sizes.x * slope)))
    nearest = np.minimum(abs(rows - problem.lower), abs(rows - problem.upper))
    own = np.maximum(sizes.x * _steepness(at.slopes.jacobian, problem), np.minimum(nearest, 1))
    couplings = _to_range(sizes.couplings)
    variables = np.append(np.full(form.x.stop, sizes.x), form.for_added(1 / couplings))
    return Scaling(np.concatenate([variables, _to_range(own) / cost, couplings / cost]), cost)


def _steepness(J: Matrix, problem: Problem) -> Vector:
    """Of each row, along the variables that are not fixed."""
    J = sparse.csr_array(J) @ sparse.diags_array(1.0 * (problem.lb < problem.ub))
    return abs(J).max(axis=1).toarray().ravel() if J.shape[0] else np.zeros(0)


def _to_range(sizes: Vector) -> Vector:
    sizes = np.where(sizes > 0, sizes, 1)
    return power_of_two(np.clip(sizes, 1, STEEPEST) / sizes)


class ScaledNLP(Model):
    def __init__(
        self,
        run: Run,
        problem: Problem,
        form: StandardForm,
        sizes: Sizes,
        callbacks: Callbacks,
        at: Evaluation,
        slope: float,
    ) -> None:
        super().__init__(run, problem, form, scaling_for(form, problem, sizes, at, slope))
        self._callbacks, self._sizes = callbacks, sizes

    def is_badly_scaled(self, x: Vector, at: Evaluation, slope: float) -> bool:
        """Whether the cost was far steeper or flatter where it was scaled, or a row steeper.

        Or x has outgrown a unit that a small start had set.
        """
        if min(largest(x), 1) > 100 * self._sizes.x:
            return True
        now = scaling_for(self.form, self.problem, self._sizes, at, slope)
        rows = (np.minimum(now.values(self.form), 1) / self.to_method)[self.form.own_rows]
        return bool(
            rows.max(initial=1) > 1e4 or (slope and not 1e-4 < now.cost / self.scaling.cost < 1e4)
        )

    async def evaluate(self, u: Vector) -> Values:
        return await self.run.comm.net.offload(
            partial(self._callbacks.values, self.x_of(u)), "operator"
        )

    async def survey(self, u: Vector, values: Values) -> Evaluation:
        step = partial(
            survey, self._callbacks, self.problem, self.x_of(u), self.run.tolerance.rtol, values
        )
        return await self.run.comm.net.offload(step, "operator")

    def length(self, step: Vector, at: Evaluation) -> float:
        """The most that it moves a variable, relative to its size."""
        move = (step * self.scaling.nodes)[self.form.x]
        return largest(move / (at.terms.x + self._callbacks.unit))

    def is_short(self, length: float) -> bool:
        return length <= SHORT * self.run.tolerance.rtol

    async def excuse_noise(self, u: Vector, at: Evaluation) -> Evaluation:
        run = self.run
        step = partial(
            excuse_noise,
            self._callbacks,
            self.problem,
            self.x_of(u),
            run.tolerance.rtol,
            at,
            run.record.steps,
        )
        return await run.comm.net.offload(step, "operator")

    def rows(self, u: Vector, values: Values) -> Vector:
        """The rows' part of the kkt_residual."""
        form, y = self.form, u * self.scaling.nodes
        rows = np.zeros(form.variables), values.rows, form.coupling @ y[: form.variables]
        return np.concatenate(rows) * self.to_method

    def kkt_residual(self, u: Vector, at: Evaluation, with_cost: bool = True) -> Vector:
        form, y, kkt_residual = self.form, u * self.scaling.nodes, self.rows(u, at.values)
        gradient = y[form.couplings] @ form.coupling
        gradient[form.x] += y[form.own_rows] @ at.slopes.jacobian + with_cost * at.slopes.gradient
        kkt_residual[: form.variables] = (
            gradient * self.scaling.nodes[: form.variables] * self.scaling.cost
        )
        return kkt_residual

    async def pieces(self, u: Vector, at: Evaluation, with_cost: bool = True) -> PartitionedKKT:
        """Without the cost there is no Hessian."""
        form, problem, comm, x = self.form, self.problem, self.run.comm, self.x_of(u)
        H: Matrix = sparse.csr_array((x.size, x.size))
        if with_cost:
            kappa = (u * self.scaling.nodes)[form.own_rows]
            H = await comm.net.offload(
                partial(self._callbacks.hessian, x, kappa, problem.lb, problem.ub), "operator"
            )

        def cut() -> PartitionedKKT:
            return PartitionedKKT(
                self.scaling.matrix(form.matrix(H, at.slopes.jacobian)), form.links.entries
            )

        return await comm.local(cut, H.size + at.slopes.jacobian.size)
