"""The barrier method's iterates and steps, after Wächter and Biegler (2006), at two sweeps a step.

    1. `visit` a point: its violation, cost and errors go up the tree with its Newton system. The
       right-hand side is two columns, r₀ + μ·r₁, so μ can be chosen afterwards.
    2. `direction`: the step lengths and the slope of the cost, with the residual of the solve.

A first trial point is nearly always accepted, so it is visited before that is known.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcg_net.optimize.kkt.newton import Iterate, Newton, Sides, rate_to_boundary, step_length
from dcg_net.optimize.kkt.pattern import KKTMatrix
from dcg_net.optimize.kkt.refinement import refine
from dcg_net.optimize.kkt.system import Accuracy, KKTSystem, Regularization, Solve
from dcg_net.optimize.nlp.filter import Filter, Merit
from dcg_net.optimize.nlp.model import Linearization, Smooth
from dcg_net.optimize.parameters import Barrier, InertiaCorrection, LineSearch, NLPScaling
from dcg_net.optimize.problems.functions import Undefined
from dcg_net.optimize.problems.part import Values
from dcg_net.solvers.reduction import Max, Min, Sum
from dcg_net.values.arrays import ROUNDING, Vector, largest


class Height(NamedTuple):
    """What the line search compares. NaN outside the functions' domain."""

    theta: Sum[float]
    cost: Sum[float]
    barrier: Sum[float]

    def merit(self, mu: float) -> Merit:
        return Merit(self.theta, self.cost + mu * self.barrier)


class Errors(NamedTuple):
    primal: Max[float]
    dual: Max[float]
    least: Min[float]
    most: Max[float]
    """Of the products s·z."""
    multipliers: Sum[float]
    number: Sum[float]
    """The magnitudes of the multipliers, and how many there are."""
    slope: Max[float]
    """The cost's steepest."""
    extent: Max[float]
    """How far a variable has gone with no bound ahead."""
    is_sparse: Max[bool]
    is_suspect: Max[bool]
    """Whether the problem may need other scales here."""

    @property
    def scale(self) -> float:
        """s_d in (5)."""
        return max(1, self.multipliers / max(self.number, 1) / Barrier.LARGE_MULTIPLIERS)

    def of_products(self, mu: float) -> float:
        return max(self.most - mu, mu - self.least, 0) / self.scale

    def total(self, mu: float) -> float:
        """E_μ in (5)."""
        return max(self.primal, self.dual / self.scale, self.of_products(mu))


class Trial(NamedTuple):
    it: Iterate
    infeasibility: Vector
    height: Height


class Visit(NamedTuple):
    trial: Trial
    at: Linearization
    errors: Errors
    newton: Newton
    gradient: Vector
    """Of the Lagrangian, without the bounds."""
    solve: Solve


class Reach(NamedTuple):
    primal_rate: Max[float]
    dual_rate: Max[float]
    slope: Sum[float]
    """Of the barrier function."""
    terms: Sum[float]
    """The magnitudes that are added up in the cost and the rows."""
    length: Max[float]


class Direction(NamedTuple):
    step: Iterate
    reach: Reach
    primal: float
    dual: float
    """The longest steps, (15)."""
    system: KKTSystem


@dataclass
class Course:
    """Where the method stands. A call that was stopped goes on from here."""

    it: Iterate
    mu: float
    filter: Filter | None = None
    length: float = 0.0
    """The share of its direction that the last step went."""
    shift: float = 0.0
    """The last δ_w that was not zero."""
    degenerate: int = 0
    """How many steps in a row have needed δ_c."""
    accuracy: Accuracy = Accuracy.STATIC
    """The last that served. A sparse matrix's is always static, which alone tells the inertia."""


class BarrierMethod:
    here: Visit

    def __init__(self, model: Smooth, sides: Sides, course: Course, least_shift: float) -> None:
        self.model, self.sides, self.course, self.least_shift = model, sides, course, least_shift
        self.run, self._comm = model.run, model.run.comm
        self.is_shifted = False
        """Whether the latest direction needed δ_w."""

    async def begin(self) -> None:
        self.move_to(await self.visit(self.course.it, await self.model.linearize(self.course.it.u)))
        self.course.filter = self.course.filter or Filter(self.here.trial.height.theta)

    def move_to(self, visit: Visit) -> None:
        self.here, self.course.it = visit, visit.trial.it

    def own_trial(self, it: Iterate, values: Values | None) -> Trial:
        """With this agent's terms of the height."""
        sides = self.sides
        if values is None:
            return Trial(it, 0 * it.u, Height(*[math.nan] * 3))
        it = sides.with_slacks_reset(it, values.rows)
        infeasibility = sides.infeasibility(it.v, values.rows)
        sums = abs(infeasibility).sum(), values.cost, -sides.weights @ np.log(it.s)
        return Trial(it, infeasibility, Height(*map(float, sums)))

    async def visit(self, it: Iterate, at: Linearization | None = None) -> Visit:
        """Sweep 1. An agent whose functions are not defined there takes part with its last ones."""
        sides, layout, model = self.sides, self.sides.layout, self.model
        try:
            at = at or await model.linearize(it.u)
            own = self.own_trial(it, at.values)
        except Undefined as error:
            self.run.debug("%s", error)
            at, own = self.here.at, self.own_trial(self.course.it, None)
        (u, _, s, z), gradient = own.it, at.lagrangian_gradient(own.it.u, layout.is_row)
        sizes, products = abs(u), s * z
        is_free = np.isinf(np.where(u > 0, model.upper, model.lower)) & ~layout.is_row
        errors = Errors(
            primal=largest(own.infeasibility),
            dual=0.0,
            least=float(products.min(initial=np.inf)),
            most=largest(products),
            multipliers=float(sizes @ layout.is_row + sides.weights @ z),
            number=sides.count,
            slope=largest(at.gradient),
            extent=float(sizes.max(initial=0, where=is_free)),
            is_sparse=at.matrix.pattern.bordered is not None,
            is_suspect=model.may_be_badly_scaled(u, at),
        )
        newton = Newton(sides, own.it)
        is_degenerate = self.course.degenerate >= InertiaCorrection.DEGENERATE
        system = await self._factor(at.matrix, newton, 0.0, is_degenerate, self.course.accuracy)
        columns = newton.affine_rhs(gradient, own.infeasibility), newton.centering_rhs(1.0)
        solve, (height, errors) = await system.begin(
            self._comm, columns, own.height, errors, watched=sides.stationarity(own.it, gradient)
        )
        trial, errors = own._replace(height=height), errors._replace(dual=solve.norm)
        return Visit(trial, at, errors, newton, gradient, solve)

    def lower_mu(self, counts_primal: bool = True, counts_dual: bool = True) -> bool:
        """(7), while the barrier problem is solved. Say whether μ has fallen.

        A residual need not count if it already meets the termination test. Where the cost is flat,
        μ alone keeps x moving, and so the slacks of curved rows lag.
        """
        errors, course, before = self.here.errors, self.course, self.course.mu
        residual = max(errors.primal * counts_primal, errors.dual / errors.scale * counts_dual)
        residual *= residual > ROUNDING * NLPScaling.STEEPEST
        for _ in range(Barrier.DECREASES):
            mu = course.mu
            if (
                mu > Barrier.LEAST_MU
                and max(residual, errors.of_products(mu)) <= Barrier.SOLVED * mu
            ):
                course.mu *= max(min(Barrier.DECREASE, math.sqrt(mu)), Barrier.FASTEST)
        if course.mu < before and course.filter:
            course.filter.clear()
        return course.mu < before

    async def direction(self) -> Direction | None:
        """Sweep 2, after algorithm IC has found a δ_w with which the model has a minimum."""
        (trial, at, errors, newton, gradient, solve), course = self.here, self.course
        error = errors.total(course.mu)
        rhs = newton.affine_rhs(gradient, trial.infeasibility) + newton.centering_rhs(course.mu)
        shift, accuracy, weights = 0.0, course.accuracy, [1, course.mu]
        untried = accuracy.others(errors.is_sparse, self.run.shared)
        is_degenerate = course.degenerate >= InertiaCorrection.DEGENERATE
        while shift < InertiaCorrection.LARGEST:
            found, residual = await self.finish(solve, weights, rhs, Barrier.FORCING * error)
            if found and self._is_uphill(found.reach):
                found = None
            if found and residual <= max(Barrier.USABLE * error * max(shift, 1), Barrier.EXACT):
                course.shift, self.is_shifted = shift or course.shift, shift > 0
                course.degenerate = (course.degenerate + 1) * is_degenerate
                course.accuracy = Accuracy.STATIC if errors.is_sparse else accuracy
                return found
            self._comm.check_time()
            is_poor = found or accuracy != course.accuracy
            if is_poor and untried and not (shift or is_degenerate):
                accuracy = untried.pop(0)
                why = "refinement has stalled, so the matrix is regularized otherwise"
            elif is_poor and not is_degenerate:
                accuracy = course.accuracy = Accuracy.STATIC
                is_degenerate, why = True, "the matrix is singular, so the rows are regularized"
            elif found and errors.is_sparse and not accuracy:
                accuracy, why = Accuracy.PIVOTED, "the factors are poor, so they are pivoted"
            else:
                shift, accuracy = self._next_shift(shift, is_flat=bool(found)), course.accuracy
                why = f"the model has no minimum, so {shift:.2g} is added to the Hessian"
            self.run.debug("%s", why)
            system = await self._factor(at.matrix, newton, shift, is_degenerate, accuracy)
            (solve, _), weights = await system.begin(self._comm, [rhs]), [1]
        return None

    async def is_convex(self, shift: float) -> bool:
        """Whether the model has a minimum with this δ_w. That takes no accurate step."""
        (trial, at, errors, newton, gradient, _), mu = self.here, self.course.mu
        rhs = newton.affine_rhs(gradient, trial.infeasibility) + newton.centering_rhs(mu)
        system = await self._factor(at.matrix, newton, shift, False, Accuracy.STATIC)
        solve, _ = await system.begin(self._comm, [rhs])
        return await solve.finish(self._comm, [1], Barrier.FORCING * errors.total(mu)) is not None

    async def finish(
        self, solve: Solve, weights: list[float], rhs: Vector, goal: float
    ) -> tuple[Direction | None, float]:
        """Return a solve's direction and residual. There is none if the inertia is wrong."""
        comm, mu = self._comm, self.course.mu
        if (du := await solve.finish(comm, weights, goal)) is None:
            return None, math.inf
        step, reach, residual = await refine(comm, solve.system, rhs, du, self._measure, goal)
        if not residual < math.inf:
            return None, math.inf
        fraction = max(Barrier.TO_BOUNDARY, 1 - max(mu, Barrier.NEAREST))  # (8)
        lengths = step_length(reach.primal_rate, fraction), step_length(reach.dual_rate, fraction)
        return Direction(step, reach, *lengths, solve.system), residual

    def _measure(self, du: Vector) -> tuple[Iterate, Reach]:
        (u, _, s, z), at, mu = self.course.it, self.here.at, self.course.mu
        step = self.here.newton.expand(du, mu)
        slope = at.gradient @ du - mu * self.sides.weights @ (step.s / s)
        terms = abs(at.values.cost) + abs(at.gradient) @ abs(u) + abs(at.values.rows).sum()
        rates = rate_to_boundary(s, step.s), rate_to_boundary(z, step.z)
        return step, Reach(*rates, float(slope), float(terms), self.model.length(u, du))

    def _is_uphill(self, reach: Reach) -> bool:
        """Whether a step from a feasible point shows that the model has no minimum after all.

        ρ hides a slighter negative curvature from the inertia, but not from refinement.
        """
        noise, here = LineSearch.NOISE * reach.terms, self.here
        is_feasible = here.trial.height.theta <= noise
        return is_feasible and reach.slope > noise * (1 + here.errors.multipliers)

    def _next_shift(self, shift: float, is_flat: bool) -> float:
        last, IC = self.course.shift, InertiaCorrection
        if shift:
            return shift * (IC.INCREASE if last else IC.FIRST_INCREASE)
        least = IC.LEAST if is_flat else self.least_shift
        return max(last / IC.DECREASE, least) if last else IC.FIRST * self.least_shift

    async def _factor(
        self,
        matrix: KKTMatrix,
        newton: Newton,
        shift: float,
        is_degenerate: bool,
        accuracy: Accuracy,
    ) -> KKTSystem:
        layout, diagonal = self.sides.layout, newton.diagonal
        if shift or is_degenerate:
            on_rows = is_degenerate * InertiaCorrection.ROWS * math.sqrt(math.sqrt(self.course.mu))
            diagonal = diagonal + layout.weights * np.where(layout.is_row, -on_rows, shift)
        usual = Regularization.usual(layout, matrix, accuracy)
        return await self.run.factor(layout, matrix, diagonal, self.sides.pinned, usual)
