"""Mehrotra's predictor-corrector method for a convex QP, at three sweeps a step.

The equations are those of Nocedal and Wright, "Numerical Optimization" (2006), chapter 14.

    1. The predictor's solve, with the iterate's residuals.
    2. Its step lengths. The centering parameter is a polynomial in them whose coefficients are
       sums, and the corrector is linear in it, so the corrector's two columns ride along.
    3. The step lengths, with the residual of the solve.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dcg_net.optimize.formulation.problem import Point
from dcg_net.optimize.kkt.newton import Iterate, Newton, Sides, rate_to_boundary, step_length
from dcg_net.optimize.kkt.refinement import refine
from dcg_net.optimize.kkt.system import Regularization, Solve
from dcg_net.optimize.parameters import Guessing, Optimality
from dcg_net.optimize.parameters import PredictorCorrector as PC
from dcg_net.optimize.qp.active_set import ActiveSet
from dcg_net.optimize.qp.certificates import Proof, evidence
from dcg_net.optimize.qp.model import ScaledQP
from dcg_net.optimize.termination.accuracy import Move
from dcg_net.optimize.termination.optimality import Report
from dcg_net.solvers.reduction import Max, Sum, Sums
from dcg_net.values.arrays import Vector, largest


class Figures(NamedTuple):
    """Of an iterate, in the method's units."""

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


class _Reach(NamedTuple):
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
class Path:
    """Where the method stands. A call that was stopped goes on from here."""

    it: Iterate
    expected: Figures
    """From the last step, since the matrix is factored before the true ones are known."""
    boost: float = 1.0
    """How much more regularization than usual the solves have needed."""
    polished_at: float = np.inf
    least_errors: Vector = field(default_factory=lambda: np.full(4, np.inf))
    idle: int = 0
    least_size: float = np.inf
    least_move: float = np.inf
    beyond: int = 0
    """Iterates that have met the conditions, and have not halved the move in x."""
    is_counted: bool = False
    """Whether this iterate has been counted in `idle` and `beyond`."""


class Mehrotra:
    def __init__(self, model: ScaledQP, sides: Sides, path: Path) -> None:
        self._model, self._sides, self._path = model, sides, path
        self._run, self._comm = model.run, model.run.comm
        self._move: Move | None = None
        """The latest predictor's."""

    async def run(self) -> Proof | None:
        """Return once a solution is accepted, when steps no longer pay, or with a proof."""
        model, path, run = self._model, self._path, self._run
        suspect: Vector | None = None
        surest: tuple[Point, Report, float] | None = None
        while True:
            # Sweep 1: judge the iterate, and solve for the predictor, (14.30).
            it = path.it
            point = await model.point(it.u, self._sides.multipliers(it.z))
            point, own = await model.residuals(point)
            proofs = [await evidence(model, suspect)] if suspect is not None else []
            solve, now, (residuals, *proofs) = await self._linearize(own, *proofs)
            run.record.consider(point, report := residuals.report())
            if suspect is not None and (fault := proofs[0].fault(model)):
                return Proof(fault, suspect)
            if not (max(now) < np.inf and now.x < PC.DIVERGED * model.sizes.spread):
                break

            # Near the end, the active set makes the point exact.
            is_last = self._has_stalled(report.error, now)
            if is_last or report.error < min(Guessing.NEAR, path.polished_at / Guessing.AGAIN):
                path.polished_at = report.error
                if await self._polish(is_last):
                    return None
                if is_last:
                    break

            # Sweeps 2 and 3. A point whose predictor leaves x where it is needs no polishing.
            is_met = run.is_met(report)
            if not is_met:
                run.count_step()
            if not (found := await self._step(solve, now)):
                break
            if is_met and (move := self._move):
                if move.is_short(run.tolerance):
                    run.record.accept(point, report, move.uncertainty)
                    return None
                if move.uncertainty < (surest[2] if surest else Optimality.UNCERTAIN):
                    surest = point, report, move.uncertainty
                run.count_step()
            suspect = self._advance(now, *found)

        # Rounding allows no more, and the message will say so. Only an iterate's own predictor
        # tells its error: a wrong guess may have smaller residuals.
        if surest:
            run.record.accept(*surest)
        return None

    async def _linearize(self, *records: Any) -> tuple[Solve, Figures, list[Any]]:
        model, sides, it, layout = self._model, self._sides, self._path.it, self._model.layout
        values = model.kkt_residual(it.u)
        it = it._replace(v=sides.values(it.u, values))
        self._newton = newton = Newton(sides, it, *self._proximal_terms())
        infeasibility = sides.infeasibility(it.v, values)
        self._rhs = newton.affine_rhs(values, infeasibility)
        # The residual of the linked kind is a sum over agents, so the sweep finds its norm.
        residuals = [infeasibility, sides.stationarity(it, values)]
        watched = residuals[not layout.links_rows]
        primal, dual = (0.0 if r is watched else largest(r) for r in residuals)
        own = figures(sides, it, max(primal, largest(it.s - sides.distances(it.v))), dual)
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
        """With too much, large variables and multipliers cannot get where they must.

        With too little, 1/δ swamps the swarm's matrix, and its solve is poor.
        """
        now, boost, (least, most) = self._path.expected, self._path.boost, PC.PROXIMAL

        def weight(residual: float, size: float, other: float) -> float:
            balance, usual = min(1, other / size), min(most, now.mu / PC.BEHIND)
            return max(least * balance, min(usual * balance, residual / size / PC.BEHIND))

        self._delta = boost * weight(now.primal, now.y, now.x)
        return max(1, boost / PC.RHO_LAG) * weight(now.dual, now.x, now.y), self._delta

    async def _step(self, solve: Solve | None, now: Figures) -> tuple[Iterate, _Reach] | None:
        """Regularize more until the solve is good enough."""
        path, enough = self._path, max(now.dual, now.mu / now.x) / PC.BEHIND
        goal = min(PC.FORCING * max(min(now.primal, now.dual), now.mu), enough)
        for tries in range(PC.TRIES):
            solve = solve or (await self._linearize())[0]
            step, reach, residual = await self._predict_and_correct(solve, now, goal)
            is_spent = tries >= PC.PATIENCE or self._delta > PC.PROXIMAL[1]
            if step and (residual < enough or (residual < np.inf and is_spent)):
                path.boost = path.boost if tries else max(1, path.boost / PC.RELAX)
                return step, reach
            self._comm.check_time()
            self._run.debug("the solve has left a residual of %.2g, so δ is raised", residual)
            solve, path.boost = None, path.boost * PC.BOOST
        return None

    async def _predict_and_correct(
        self, solve: Solve, now: Figures, goal: float
    ) -> tuple[Iterate | None, Any, float]:
        comm, newton, system = self._comm, self._newton, solve.system
        if (du := await solve.finish(comm, [1], goal / PC.PREDICTOR_SHARE)) is None:
            return None, None, np.inf
        # Sweep 2. What the predictor's solve has left rides too, as a refinement at no cost.
        affine = newton.expand(du, 0.0)
        second_order = -affine.s * affine.z
        centering, correcting = newton.centering_rhs(1.0), newton.centering_rhs(second_order)
        columns = centering, correcting + system.residual(self._rhs, du)
        move = self._model.move(newton.it.u, du)
        solve, (reach, self._move) = await system.begin(comm, columns, self._reach(affine), move)
        ratio = min(reach.gap(*reach.lengths(1.0)) / now.gap, 1.0) if now.gap else 0.0
        target = ratio * ratio * ratio * now.mu  # (14.34)
        if (correction := await solve.finish(comm, [target, 1], goal)) is None:
            return None, None, np.inf

        def measure(du: Vector) -> tuple[Iterate, _Reach]:
            step = newton.expand(du, target + second_order)  # (14.35)
            return step, self._reach(step)

        # Sweep 3.
        rhs = self._rhs + target * centering + correcting
        return await refine(comm, system, rhs, du + correction, measure, goal)

    def _reach(self, step: Iterate) -> _Reach:
        (_, _, s, z), weights = self._path.it, self._sides.weights
        products = (np.array([z, step.z]) * weights) @ np.array([s, step.s]).T
        rates = rate_to_boundary(s, step.s), rate_to_boundary(z, step.z)
        return _Reach(*rates, products.ravel().tolist())

    def _advance(self, now: Figures, step: Iterate, reach: _Reach) -> Vector | None:
        """Take the step, (14.38). Return it if it may prove that there is no solution."""
        path, sides, (u, _, s, z) = self._path, self._sides, self._path.it
        left = reach.gap(*reach.lengths(1.0)) / now.gap if now.gap else 0.0
        primal, dual = reach.lengths(1 - min(max(PC.KEPT * left, PC.MARGINS[0]), PC.MARGINS[1]))
        u = u + np.where(sides.layout.is_row, dual, primal) * step.u
        path.it = interior_point(sides, u, s + primal * step.s, z + dual * step.z)
        path.expected = now._replace(
            gap=reach.gap(primal, dual),
            primal=(1 - primal) * now.primal,
            dual=(1 - dual) * now.dual,
        )
        path.is_counted = False
        path.least_size = min(path.least_size, size := max(now.x, now.y))
        is_far = size > PC.SUSPECT_GROWTH * path.least_size
        return step.u if is_far or min(primal, dual) < PC.SUSPECT_LENGTH else None

    def _has_stalled(self, error: float, now: Figures) -> bool:
        path, run = self._path, self._run
        if not path.is_counted:
            errors = np.array([error, now.mu, now.primal, now.dual])
            gains = (errors < PC.GAIN * path.least_errors) & (errors > PC.MINOR * errors[1:].max())
            path.least_errors[gains], path.idle = errors[gains], (path.idle + 1) * (not gains.any())
            length = self._move.length if self._move else np.inf
            if length < path.least_move / 2:
                path.least_move = length
            elif error <= run.tolerance.rtol:
                path.beyond += 1
            path.is_counted = True
        return path.idle >= PC.IDLE_STEPS or path.beyond > Guessing.BEYOND

    async def _polish(self, is_last: bool) -> bool:
        model, sides, (u, _, s, z), run = self._model, self._sides, self._path.it, self._run
        active = sides.multipliers((z > s).astype(float))
        guesses = Guessing.WARM if is_last else Guessing.POLISH
        if await ActiveSet(model, u, active).run(guesses, is_trusted=is_last):
            return True
        if not is_last or run.is_met(run.record.best.report):
            return False
        # Multipliers that were needed once may hide a small row.
        return await ActiveSet(model, u * ~sides.layout.is_row, active).run(Guessing.POLISH)


def interior_point(sides: Sides, u: Vector, s: Vector, z: Vector) -> Iterate:
    """An inequality's multiplier is that of its sides. v is found when it is needed."""
    return Iterate(np.where(sides.inequalities, sides.multipliers(z), u), u, s, z)


def figures(sides: Sides, it: Iterate, primal: float, dual: float) -> Figures:
    is_row, sizes = sides.layout.is_row, abs(it.u)
    x, y = (
        sizes.max(initial=1, where=~is_row),
        max(sizes.max(initial=1, where=is_row), largest(it.z)),
    )
    sums = sides.weights @ (it.s * it.z), sides.weights.sum()
    return Figures(*map(float, (*sums, primal, dual, x, y)))
