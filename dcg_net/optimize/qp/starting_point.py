"""Where Mehrotra's method starts."""

from typing import NamedTuple

import numpy as np

from dcg_net.optimize.kkt.newton import Iterate, Newton, Sides
from dcg_net.optimize.kkt.system import Regularization
from dcg_net.optimize.parameters import PredictorCorrector as PC
from dcg_net.optimize.qp.mehrotra import IterateNorms, MehrotraState, interior_point
from dcg_net.optimize.qp.model import ScaledQP
from dcg_net.solvers.reduction import Max, Sum
from dcg_net.values.arrays import Vector, largest


class _ColdStartSums(NamedTuple):
    sides: Sum[float]
    exponents: Sum[float]
    """Of the slacks."""
    violation: Max[float]
    pull: Max[float]


class _WarmStartSums(NamedTuple):
    sides: Sum[float]
    residual: Max[float]
    size: Max[float]


class _ResumedSums(NamedTuple):
    sides: Sum[float]
    idle: Sum[float]
    gap: Sum[float]


async def cold_start(model: ScaledQP, sides: Sides, reach: float = 1.0) -> MehrotraState:
    """Minimize the cost plus a pull toward the limits, and go on from a centered point near that.

    The method does best from slacks and multipliers that exceed the solution's. `reach` makes them
    larger.
    """
    run, layout = model.run, model.layout
    run.count_step()
    u = np.where(sides.pinned & ~layout.is_row, model.lower, 0)
    v = sides.values(u, values := model.kkt_residual(u))
    # A far limit may stand for infinity, and pulls no harder than a near one.
    stiffness = 1 / (1 + np.maximum(sides.distances(v), 0) ** 2)
    pulled, du = Iterate(u, v, np.ones(stiffness.size), stiffness), None
    for weight in PC.START_REGULARIZATIONS:
        newton = Newton(sides, pulled, weight, weight)
        system = await run.factor(
            layout, model.matrix, newton.diagonal, sides.pinned, Regularization()
        )
        rhs = newton.affine_rhs(values, sides.infeasibility(v, values))
        solve, _ = await system.begin(run.comm, [rhs + newton.centering_rhs(-stiffness)])
        if (du := await solve.finish(run.comm, [1], PC.START_GOAL)) is not None:
            u = u + du
            break
    s = sides.distances(sides.values(u, model.kkt_residual(u)))
    exponents = sides.weights @ np.log2(np.clip(s, 1, PC.START_SLACK))
    extremes = np.max(-s, initial=1), abs(stiffness * s).max(initial=1)
    (swarm,) = await run.comm.reduce(
        _ColdStartSums(*map(float, (sides.weights.sum(), exponents, *extremes)))
    )
    usual = 2.0 ** round(np.nan_to_num(swarm.exponents / max(swarm.sides, 1)))
    primal = reach * PC.START_PUSH[0] * max(swarm.violation, usual)
    dual = reach * PC.START_PUSH[1] * swarm.pull
    s = np.maximum(s, primal)
    return _state(interior_point(sides, u, s, primal * dual / s), swarm.sides, primal, dual)


async def warm_start(model: ScaledQP, sides: Sides, u: Vector, w: Vector) -> MehrotraState | None:
    """Center an earlier solution, at a μ as large as its residuals in the new problem.

    Each pair of slack and multiplier keeps its difference, and gets the product μ. That is the
    smoothing of Chen, Goulart and Jones, "A warmstarting technique for general conic optimization
    in interior point methods" (2025). Returns None if the start is too far off to be of use.
    """
    comm, values = model.run.comm, model.kkt_residual(u)
    v, z = sides.values(u, values), np.maximum(sides.sign * w[sides.at], 0)
    s = sides.distances(v)
    residuals = sides.infeasibility(v, values), sides.stationarity(Iterate(u, v, s, z), values)
    await comm.add_up(model.layout.links, *residuals)
    worst = max(*map(largest, residuals), np.max(-s, initial=PC.WARM_MU[0]))
    own = _WarmStartSums(float(sides.weights.sum()), float(worst), largest(u))
    ((count, mu, size),) = await comm.reduce(own)
    if not (mu <= PC.WARM_MU[1] and size <= PC.WARM_SIZE):
        return None
    larger, root = (abs(s - z) + np.sqrt((s - z) ** 2 + 4 * mu)) / 2, float(np.sqrt(mu))
    s = np.where(s > z, larger, mu / larger)
    state = _state(interior_point(sides, u, s, mu / s), count, root, root)
    state.steps_left = PC.WARM_STEPS
    return state


async def resumed_start(
    model: ScaledQP, sides: Sides, u: Vector, w: Vector
) -> MehrotraState | None:
    """From a point at which this method was stopped. None if it is not an interior one."""
    s = abs(sides.distances(sides.values(u, model.kkt_residual(u))))
    z, weights = np.maximum(sides.sign * w[sides.at], 0), sides.weights
    own = weights.sum(), weights @ (w[sides.at] == 0), weights @ (s * z)
    ((count, idle, gap),) = await model.run.comm.reduce(_ResumedSums(*map(float, own)))
    if idle > PC.RESUMED_IDLE * count or not PC.RESUMED_MU * count < gap < np.inf:
        return None
    root = float(np.sqrt(gap / count))
    least = PC.RESUMED_CENTRALITY * gap / count
    s = np.maximum(s, least / np.maximum(z, root))
    return _state(interior_point(sides, u, s, np.maximum(z, least / s)), count, root, root)


def _state(it: Iterate, sides: float, primal: float, dual: float) -> MehrotraState:
    """`primal` and `dual` are the usual slack and multiplier."""
    return MehrotraState(it, IterateNorms(sides * primal * dual, sides, primal, dual, 1.0, 1.0))
