"""Proofs that a QP has no solution.

With no feasible point, the multipliers run off along a direction that proves it (Farkas's lemma).
With no least cost, the variables do. Either may show in one of the method's steps.
"""

from typing import Literal

import numpy as np

from dcg_net.optimize.qp.model import ScaledQP
from dcg_net.values.arrays import Vector

REACH = 1e8
"""A proof must hold for all points up to so many times the largest constant in the problem."""

Fault = Literal["infeasible", "unbounded"]


async def find_fault(model: ScaledQP, step: Vector) -> Fault | None:
    """Unbounded means only that the cost falls for ever, if there is a feasible point."""
    form, lower, upper, comm = model.form, model.lower, model.upper, model.run.comm
    rows, weights, M, reach = (
        form.is_row,
        form.weights,
        model.pieces.whole,
        REACH * model.sizes.spread,
    )
    ahead = np.where(step > 0, upper, -lower)
    dy, dx = np.where(rows & (ahead < reach), step, 0), np.where(rows | (ahead < np.inf), 0, step)
    pull, push = np.where(rows, 0, M @ dy), M @ dx
    await comm.add_up(form.links, pull, push)

    # Any x within the limits and the reach has 0 = dyᵀ(Jx) − (Jᵀdy)ᵀx ≤ the sum of these terms.
    w = np.where(rows, dy, -weights * pull)
    terms = w * np.where(w > 0, np.minimum(upper, reach), np.maximum(lower, -reach))

    # Along dx the cost falls, with no curvature and no limit in the way.
    is_hindered = ~rows | np.isfinite(np.where(push > 0, upper, lower))
    slopes = model.linear * dx
    support, size, descent, steepness, hindrance = await comm.sum(
        terms.sum(),
        abs(terms).sum(),
        slopes.sum(),
        abs(slopes).sum(),
        weights @ abs(push * is_hindered),
    )
    rtol = model.run.tolerance.rtol / 10
    if -support > rtol * size:
        return "infeasible"
    return "unbounded" if -descent > rtol * steepness + reach * hindrance else None
