"""The barrier method's first iterate: section 3.6 of Wächter and Biegler (2006)."""

import numpy as np

from dcg_net.optimize.formulation.problem import Point
from dcg_net.optimize.kkt.newton import Iterate, Sides
from dcg_net.optimize.kkt.pattern import KKTMatrix
from dcg_net.optimize.kkt.system import Regularization
from dcg_net.optimize.nlp.evaluator import inside
from dcg_net.optimize.nlp.model import ScaledNLP
from dcg_net.optimize.parameters import Barrier, Optimality
from dcg_net.optimize.problems.part import Values
from dcg_net.values.arrays import Vector, largest


async def cold_iterate(model: ScaledNLP, sides: Sides, point: Point, values: Values) -> Iterate:
    """Only the point's x is used, which lies strictly inside the bounds."""
    u, _ = await model.complete_nodes(point)
    primal = _inside(model, sides, u, values, Barrier.BOUND_PUSH[False])
    z = 1 + Barrier.MULTIPLIER_ASYMMETRY * sides.sign
    return await with_estimated_multipliers(model, sides, Iterate(*primal, z))


async def warm_iterate(
    model: ScaledNLP, sides: Sides, point: Point, values: Values, push: float, mu: float
) -> Iterate:
    """The point's multipliers are kept, but no product s·z is left below `mu`."""
    u, w = await model.complete_nodes(point)
    u, v, s = _inside(model, sides, u, values, push)
    z = np.maximum(sides.sign * w[sides.at], mu / s)
    return Iterate(np.where(sides.inequalities, sides.multipliers(z), u), v, s, z)


def _inside(
    model: ScaledNLP, sides: Sides, u: Vector, values: Values, push: float
) -> tuple[Vector, Vector, Vector]:
    """Return u, v and s, with the slack variables pushed off their limits."""
    added = slice(model.form.x.stop, model.form.variables)
    if added.start < added.stop:
        u[added] = inside(u[added], model.lower[added], model.upper[added], push)
    v = sides.values(u, inside(model.scaled(u, values).rows, model.lower, model.upper, push))
    return u, v, np.maximum(sides.distances(v), Optimality.TINY)


async def with_estimated_multipliers(model: ScaledNLP, sides: Sides, it: Iterate) -> Iterate:
    """Give the rows the multipliers that leave the least dual residual, (36)."""
    run, layout, is_row = model.run, model.layout, model.layout.is_row
    it = it._replace(u=it.u * ~is_row)
    at, w = await model.linearize(it.u), layout.weights * sides.multipliers(it.z)
    pattern = at.matrix.pattern
    J = KKTMatrix(pattern, at.matrix.values * (is_row[pattern.rows] | is_row[pattern.columns]))
    diagonal = np.where(is_row, -1.0 * sides.inequalities, layout.weights)
    system = await run.factor(layout, J, diagonal, sides.pinned, Regularization.usual(layout, J))
    solve, _ = await system.begin(run.comm, [-at.gradient - w])
    y = await solve.finish(run.comm, [1], Barrier.ESTIMATE_GOAL, limited=False)
    if y is None or not await run.comm.max(largest(y * is_row)) <= Barrier.LAMBDA_MAX:
        return it
    return it._replace(u=np.where(is_row, y, it.u))
