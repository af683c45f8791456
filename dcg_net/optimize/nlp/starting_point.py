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
from dcg_net.values.arrays import largest


async def first_iterate(
    model: ScaledNLP, sides: Sides, point: Point, values: Values, is_warm: bool
) -> Iterate:
    """Its x is the point's, which lies strictly inside the bounds."""
    form, (u, w), margin = model.form, await model.complete_nodes(point), Barrier.MARGIN[is_warm]
    added = slice(form.x.stop, form.variables)
    u[added] = inside(u, model.lower, model.upper, margin)[added]
    v = sides.values(u, inside(model.scaled(u, values).rows, model.lower, model.upper, margin))
    s = np.maximum(sides.distances(v), Optimality.TINY)
    if not is_warm:
        return await with_estimated_multipliers(
            model, sides, Iterate(u, v, s, 1 + Barrier.TILT * sides.sign)
        )
    z = np.maximum(sides.sign * w[sides.at], Barrier.FIRST_MU[True] / s)
    return Iterate(np.where(sides.inequalities, sides.multipliers(z), u), v, s, z)


async def with_estimated_multipliers(model: ScaledNLP, sides: Sides, it: Iterate) -> Iterate:
    """Give the rows the multipliers that leave the least dual residual, (36)."""
    run, layout, is_row = model.run, model.layout, model.layout.is_row
    it = it._replace(u=it.u * ~is_row)
    if not await run.comm.any((is_row & ~sides.pinned).any()):
        return it
    at, w = await model.linearize(it.u), layout.weights * sides.multipliers(it.z)
    pattern = at.matrix.pattern
    J = KKTMatrix(pattern, at.matrix.values * (is_row[pattern.rows] | is_row[pattern.columns]))
    diagonal = np.where(is_row, -1.0 * sides.inequalities, layout.weights)
    system = await run.factor(layout, J, diagonal, sides.pinned, Regularization.usual(layout, J))
    solve, _ = await system.begin(run.comm, [-at.gradient - w])
    y = await solve.finish(run.comm, [1], Barrier.ESTIMATE_GOAL, limited=False)
    if y is None or not await run.comm.max(largest(y * is_row)) <= Barrier.LARGEST_ESTIMATE:
        return it
    return it._replace(u=np.where(is_row, y, it.u))
