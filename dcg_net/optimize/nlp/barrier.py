"""The barrier method's iterates and steps, after Wächter and Biegler (2006), at two sweeps a step.

    1. `linearize_at` a point: its violation, cost and errors go up the tree with its Newton system.
       The right-hand side is two columns, r₀ + μ·r₁, so μ can be chosen afterwards.
    2. `direction`: the step lengths and the slope of the cost, with the residual of the solve.

A first trial point is nearly always accepted, so it is linearized before that is known.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcg_net.optimize.kkt.newton import Iterate, Newton, Sides, rate_to_boundary, step_length
from dcg_net.optimize.kkt.pattern import KKTMatrix
from dcg_net.optimize.kkt.refinement import refine
from dcg_net.optimize.kkt.system import KKTSystem, PendingSolve, Regularization, RegularizationMode
from dcg_net.optimize.nlp.filter import Filter, Merit
from dcg_net.optimize.nlp.model import BarrierProblem, Linearization
from dcg_net.optimize.parameters import Barrier, InertiaCorrection, LineSearch, NLPScaling
from dcg_net.optimize.problems.functions import Undefined
from dcg_net.optimize.problems.part import Values
from dcg_net.solvers.reduction import Max, Min, Sum
from dcg_net.values.arrays import ROUNDING, Vector, largest


class MeritTerms(NamedTuple):
    """The terms of θ and φ, which the line search compares. NaN outside the functions' domain."""

    theta: Sum[float]
    cost: Sum[float]
    barrier: Sum[float]

    def merit(self, mu: float) -> Merit:
        return Merit(self.theta, self.cost + mu * self.barrier)


class KKTErrors(NamedTuple):
    primal: Max[float]
    dual: Max[float]
    min_product: Min[float]
    max_product: Max[float]
    """The smallest and the largest complementarity product s·z."""
    multiplier_norm: Sum[float]
    multiplier_count: Sum[float]
    """The 1-norm of the multipliers, and their number."""
    max_gradient: Max[float]
    unbounded_norm: Max[float]
    """The largest magnitude among the variables that have no bound in their direction."""
    is_sparse: Max[bool]
    may_need_rescaling: Max[bool]
    """Whether the problem may need other scales here."""

    @property
    def s_d(self) -> float:
        """The scaling of the dual errors in (5)."""
        return max(1, self.multiplier_norm / max(self.multiplier_count, 1) / Barrier.S_MAX)

    def complementarity(self, mu: float) -> float:
        return max(self.max_product - mu, mu - self.min_product, 0) / self.s_d

    def total(self, mu: float) -> float:
        """E_μ in (5)."""
        return max(self.primal, self.dual / self.s_d, self.complementarity(mu))


class TrialPoint(NamedTuple):
    it: Iterate
    infeasibility: Vector
    merit_terms: MeritTerms


class LinearizedIterate(NamedTuple):
    trial: TrialPoint
    at: Linearization
    errors: KKTErrors
    newton: Newton
    gradient: Vector
    """The gradient of the Lagrangian, without the bounds' terms."""
    solve: PendingSolve

    def rhs(self, products: Vector | float, infeasibility: Vector | None = None) -> Vector:
        """Return Newton's right-hand side for a step that aims at s·z = `products`."""
        rows = self.trial.infeasibility if infeasibility is None else infeasibility
        return self.newton.affine_rhs(self.gradient, rows) + self.newton.centering_rhs(products)


class StepMeasures(NamedTuple):
    primal_rate: Max[float]
    dual_rate: Max[float]
    slope: Sum[float]
    """The directional derivative of the barrier function φ."""
    terms: Sum[float]
    """The summed magnitudes of the terms in the cost and the rows, which set the rounding error."""
    norm: Max[float]


class Direction(NamedTuple):
    step: Iterate
    measures: StepMeasures
    alpha_max: float
    alpha_z: float
    """The primal and dual step lengths from the fraction-to-the-boundary rule, (15)."""
    system: KKTSystem


@dataclass
class BarrierState:
    """The barrier method's state, from which a stopped call resumes."""

    it: Iterate
    mu: float
    filter: Filter | None = None
    alpha: float = 0.0
    """The last step's length."""
    delta_w: float = 0.0
    """The last δ_w that was not zero."""
    degenerate: int = 0
    """How many steps in a row have needed δ_c."""
    mode: RegularizationMode = RegularizationMode.STATIC
    """The mode to try first. For a sparse matrix it is static, which reveals the inertia."""


class BarrierMethod:
    current: LinearizedIterate

    def __init__(
        self, model: BarrierProblem, sides: Sides, state: BarrierState, delta_w_min: float
    ) -> None:
        self.model, self.sides, self.state, self.delta_w_min = model, sides, state, delta_w_min
        self.run, self._comm = model.run, model.run.comm
        self.needed_delta_w = False
        """Whether the latest direction needed δ_w."""

    async def begin(self) -> None:
        self.move_to(
            await self.linearize_at(self.state.it, await self.model.linearize(self.state.it.u))
        )
        self.state.filter = self.state.filter or Filter(self.current.trial.merit_terms.theta)

    def move_to(self, iterate: LinearizedIterate) -> None:
        self.current, self.state.it = iterate, iterate.trial.it

    def own_trial(self, it: Iterate, values: Values | None) -> TrialPoint:
        """Return the trial point with this agent's terms of θ and φ, which are not yet reduced."""
        sides = self.sides
        if values is None:
            return TrialPoint(it, 0 * it.u, MeritTerms(*[math.nan] * 3))
        it = sides.with_slacks_reset(it, values.rows)
        infeasibility = sides.infeasibility(it.v, values.rows)
        sums = abs(infeasibility).sum(), values.cost, -sides.weights @ np.log(it.s)
        return TrialPoint(it, infeasibility, MeritTerms(*map(float, sums)))

    async def linearize_at(self, it: Iterate, at: Linearization | None = None) -> LinearizedIterate:
        """Evaluate the errors at `it` and factor its Newton system, in sweep 1.

        An agent whose functions fail there sends its last matrices, and θ = NaN. So all agents
        reject the point.
        """
        sides, layout, model = self.sides, self.sides.layout, self.model
        try:
            at = at or await model.linearize(it.u)
            own = self.own_trial(it, at.values)
        except Undefined as error:
            self.run.debug("%s", error)
            at, own = self.current.at, self.own_trial(self.state.it, None)
        (u, _, s, z), gradient = own.it, at.lagrangian_gradient(own.it.u, layout.is_row)
        sizes, products = abs(u), s * z
        is_free = np.isinf(np.where(u > 0, model.upper, model.lower)) & ~layout.is_row
        errors = KKTErrors(
            primal=largest(own.infeasibility),
            dual=0.0,
            min_product=float(products.min(initial=np.inf)),
            max_product=largest(products),
            multiplier_norm=float(sizes @ layout.is_row + sides.weights @ z),
            multiplier_count=sides.count,
            max_gradient=largest(at.gradient),
            unbounded_norm=float(sizes.max(initial=0, where=is_free)),
            is_sparse=at.matrix.pattern.is_sparse,
            may_need_rescaling=model.may_be_badly_scaled(u, at),
        )
        newton = Newton(sides, own.it)
        is_degenerate = self.state.degenerate >= InertiaCorrection.DEGENERATE
        system = await self._factor(at.matrix, newton, 0.0, is_degenerate, self.state.mode)
        columns = newton.affine_rhs(gradient, own.infeasibility), newton.centering_rhs(1.0)
        solve, (merit_terms, errors) = await system.begin(
            self._comm,
            columns,
            own.merit_terms,
            errors,
            watched=sides.stationarity(own.it, gradient),
        )
        trial, errors = own._replace(merit_terms=merit_terms), errors._replace(dual=solve.norm)
        return LinearizedIterate(trial, at, errors, newton, gradient, solve)

    def lower_mu(self, counts_primal: bool = True, counts_dual: bool = True) -> bool:
        """Lower μ by (7) while E_μ ≤ κ_ε·μ. Return whether it has fallen.

        The caller may leave out a residual that already meets the termination test. On a flat cost
        x drifts with μ, so nonlinear constraints could keep it above κ_ε·μ and stop μ from falling.
        """
        errors, state, before = self.current.errors, self.state, self.state.mu
        residual = max(errors.primal * counts_primal, errors.dual / errors.s_d * counts_dual)
        residual *= residual > ROUNDING * NLPScaling.G_MAX
        for _ in range(Barrier.MAX_MU_UPDATES):
            mu = state.mu
            if (
                mu > Barrier.MU_MIN
                and max(residual, errors.complementarity(mu)) <= Barrier.KAPPA_EPSILON * mu
            ):
                state.mu *= max(min(Barrier.KAPPA_MU, math.sqrt(mu)), Barrier.MIN_MU_FACTOR)
        if state.mu < before and state.filter:
            state.filter.clear()
        return state.mu < before

    async def direction(self) -> Direction | None:
        """Return the Newton direction (sweep 2), or None if inertia correction (IC) fails.

        Two remedies for a solve that leaves a large residual are not in the paper: another
        `RegularizationMode` before δ_c is added, and pivoting after it.
        """
        (_, at, errors, newton, _, solve), state = self.current, self.state
        error, rhs = errors.total(state.mu), self.current.rhs(state.mu)
        delta_w, mode, weights = 0.0, state.mode, [1, state.mu]
        untried = mode.others(errors.is_sparse, self.run.shared)
        is_degenerate = state.degenerate >= InertiaCorrection.DEGENERATE
        while delta_w < InertiaCorrection.DELTA_W_MAX:
            found, residual = await self.refined_direction(
                solve, weights, rhs, Barrier.FORCING * error
            )
            if found and self._is_uphill(found.measures):
                found = None
            allowed = max(Barrier.MAX_RESIDUAL * error * max(delta_w, 1), Barrier.RESIDUAL_FLOOR)
            if found and residual <= allowed:  # IC-1 and IC-4
                state.delta_w, self.needed_delta_w = delta_w or state.delta_w, delta_w > 0
                state.degenerate = (state.degenerate + 1) * is_degenerate
                state.mode = RegularizationMode.STATIC if errors.is_sparse else mode
                return found
            self._comm.check_time()
            is_poor = found or mode != state.mode
            if is_poor and untried and not (delta_w or is_degenerate):
                mode = untried.pop(0)
                why = "refinement has stalled, so the matrix is regularized otherwise"
            elif is_poor and not is_degenerate:  # IC-2
                mode = state.mode = RegularizationMode.STATIC
                is_degenerate, why = True, "the matrix is singular, so the rows are regularized"
            elif found and errors.is_sparse and not mode:
                mode, why = RegularizationMode.PIVOTED, "the factors are poor, so they are pivoted"
            else:  # IC-3 and IC-5
                delta_w, mode = self._next_delta_w(delta_w, is_flat=bool(found)), state.mode
                why = "the matrix is singular" if found else "the inertia is wrong"
                why += f", so {delta_w:.2g} is added to the Hessian"
            self.run.debug("%s", why)
            system = await self._factor(at.matrix, newton, delta_w, is_degenerate, mode)
            (solve, _), weights = await system.begin(self._comm, [rhs]), [1]
        return None

    async def is_convex(self, delta_w: float) -> bool:
        """Return whether the KKT matrix has the correct inertia with this δ_w."""
        (_, at, errors, newton, *_), mu = self.current, self.state.mu
        rhs = self.current.rhs(mu)
        system = await self._factor(at.matrix, newton, delta_w, False, RegularizationMode.STATIC)
        solve, _ = await system.begin(self._comm, [rhs])
        return await solve.finish(self._comm, [1], Barrier.FORCING * errors.total(mu)) is not None

    async def step_norm(self, mu: float) -> float:
        """Return this agent's norm of the unrefined step for that μ."""
        goal = Barrier.MAX_RESIDUAL * self.current.errors.total(0)
        du = await self.current.solve.finish(self._comm, [1, mu], goal, limited=False)
        return math.inf if du is None else self.model.step_norm(self.state.it.u, du)

    async def centered_norm(self) -> float:
        """Return this agent's norm of the step that keeps each s·z unchanged. It takes a sweep.

        It is infinite if a multiplier would fall by half or more. Then a limit may have to be
        released, and Newton's model, which holds x there, does not show how far x would go.
        """
        (u, _, s, z), system = self.state.it, self.current.solve.system
        solve, _ = await system.begin(self._comm, [self.current.rhs(s * z)])
        goal = Barrier.FORCING * self.run.tolerance.rtol
        if (du := await solve.finish(self._comm, [1], goal, limited=False)) is None:
            return math.inf
        is_held = 2 * rate_to_boundary(z, self.current.newton.expand(du, s * z).z) < 1
        return self.model.step_norm(u, du) if is_held else math.inf

    async def refined_direction(
        self, solve: PendingSolve, weights: list[float], rhs: Vector, goal: float
    ) -> tuple[Direction | None, float]:
        """Return the direction and its residual, or None and ∞ for wrong inertia or overflow."""
        comm, mu = self._comm, self.state.mu
        if (du := await solve.finish(comm, weights, goal)) is None:
            return None, math.inf
        step, measures, residual = await refine(comm, solve.system, rhs, du, self._measure, goal)
        if not residual < math.inf:
            return None, math.inf
        fraction = max(Barrier.TAU_MIN, 1 - max(mu, Barrier.MIN_SLACK_FRACTION))  # (8)
        lengths = (
            step_length(measures.primal_rate, fraction),
            step_length(measures.dual_rate, fraction),
        )
        return Direction(step, measures, *lengths, solve.system), residual

    def _measure(self, du: Vector) -> tuple[Iterate, StepMeasures]:
        (u, _, s, z), at, mu = self.state.it, self.current.at, self.state.mu
        step = self.current.newton.expand(du, mu)
        slope = at.gradient @ du - mu * self.sides.weights @ (step.s / s)
        terms = abs(at.values.cost) + abs(at.gradient) @ abs(u) + abs(at.values.rows).sum()
        rates = rate_to_boundary(s, step.s), rate_to_boundary(z, step.z)
        return step, StepMeasures(*rates, float(slope), float(terms), self.model.step_norm(u, du))

    def _is_uphill(self, measures: StepMeasures) -> bool:
        """Whether a step from a feasible point is an ascent direction.

        Negative curvature below the regularization ρ passes the inertia test, and shows here.
        """
        noise, current = LineSearch.NOISE * measures.terms, self.current
        is_feasible = current.trial.merit_terms.theta <= noise
        return is_feasible and measures.slope > noise * (1 + current.errors.multiplier_norm)

    def _next_delta_w(self, delta_w: float, is_flat: bool) -> float:
        last, IC = self.state.delta_w, InertiaCorrection
        if delta_w:
            return delta_w * (IC.DELTA_W_INCREASE if last else IC.DELTA_W_FIRST_INCREASE)
        least = IC.DELTA_W_MIN if is_flat else self.delta_w_min
        return (
            max(last / IC.DELTA_W_DECREASE, least) if last else IC.DELTA_W_INIT * self.delta_w_min
        )

    async def _factor(
        self,
        matrix: KKTMatrix,
        newton: Newton,
        delta_w: float,
        is_degenerate: bool,
        mode: RegularizationMode,
    ) -> KKTSystem:
        layout, diagonal = self.sides.layout, newton.diagonal
        if delta_w or is_degenerate:
            delta_c = (
                is_degenerate * InertiaCorrection.DELTA_C * math.sqrt(math.sqrt(self.state.mu))
            )
            diagonal = diagonal + layout.weights * np.where(layout.is_row, -delta_c, delta_w)
        usual = Regularization.usual(layout, matrix, mode)
        return await self.run.factor(layout, matrix, diagonal, self.sides.pinned, usual)
