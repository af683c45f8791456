"""A QP as a model, and what an agent keeps of it from call to call."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dcg_net.optimize.formulation.equilibration import equilibrate
from dcg_net.optimize.formulation.model import Model, Run
from dcg_net.optimize.formulation.problem import Coupling, Point, Problem
from dcg_net.optimize.formulation.standard_form import Scaling, StandardForm
from dcg_net.optimize.kkt.newton import Iterate
from dcg_net.optimize.kkt.partitioned import PartitionedKKT, compact
from dcg_net.optimize.kkt.system import System
from dcg_net.optimize.problems.part import Slopes, Values
from dcg_net.optimize.problems.qp import QP
from dcg_net.optimize.termination import optimality as verdict
from dcg_net.optimize.termination.optimality import Report, Terms, Units
from dcg_net.optimize.termination.units import Constants, Magnitudes, magnitudes
from dcg_net.values.arrays import Matrix, Vector


class Matrices:
    """In the user's units."""

    def __init__(self, qp: QP, ties: Coupling) -> None:
        self.form, self.B, self.J = (
            StandardForm(ties, qp._J.shape[0]),
            compact(qp._B),
            compact(qp._J),
        )
        self.abs_B, self.abs_J, self.whole = (
            abs(self.B),
            abs(self.J),
            self.form.matrix(qp._B, qp._J),
        )
        self.curvature = np.maximum(self.whole.diagonal(), 0)

    def constants(self, limits: tuple[Vector, Vector], c: Vector) -> Constants:
        return Constants.of(np.concatenate([c, np.zeros(self.form.size - c.size)]), *limits)

    def vectors(self, problem: Problem, c: Vector) -> Matrix:
        return np.array([np.pad(c, (0, self.form.size - c.size)), *self.form.limits(problem)])

    async def magnitudes(
        self, run: Run, problem: Problem, c: Vector, p: Vector, *flags: Any
    ) -> tuple[Magnitudes, list[float]]:
        constants = self.constants(self.form.limits(problem), c)
        return await magnitudes(run.comm, self.form, p, self.curvature, constants, *flags)


class Course(NamedTuple):
    """Where the interior point stands."""

    it: Iterate
    guessed: float = np.inf
    """The error at which the active set was last guessed."""


@dataclass
class Prepared:
    """The scaled matrices. They serve for other vectors too."""

    matrices: Matrices
    equilibration: Vector
    scaling: Scaling
    pieces: PartitionedKKT
    held_down: np.ndarray
    vectors: Matrix
    """The nodes that were scaled by their own cost or limits, and what those were."""
    is_equal: np.ndarray
    """The nodes whose limits were equal, a shared variable's by all its holders' bounds."""
    system: System | None = None
    """Of the latest active set."""

    def is_stale(self, problem: Problem, c: Vector) -> bool:
        """Which limits are equal decides whether the problem is convex.

        And a scale that a huge constant has set would widen the verdict once that is gone.
        """
        if (self.is_equal != np.equal(*self.matrices.form.limits(problem))).any():
            return True
        return bool(self.held_down.any()) and not np.array_equal(
            self.vectors, self.matrices.vectors(problem, c)[:, self.held_down]
        )


class ScaledQP(Model):
    def __init__(
        self, run: Run, problem: Problem, c: Vector, prepared: Prepared, sizes: Magnitudes
    ) -> None:
        super().__init__(run, problem, prepared.matrices.form, prepared.scaling)
        self.prepared, self.pieces, self._c, self.sizes = prepared, prepared.pieces, c, sizes
        self.course: Course | None = None
        """While the interior point is at work."""
        self.linear = np.zeros(self.form.size)
        self.linear[self.form.x] = c * self.scaling.nodes[self.form.x] * self.scaling.cost

    def kkt_residual(self, u: Vector) -> Vector:
        return self.pieces.whole @ u + self.linear  # type: ignore[no-any-return]

    async def judge(
        self, point: Point, *flags: Any, is_guess: bool = False
    ) -> tuple[Report, list[float]]:
        M, units = self.prepared.matrices, self.sizes.units
        report, highs = await judge(self.run, self.problem, M, self._c, units, point, *flags)
        self.run.record.consider(point, report, is_guess)
        return report, highs


async def judge(
    run: Run, problem: Problem, M: Matrices, c: Vector, units: Units, point: Point, *flags: Any
) -> tuple[Report, list[float]]:
    x, size = point.x, abs(point.x)
    Bx = M.B @ x
    curved, linear = float(x @ Bx) / 2, float(x @ c)
    terms = Terms(size, M.abs_J @ size, M.abs_B @ size, M.abs_J, abs(curved) + abs(linear), c)
    at = Values(curved + linear, M.J @ x), Slopes(Bx + c, M.J), terms
    return await verdict.judge(run.comm, problem, point, at, units, run.tolerance, *flags)


async def prepare(run: Run, problem: Problem, matrices: Matrices, c: Vector) -> ScaledQP:
    comm, form, (lower, upper) = run.comm, matrices.form, matrices.form.limits(problem)
    constants = matrices.constants((lower, upper), c)
    p, held_down = await equilibrate(
        comm, form, matrices.whole, constants, upper - lower, run.options
    )
    sizes, _ = await matrices.magnitudes(run, problem, c, p)
    nodes = p * np.where(form.is_row, sizes.dual, sizes.primal)
    scaling = Scaling(nodes, 1 / (sizes.primal * sizes.dual))
    step = partial(PartitionedKKT, scaling.matrix(matrices.whole), form.links.entries)
    pieces, vectors = await comm.local(step, matrices.whole.nnz), matrices.vectors(problem, c)
    prepared = Prepared(
        matrices, p, scaling, pieces, held_down, vectors[:, held_down], lower == upper
    )
    return ScaledQP(run, problem, c, prepared, sizes)
