"""Mehrotra's predictor-corrector method for a convex QP, at three sweeps a step.

The equations are those of Nocedal and Wright, "Numerical Optimization" (2006), chapter 14.

    1. The predictor's solve, with the iterate's residuals.
    2. The predictor's step lengths, which give the centering parameter σ. The corrector is linear
       in σμ, so its two right-hand sides are solved in the same sweep and combined afterwards.
    3. The final step lengths, with the residual of the solve.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dcg_net.optimize.formulation.problem import Point
from dcg_net.optimize.kkt.newton import Iterate, Newton, Sides, rate_to_boundary, step_length
from dcg_net.optimize.kkt.refinement import refine
from dcg_net.optimize.kkt.system import PendingSolve, Regularization
from dcg_net.optimize.parameters import ActiveSetRules as Rules
from dcg_net.optimize.parameters import Optimality
from dcg_net.optimize.parameters import PredictorCorrector as PC
from dcg_net.optimize.qp.active_set import ActiveSet
from dcg_net.optimize.qp.certificates import InfeasibilityCertificate, evidence
from dcg_net.optimize.qp.model import ScaledQP
from dcg_net.optimize.termination.accuracy import StepNorms
from dcg_net.optimize.termination.optimality import Report
from dcg_net.solvers.reduction import Max, Sum, Sums
from dcg_net.values.arrays import Vector, largest


class IterateNorms(NamedTuple):
    """An iterate's gap Σ s·z, number of sides, residuals and sizes, in scaled units."""

    gap: Sum[float]
    sides: Sum[float]
    primal: Max[float]
    dual: Max[float]
    x: Max[float]
    y: Max[float]
    """The largest variable and the largest multiplier, or 1."""

    @property
    def mu(self) -> float:
        return self.gap / max(self.sides, 1)


class _StepBounds(NamedTuple):
    """How far a step can go, and what Σ s·z will be."""

    primal_rate: Max[float]
    dual_rate: Max[float]
    products: Sums
    """Σ s·z, Σ ds·z, Σ s·dz and Σ ds·dz."""

    def lengths(self, fraction: float) -> tuple[float, float]:
        return step_length(self.primal_rate, fraction), step_length(self.dual_rate, fraction)

    def gap(self, primal: float, dual: float) -> float:
        now, by_primal, by_dual, by_both = self.products
        return max(now + primal * by_primal + dual * (by_dual + primal * by_both), 0.0)


@dataclass
class MehrotraState:
    """The method's state, from which a stopped call resumes."""

    it: Iterate
    predicted: IterateNorms
    """The norms that the last step predicts. They set ρ and δ, as factoring precedes the sweep."""
    ray: Vector | None = None
    """The last step, if it may prove that there is no solution."""
    steps_left: float = np.inf
    """How many more steps may be taken before this start is abandoned."""
    delta_factor: float = 1.0
    """How much more regularization than usual the solves have needed."""
    polished_at: float = np.inf
    last_polishes: int = 0
    """How many calls have begun the polish that follows a stall."""
    sigma: float = np.inf
    """The least singular value of nearly dependent rows, if polishing has found any.

    This is not the centering parameter.
    """
    least_errors: Vector = field(default_factory=lambda: np.full(4, np.inf))
    stalled_steps: int = 0
    least_size: float = np.inf
    least_norm: float = np.inf
    extra_steps: int = 0
    """How many iterates have passed the termination test without halving the step."""
    is_counted: bool = False
    """Whether this iterate has been counted in `stalled_steps` and `extra_steps`."""


class Mehrotra:
    def __init__(self, model: ScaledQP, sides: Sides, state: MehrotraState) -> None:
        self._model, self._sides, self._state = model, sides, state
        self._run, self._comm = model.run, model.run.comm
        self._predictor: StepNorms | None = None
        """The norms of the latest predictor step."""

    async def run(self) -> InfeasibilityCertificate | None:
        """Return once a solution is accepted, when progress stops, or with a certificate."""
        model, state, run = self._model, self._state, self._run
        most_accurate: tuple[Point, Report, float, IterateNorms] | None = None
        while True:
            # Sweep 1: test the iterate, and solve for the predictor, (14.30).
            it, ray = state.it, state.ray
            point = await model.point(it.u, self._sides.multipliers(it.z))
            point, own = await model.residuals(point)
            proofs = [await evidence(model, ray)] if ray is not None else []
            solve, now, (residuals, *proofs) = await self._linearize(own, *proofs)
            run.record.consider(point, report := residuals.report())
            if ray is not None and (fault := proofs[0].fault(model)):
                return InfeasibilityCertificate(fault, ray)
            has_diverged = not (sum(now) < np.inf and now.x < PC.DIVERGED * model.sizes.spread)
            if has_diverged or state.steps_left <= 0:
                break

            # Near the solution, or on a stall, polish the point with the active-set method.
            is_last = self._has_stalled(report.error, now)
            due = min(Rules.POLISH_BELOW, state.polished_at / Rules.REPOLISH_FACTOR)
            if is_last or report.error < due:
                state.polished_at, state.last_polishes = report.error, state.last_polishes + is_last
                if state.last_polishes <= Rules.LAST_POLISHES and await self._polish(is_last):
                    return None
                if is_last:
                    break

            # Sweeps 2 and 3. Accept a point that meets the test if its predictor is negligible.
            is_met = run.is_met(report)
            if not is_met:
                run.count_step()
            if not (found := await self._step(solve, now)):
                break
            if is_met and (predictor := self._predictor):
                if predictor.is_short(run.tolerance):
                    self._accept(point, report, predictor.uncertainty, now)
                    return None
                if predictor.uncertainty < (
                    most_accurate[2] if most_accurate else Optimality.UNCERTAIN
                ):
                    most_accurate = point, report, predictor.uncertainty, now
                run.count_step()
            state.ray = self._advance(now, *found)

        # No further progress is possible. Take the iterate with the shortest predictor, which
        # estimates its error. A wrong working set may have smaller residuals, and be further off.
        if most_accurate:
            self._accept(*most_accurate)
        return None

    def _accept(self, point: Point, report: Report, uncertainty: float, now: IterateNorms) -> None:
        by_rows = now.primal / self._state.sigma / now.x
        self._run.record.accept(point, report, max(uncertainty, by_rows))

    async def _linearize(self, *records: Any) -> tuple[PendingSolve, IterateNorms, list[Any]]:
        model, sides, it, layout = self._model, self._sides, self._state.it, self._model.layout
        values = model.kkt_residual(it.u)
        it = it._replace(v=sides.values(it.u, values))
        self._newton = newton = Newton(sides, it, *self._proximal_terms())
        infeasibility = sides.infeasibility(it.v, values)
        self._rhs = newton.affine_rhs(values, infeasibility)
        # The residual at the shared unknowns is a sum over agents, so the sweep finds its norm.
        residuals = [infeasibility, sides.stationarity(it, values)]
        watched = residuals[not layout.links_rows]
        primal, dual = (0.0 if r is watched else largest(r) for r in residuals)
        own = norms(sides, it, max(primal, largest(it.s - sides.distances(it.v))), dual)
        system = await self._run.factor(
            layout, model.matrix, newton.diagonal, sides.pinned, Regularization()
        )
        solve, (now, *swarm) = await system.begin(
            self._comm, [self._rhs], own, *records, watched=watched
        )
        if layout.links_rows:
            return solve, now._replace(primal=max(now.primal, solve.norm)), swarm
        return solve, now._replace(dual=solve.norm), swarm

    def _proximal_terms(self) -> tuple[float, float]:
        """Return ρ and δ.

        Large ones damp the steps of large variables and multipliers. With small ones, 1/δ makes the
        Schur complement ill-conditioned.
        """
        now, delta_factor, (least, most) = (
            self._state.predicted,
            self._state.delta_factor,
            PC.PROXIMAL,
        )

        def weight(residual: float, size: float, other: float) -> float:
            balance, usual = min(1, other / size), min(most, now.mu / PC.PROXIMAL_RATIO)
            return max(least * balance, min(usual * balance, residual / size / PC.PROXIMAL_RATIO))

        self._delta = delta_factor * weight(now.primal, now.y, now.x)
        rho_factor = min(delta_factor, self._delta / least) / PC.RHO_LAG
        return max(1, rho_factor) * weight(now.dual, now.x, now.y), self._delta

    async def _step(
        self, solve: PendingSolve | None, now: IterateNorms
    ) -> tuple[Iterate, _StepBounds] | None:
        """Return the step, raising δ until the solve is accurate enough. Return None on failure."""
        state, enough = self._state, max(now.dual, now.mu / now.x) / PC.PROXIMAL_RATIO
        goal = min(PC.FORCING * max(min(now.primal, now.dual), now.mu), enough)
        for tries in range(PC.MAX_FACTORIZATIONS):
            solve = solve or (await self._linearize())[0]
            step, bounds, residual = await self._predict_and_correct(solve, now, goal)
            is_exhausted = tries >= PC.ACCEPT_AFTER or self._delta > PC.PROXIMAL[1]
            if step and (residual < enough or (residual < np.inf and is_exhausted)):
                state.delta_factor = (
                    state.delta_factor if tries else max(1, state.delta_factor / PC.DELTA_DECREASE)
                )
                return step, bounds
            self._comm.check_time()
            self._run.debug("the solve has left a residual of %.2g, so δ is raised", residual)
            solve, state.delta_factor = None, state.delta_factor * PC.DELTA_INCREASE
        return None

    async def _predict_and_correct(
        self, solve: PendingSolve, now: IterateNorms, goal: float
    ) -> tuple[Iterate | None, Any, float]:
        comm, newton, system = self._comm, self._newton, solve.system
        if (du := await solve.finish(comm, [1], goal / PC.PREDICTOR_SHARE)) is None:
            return None, None, np.inf
        # Sweep 2. Adding the predictor's residual to the corrector refines it at no cost.
        affine = newton.expand(du, 0.0)
        second_order = -affine.s * affine.z
        centering, correcting = newton.centering_rhs(1.0), newton.centering_rhs(second_order)
        columns = centering, correcting + system.residual(self._rhs, du)
        predictor = self._model.step_norms(newton.it.u, du)
        solve, (bounds, self._predictor) = await system.begin(
            comm, columns, self._bounds(affine), predictor
        )
        ratio = min(bounds.gap(*bounds.lengths(1.0)) / now.gap, 1.0) if now.gap else 0.0
        sigma_mu = ratio * ratio * ratio * now.mu  # (14.34)
        if (correction := await solve.finish(comm, [sigma_mu, 1], goal)) is None:
            return None, None, np.inf

        def measure(du: Vector) -> tuple[Iterate, _StepBounds]:
            step = newton.expand(du, sigma_mu + second_order)  # (14.35)
            return step, self._bounds(step)

        # Sweep 3.
        rhs = self._rhs + sigma_mu * centering + correcting
        return await refine(comm, system, rhs, du + correction, measure, goal)

    def _bounds(self, step: Iterate) -> _StepBounds:
        (_, _, s, z), weights = self._state.it, self._sides.weights
        products = (np.array([z, step.z]) * weights) @ np.array([s, step.s]).T
        rates = rate_to_boundary(s, step.s), rate_to_boundary(z, step.z)
        return _StepBounds(*rates, products.ravel().tolist())

    def _advance(self, now: IterateNorms, step: Iterate, bounds: _StepBounds) -> Vector | None:
        """Take the step, (14.38). Return it if it may certify infeasibility or unboundedness."""
        state, sides, (u, _, s, z) = self._state, self._sides, self._state.it
        left = bounds.gap(*bounds.lengths(1.0)) / now.gap if now.gap else 0.0
        primal, dual = bounds.lengths(
            1 - min(max(PC.BOUNDARY_GAP * left, PC.MARGINS[0]), PC.MARGINS[1])
        )
        u = u + np.where(sides.layout.is_row, dual, primal) * step.u
        state.it = interior_point(sides, u, s + primal * step.s, z + dual * step.z)
        state.predicted = now._replace(
            gap=bounds.gap(primal, dual),
            primal=(1 - primal) * now.primal,
            dual=(1 - dual) * now.dual,
        )
        state.is_counted, state.steps_left = False, state.steps_left - 1
        state.least_size = min(state.least_size, size := max(now.x, now.y))
        is_far = size > PC.RAY_GROWTH * state.least_size
        return step.u if is_far or min(primal, dual) < PC.RAY_STEP_LENGTH else None

    def _has_stalled(self, error: float, now: IterateNorms) -> bool:
        """Whether the errors have stopped falling, x does not converge, or no steps are left."""
        state, run = self._state, self._run
        if not state.is_counted:
            errors = np.array([error, now.mu, now.primal, now.dual])
            gains = (errors < PC.GAIN * state.least_errors) & (errors > PC.MINOR * errors[1:].max())
            state.least_errors[gains], state.stalled_steps = (
                errors[gains],
                (state.stalled_steps + 1) * (not gains.any()),
            )
            length = self._predictor.relative if self._predictor else np.inf
            if length < state.least_norm / 2:
                state.least_norm = length
            elif error <= run.tolerance.rtol:
                state.extra_steps += 1
            state.is_counted = True
        return (
            state.stalled_steps >= PC.MAX_STALLED_STEPS or state.extra_steps > Rules.MAX_EXTRA_STEPS
        )

    async def _polish(self, is_last: bool) -> bool:
        model, sides, (u, _, s, z), run = self._model, self._sides, self._state.it, self._run
        active = sides.multipliers((z > s).astype(float))
        updates = Rules.WARM_UPDATES if is_last else Rules.POLISH_UPDATES
        method = ActiveSet(model, u, active)
        if await method.run(updates, is_warm=is_last):
            return True
        self._state.sigma = min(self._state.sigma, method.sigma)
        if not is_last or run.is_met(run.record.best.report):
            return False
        # Retry from y = 0: large multipliers of dependent rows can hide a small row's residual.
        return await ActiveSet(model, u * ~sides.layout.is_row, active).run(Rules.POLISH_UPDATES)


def interior_point(sides: Sides, u: Vector, s: Vector, z: Vector) -> Iterate:
    """Build an iterate whose inequality multipliers come from z. Its v is a placeholder."""
    return Iterate(np.where(sides.inequalities, sides.multipliers(z), u), u, s, z)


def norms(sides: Sides, it: Iterate, primal: float, dual: float) -> IterateNorms:
    is_row, sizes = sides.layout.is_row, abs(it.u)
    x, y = (
        sizes.max(initial=1, where=~is_row),
        max(sizes.max(initial=1, where=is_row), largest(it.z)),
    )
    sums = sides.weights @ (it.s * it.z), sides.weights.sum()
    return IterateNorms(*map(float, (*sums, primal, dual, x, y)))
