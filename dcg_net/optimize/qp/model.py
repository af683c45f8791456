"""A QP in the method's units, and what an agent keeps of it from call to call."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dcg_net.optimize.formulation.equilibration import equilibrate
from dcg_net.optimize.formulation.model import Model
from dcg_net.optimize.formulation.problem import Point, Problem, compact
from dcg_net.optimize.formulation.standard_form import Scaling, StandardForm
from dcg_net.optimize.kkt.assembly import Assembly
from dcg_net.optimize.kkt.pattern import KKTMatrix
from dcg_net.optimize.kkt.system import KKTSystem, Regularization, RegularizationMode
from dcg_net.optimize.parameters import Equilibration, Factorization, Optimality
from dcg_net.optimize.problems.part import Derivatives, Values
from dcg_net.optimize.problems.qp import QPData
from dcg_net.optimize.run import Run
from dcg_net.optimize.termination.accuracy import StepNorms
from dcg_net.optimize.termination.optimality import Report, Residuals, Terms, Units, residuals_at
from dcg_net.optimize.termination.units import Constants, Exponents, Magnitudes, magnitudes, sample
from dcg_net.values.arrays import Matrix, Vector


class Matrices:
    """In the user's units. Until they are `analyzed`, they serve only to measure a point."""

    whole: KKTMatrix
    is_convex: bool

    def __init__(self, qp: QPData, form: StandardForm) -> None:
        self.key, self.form, self.B, self.J = qp.matrices, form, compact(qp.B), compact(qp.J)
        self.abs_B, self.abs_J = abs(self.B), abs(self.J)
        self.curvature = np.zeros(form.size)
        self.curvature[form.x], self.curvature[form.soft] = np.maximum(qp.B.diagonal(), 0), 1
        self.constant_rows = np.flatnonzero(self.abs_J @ np.ones(qp.n) == 0)

    @classmethod
    def analyzed(
        cls, qp: QPData, assembly: Assembly, check: Callable[[Matrix], bool] | None = None
    ) -> "Matrices":
        """For large ones, this is a long task. Without a `check`, B is taken to be convex."""
        matrices = cls(qp, assembly.form)
        matrices.whole = assembly.matrix(qp.B, qp.J)
        matrices.is_convex = check is None or check(qp.B)
        return matrices


class UnscaledQP:
    """The matrices with one call's vectors, still in the user's units."""

    def __init__(self, run: Run, problem: Problem, matrices: Matrices, qp: QPData) -> None:
        self.run, self.problem, self.matrices, self.c = run, problem, matrices, qp.c
        self._constant = qp.constant
        form = self.form = matrices.form
        self.vectors = np.array([np.zeros(form.size), *form.limits(problem)])
        """For each node its cost, its lower limit and its upper one."""
        self.vectors[0, form.x] = qp.c
        if (rows := matrices.constant_rows).size:  # those that hold, but for rounding, are left out
            holds = problem.misses(np.zeros(problem.lower.size))[rows] <= Optimality.NOISE
            self.vectors[1:, form.own_rows.start + rows[holds]] = [[-np.inf], [np.inf]]
        self.is_linearization = qp.linearized_at is not None
        if qp.linearized_at is None:
            self.constants = Constants.of(*self.vectors)
        else:  # as in an NLP, variables are taken to be of at least unit size
            self.constants = Constants(*np.zeros((3, form.size)))
            self.constants.cost[:] = abs(self.vectors[0]) * (matrices.curvature == 0)
            self.constants.forcing[form.x] = np.maximum(abs(qp.linearized_at), 1)

    def sample(self, equilibration: Vector) -> Exponents:
        return sample(self.form, equilibration, self.matrices.curvature, self.constants)

    def magnitudes(self, equilibration: Vector, swarm: Exponents) -> Magnitudes:
        return magnitudes(self.form, equilibration, self.matrices.curvature, swarm)

    async def residuals(self, point: Point, units: Units) -> tuple[Point, Residuals]:
        M, c, x, size = self.matrices, self.c, point.x, abs(point.x)
        Bx = M.B @ x
        curved, linear = float(x @ Bx) / 2, float(x @ c)
        terms = Terms(size, M.abs_J @ size, M.abs_B @ size, M.abs_J, abs(curved) + abs(linear), c)
        at = Values(curved + linear + self._constant, M.J @ x), Derivatives(Bx + c, M.J), terms
        return await residuals_at(self.run.comm, self.problem, point, at, units, self.run.tolerance)


class CachedFactor(NamedTuple):
    system: KKTSystem
    level: int
    mode: RegularizationMode


@dataclass
class ScaledMatrices:
    """The scaled matrices, which serve for other vectors too."""

    attempt: int
    """In which all agents found the scaling."""
    matrices: Matrices
    equilibration: Vector
    scaling: Scaling
    scaled: KKTMatrix
    row_sizes: Vector
    """Of the matrix for which the scaling was found."""
    scaled_by_vectors: np.ndarray
    vectors: Matrix
    """The nodes that were scaled by their own cost or limits, and what those were."""
    is_equal: np.ndarray
    """The nodes whose limits were equal, a shared variable's by all its holders' bounds."""
    units: tuple[float, float]
    """The primal and the dual one that are in the scaling."""
    factored: CachedFactor | None = None
    """For the latest active set."""

    def with_matrices(self, qp: UnscaledQP) -> "ScaledMatrices | None":
        """Return the same scaling for other convex matrices, if it suits them."""
        matrices, drift = qp.matrices, Equilibration.DRIFT[qp.is_linearization]
        scaled = matrices.whole.scaled(*self.scaling[::-1])
        now, then = scaled.row_maxima, self.row_sizes
        if ((now > drift * then) | (then > drift * now)).any():
            return None
        return replace(self, matrices=matrices, scaled=scaled, factored=None)

    def is_stale(self, qp: UnscaledQP) -> bool:
        """Which limits are equal decides whether the problem is convex.

        And a scale that a huge constant has set would widen the tolerance once that is gone.
        """
        if (self.is_equal != (qp.vectors[1] == qp.vectors[2])).any():
            return True
        if qp.is_linearization:
            return False
        return bool(
            self.vectors.size and (self.vectors != qp.vectors[:, self.scaled_by_vectors]).any()
        )


class ScaledQP(Model):
    sizes: Magnitudes
    """Of this call's vectors. They are set once the swarm has reduced its sample."""

    def __init__(self, qp: UnscaledQP, prepared: ScaledMatrices) -> None:
        super().__init__(qp.run, qp.problem, qp.form, prepared.scaling, qp.vectors[1:])
        self.qp, self.prepared, self.matrix = qp, prepared, prepared.scaled
        self.linear = qp.vectors[0] * self.scaling.residuals

    @property
    def keeps_its_units(self) -> bool:
        """Whether this call's vectors are about as large as those for which it was scaled."""
        now, drift = (self.sizes.primal, self.sizes.dual), Equilibration.DRIFT[0]
        return all(
            a / drift <= b <= a * drift for a, b in zip(self.prepared.units, now, strict=True)
        )

    def is_far(self, size: float) -> bool:
        """Whether an x of that size, in the method's units, dwarfs this call's constants."""
        return size * self.prepared.units[0] > Optimality.CAP * self.sizes.primal

    def kkt_residual(self, u: Vector) -> Vector:
        return self.matrix @ u + self.linear  # type: ignore[no-any-return]

    async def residuals(self, point: Point) -> tuple[Point, Residuals]:
        return await self.qp.residuals(point, self.sizes.units)

    async def judge(self, point: Point, is_guess: bool = False) -> tuple[Point, Report]:
        """Measure a point in a sweep of its own, and record it."""
        point, own = await self.residuals(point)
        report = (await self.run.comm.reduce(own))[0].report()
        self.run.record.consider(point, report, is_guess)
        return point, report

    def step_norms(
        self, u: Vector, step: Vector, rounding_step: Vector | None = None, damped: bool = False
    ) -> StepNorms:
        x, units = self.form.x, self.scaling.nodes[self.form.x]
        size = np.maximum(abs(u[x]), Optimality.OWN_FLOOR * self.sizes.units.own[0, x] / units)
        rounding = None if rounding_step is None else rounding_step[x]
        return StepNorms.of(size, step[x], rounding, units, damped)

    async def factor_for(
        self, pinned: np.ndarray, level: int, mode: RegularizationMode
    ) -> KKTSystem:
        """With no diagonal. An agent whose own active set is unchanged keeps its factors."""
        kept, layout, shared = self.prepared.factored, self.layout, self.run.shared
        if (
            self.matrix.pattern.work <= Factorization.LONG_TASK
        ):  # its fill costs less than a refinement
            mode = max(mode, RegularizationMode.PIVOTED)
        fits = kept and kept[1:] == (level, mode) and kept.system.plan == shared.plan
        if not (kept and fits and (kept.system.pinned == pinned).all()):
            usual = Regularization.usual(layout, self.matrix, mode, level)
            system = await self.run.factor(
                layout, self.matrix, np.zeros(layout.size), pinned, usual
            )
            kept = self.prepared.factored = CachedFactor(system, level, mode)
        return kept.system


async def prepare(qp: UnscaledQP) -> ScaledQP:
    """Find the scaling, in three sweeps."""
    run, form, whole, (_, lower, upper) = qp.run, qp.form, qp.matrices.whole, qp.vectors
    p, scaled_by_vectors = await equilibrate(run, form.layout, whole, qp.constants, upper - lower)
    sizes = qp.magnitudes(p, (await run.comm.reduce(qp.sample(p)))[0])
    scaling = Scaling(
        p * np.where(form.is_row, sizes.dual, sizes.primal),
        p / np.where(form.is_row, sizes.primal, sizes.dual),
    )
    scaled = whole.scaled(scaling.residuals, scaling.nodes)
    basis = scaled.row_maxima, scaled_by_vectors, qp.vectors[:, scaled_by_vectors], lower == upper
    model = ScaledQP(
        qp,
        ScaledMatrices(
            run.record.attempt, qp.matrices, p, scaling, scaled, *basis, (sizes.primal, sizes.dual)
        ),
    )
    model.sizes = sizes
    return model
