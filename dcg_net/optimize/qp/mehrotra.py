"""The interior point's steps for a convex QP: Mehrotra's predictor and corrector."""

from typing import NamedTuple

import numpy as np

from dcg_net.optimize.kkt.newton import Iterate, Newton, Residuals, Sides, advance, longest_steps
from dcg_net.optimize.qp.active_set import active_set
from dcg_net.optimize.qp.certificates import Fault, find_fault
from dcg_net.optimize.qp.model import Course, ScaledQP
from dcg_net.values.arrays import Vector

MOST, LEAST = 1e-7, 1e-10
"""The regularization falls with μ from the one to the other."""

_TO_BOUNDARY = 0.995
_IDLE_STEPS = 8
_NEAR = 1e-5
"""From this error on, the active set is worth a guess."""


class _Figures(NamedTuple):
    """Of the whole swarm, in the method's units."""

    mu: float
    primal: float
    dual: float
    x: float
    y: float
    """The largest variable and the largest multiplier, or 1."""


async def predict_and_correct(
    model: ScaledQP, it: Iterate, guessed: float = np.inf
) -> Fault | None:
    """Returns when the verdict is met, when steps no longer pay, or with a fault."""
    fault = await _follow_path(model, it, guessed)
    model.course = None
    return fault


async def _follow_path(model: ScaledQP, it: Iterate, guessed: float) -> Fault | None:
    run, sides, comm = model.run, Sides(model), model.run.comm
    model.course = Course(it, guessed)
    (count,) = await comm.sum(sides.weights.sum())
    best, idle, beyond, boost = np.full(4, np.inf), 0, 0, 1.0
    while True:
        kkt_residual = model.kkt_residual(it.u)
        w, total = await sides.multipliers(it, kkt_residual)
        report, _ = await model.judge(await model.point(it.u, w))
        residuals = sides.residuals(it, kkt_residual)
        now = await _figures(model, sides, it, Residuals(total, residuals.sides), w, count)
        errors, worst = np.array([report.error, *now[:3]]), max(now[:3])
        gains = (errors < 0.9 * best) & (errors > 1e-6 * worst)
        idle, best = 0 if gains.any() else idle + 1, np.where(gains, errors, best)
        if not (worst < np.inf and now.x < 1e12 * model.sizes.spread):
            return None
        # Where a limit is reached idly, x is only as exact as the root of the error: so go on.
        beyond += run.is_met(run.record.best.report)
        done = idle >= _IDLE_STEPS or beyond > 5 or report.error < 1e-4 * run.tolerance.rtol
        if done or report.error < min(_NEAR, guessed / 100):
            guessed, active = report.error, sides.by_node(sides.sign * (it.z > it.s))
            model.course = Course(it, guessed)
            if await active_set(model, it.u, active, 3):
                return None
            if done and not beyond:  # multipliers that were needed once may hide a small row
                await active_set(model, it.u * ~model.form.is_row, active, 3)
            if done:
                return None

        run.count_step()
        goal = 1e-3 * max(min(now.primal, now.dual), now.mu) if count else 0.0
        predictor = await _predict(model, sides, it, residuals, now, 10 * goal, boost)
        if predictor is None:
            return None
        newton, step, boost = predictor
        if count:
            primal, dual = np.minimum(await longest_steps(model, it, step), 1)
            reached = advance(model, it, step, primal, dual)
            (gap,) = await comm.sum(sides.weights @ (reached.s * reached.z))
            centering = float(np.clip(np.divide(gap, count * now.mu), 0, 1))
            products = centering * centering * centering * now.mu - step.s * step.z
            corrected, left = await newton.direction(residuals, products, goal, 4)
            step = corrected if left < np.inf else step
        lengths = np.minimum(_TO_BOUNDARY * np.array(await longest_steps(model, it, step)), 1)
        is_suspect = lengths.min() < 0.5 or max(now.x, now.y) > 1e3
        if is_suspect and (fault := await find_fault(model, step.u)):
            return fault
        it = sides.iterate(*advance(model, it, step, *lengths))
        model.course = Course(it, guessed)


async def _figures(
    model: ScaledQP, sides: Sides, it: Iterate, residuals: Residuals, w: Vector, count: float
) -> _Figures:
    rows = model.form.is_row
    primal, dual = np.append(residuals.nodes[rows], residuals.sides), residuals.nodes[~rows]
    highs = [abs(v).max(initial=0) for v in (primal, dual, it.u[~rows], np.append(w, it.u[rows]))]
    (gap,), (p, d, x, y) = await model.run.comm.combine([sides.weights @ (it.s * it.z)], highs)
    return _Figures(gap / max(count, 1), p, d, max(x, 1), max(y, 1))


async def _predict(
    model: ScaledQP,
    sides: Sides,
    it: Iterate,
    residuals: Residuals,
    now: _Figures,
    goal: float,
    boost: float,
) -> tuple[Newton, Iterate, float] | None:
    """Factor, and aim at μ = 0. Also returns how much more regularization than usual is needed.

    With too much, large variables and multipliers cannot get where they must. With too little, 1/δ
    swamps the swarm's matrix, and its solve is poor. That calls for more δ. Only a
    factorization that goes on failing calls for more ρ.
    """

    def regularization(residual: float, size: float, other: float) -> float:
        balance, usual = min(1, other / size), min(MOST, now.mu / 100)
        return max(LEAST * balance, min(usual * balance, residual / size / 100))

    rho, delta = regularization(now.dual, now.x, now.y), regularization(now.primal, now.y, now.x)
    enough = max(now.dual, now.mu / now.x) / 100
    for tries in range(12):
        newton = await Newton.at(
            model, sides, it, model.pieces, max(1, boost / 1e4) * rho, boost * delta, True
        )
        step, left = await newton.direction(residuals, np.zeros(it.s.size), min(goal, enough), 2)
        if left < enough or (left < np.inf and (tries >= 4 or boost * delta > MOST)):
            return newton, step, boost if tries else max(1, boost / 1.5)
        boost *= 30
    return None


async def cold_start(model: ScaledQP, reach: float = 1.0) -> Iterate:
    """Minimize the cost plus a pull toward the limits, and go on from a centered point near that.

    The method does best from slacks and multipliers that exceed the solution's.
    `reach` makes them larger.
    """
    model.run.count_step()
    sides, rows, comm = Sides(model), model.form.is_row, model.run.comm
    u = np.where(model.is_equal & ~rows, model.lower, 0)
    distances = sides.distances(u, kkt_residual := model.kkt_residual(u))
    # A far limit may stand for infinity, and pulls no harder than a near one.
    stiffness = 1 / (1 + np.maximum(distances, 0) ** 2)
    pulled = Iterate(u, np.ones(stiffness.size), stiffness)
    residuals = Residuals(
        sides.residuals(pulled._replace(z=0 * stiffness), kkt_residual).nodes, -distances
    )
    for regularization in (MOST, 1e-4, 1e-1):
        newton = await Newton.at(model, sides, pulled, model.pieces, regularization, regularization)
        step, left = await newton.direction(residuals, stiffness, 1e-6, 2)
        if left < np.inf:
            break
    s = sides.distances(u := u + step.u, model.kkt_residual(u))
    (exponents, count), (violation, dual) = await comm.combine(
        (sides.weights @ np.log2(np.clip(s, 1, 1e6)), sides.weights.sum()),
        (np.max(-s, initial=1), abs(step.z).max(initial=1)),
    )
    primal = reach * max(violation, 2.0 ** round(np.nan_to_num(exponents / max(count, 1))))
    s = np.maximum(s, primal)
    return sides.iterate(u, s, primal * reach * dual / s)


async def resumed_start(model: ScaledQP, u: Vector, w: Vector) -> Iterate | None:
    """From a point at which this method was stopped. None if it is not an interior one."""
    sides, kkt_residual = Sides(model), model.kkt_residual(u)
    s, z = sides.distances(u, kkt_residual), np.maximum(sides.sign * w[sides.at], 0)
    count, idle, gap = await model.run.comm.sum(
        sides.weights.sum(), sides.weights @ (w[sides.at] == 0), sides.weights @ (abs(s) * z)
    )
    if idle > count / 10 or not 1e-14 * count < gap < np.inf:
        return None
    mu = gap / count
    s = np.maximum(abs(s), 0.1 * mu / np.maximum(z, np.sqrt(mu)))
    return sides.iterate(u, s, np.maximum(z, 0.1 * mu / s))
