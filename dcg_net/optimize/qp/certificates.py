"""Proofs that a QP has no solution.

With no feasible point, the multipliers run off along a direction that proves it (Farkas's lemma).
With no least cost, the variables do. Either may show in one of the method's steps.
"""

from typing import NamedTuple

import numpy as np

from dcg_net.optimize.communicator import Reason
from dcg_net.optimize.parameters import Certificate
from dcg_net.optimize.qp.model import ScaledQP
from dcg_net.solvers.reduction import Sum
from dcg_net.values.arrays import Vector


class InfeasibilityCertificate(NamedTuple):
    fault: Reason
    step: Vector


class CertificateTerms(NamedTuple):
    support: Sum[float]
    support_terms: Sum[float]
    descent: Sum[float]
    descent_terms: Sum[float]
    ray_violation: Sum[float]

    def fault(self, model: ScaledQP) -> Reason | None:
        """Unbounded means only that the cost falls for ever, if there is a feasible point."""
        margin = Certificate.MARGIN * model.run.tolerance.rtol
        if -self.support > margin * self.support_terms:
            return "infeasible"
        needed = margin * self.descent_terms + _reach(model) * self.ray_violation
        return "unbounded" if -self.descent > needed else None


async def evidence(model: ScaledQP, step: Vector) -> CertificateTerms:
    """Return this agent's record, after one exchange."""
    layout, lower, upper, reach = model.layout, model.lower, model.upper, _reach(model)
    rows, ahead = layout.is_row, np.where(step > 0, upper, -lower)
    dy, dx = np.where(rows & (ahead < reach), step, 0), np.where(rows | (ahead < np.inf), 0, step)
    pull, push = np.where(rows, 0, model.matrix @ dy), model.matrix @ dx
    await model.run.comm.add_up(layout.links, pull, push)

    # Any x within the limits and the reach has 0 = dyᵀ(Jx) − (Jᵀdy)ᵀx ≤ the sum of these terms.
    w = np.where(rows, dy, -layout.weights * pull)
    terms = w * np.where(w > 0, np.minimum(upper, reach), np.maximum(lower, -reach))

    # Along dx the cost falls, with no curvature and no limit in the way.
    is_hindered = ~rows | np.isfinite(np.where(push > 0, upper, lower))
    slopes, ray_violation = model.linear * dx, layout.weights * abs(push * is_hindered)
    return CertificateTerms(
        *(float(v.sum()) for v in (terms, abs(terms), slopes, abs(slopes), ray_violation))
    )


async def find_fault(model: ScaledQP, step: Vector) -> Reason | None:
    return (await model.run.comm.reduce(await evidence(model, step)))[0].fault(model)


def _reach(model: ScaledQP) -> float:
    return Certificate.REACH * model.sizes.spread
