"""Why a QP was not solved.

The steps of a method that diverges are a poor witness. So this solves two problems that always
have a solution: for the least violation, and for the steepest ray along which nothing curves.
"""

import copy
from dataclasses import replace

import numpy as np
from scipy import sparse

from dcg_net.optimize.communicator import Ended
from dcg_net.optimize.formulation.problem import Coupling, Point, Problem
from dcg_net.optimize.problems.qp import QP
from dcg_net.optimize.qp import model as quadratic
from dcg_net.optimize.qp.certificates import REACH, Fault, find_fault
from dcg_net.optimize.qp.mehrotra import cold_start, predict_and_correct
from dcg_net.optimize.qp.model import Matrices, ScaledQP
from dcg_net.optimize.record import Record
from dcg_net.values.arrays import Matrix

_STIFFNESS = 1e6
"""A ray counts as flat if its curvature is so many times less than B's diagonal suggests."""

_MAX_STEPS = 100


async def diagnose(model: ScaledQP, qp: QP, suspected: Fault | None) -> Fault | None:
    if suspected == "infeasible":
        return suspected
    if (proof := await _least_violation(model, qp)) is None:
        return None
    if await find_fault(model, proof) == "infeasible":
        return "infeasible"
    return suspected or ("unbounded" if await _has_ray(model, qp) else None)


async def _least_violation(model: ScaledQP, qp: QP) -> Matrix:
    """Its multipliers, as nodes. Each row gives way by a variable of its own, at a price."""
    form, n, m = model.form, qp._n, qp._J.shape[0]
    give = sparse.diags_array(1 / model.to_method, format="csr")
    near = abs(np.array([model.lower, model.upper])) < REACH * model.sizes.spread
    limits = np.where(
        near | form.is_row & model.is_equal, form.limits(model.problem), [[-np.inf], [np.inf]]
    )
    elastic = copy.copy(qp)
    elastic._n, elastic._c = n + m, np.zeros(n + m)
    elastic._B = sparse.csr_array(sparse.diags_array(np.repeat([0.0, 1], [n, m])))
    elastic._J = sparse.hstack([qp._J, give[form.own_rows, form.own_rows]], "csr")
    elastic._A = sparse.hstack([qp._A, sparse.csr_array((qp._b.size, m))], "csr")
    elastic._L = sparse.hstack([1e4 * qp._L, give[form.couplings, form.couplings]], "csr")
    if (point := await _solve(model, elastic, limits)) is None:
        return None
    proof = np.zeros(form.size)
    proof[form.own_rows], proof[form.couplings] = point.y, point.lam
    return proof / model.scaling.nodes


async def _has_ray(model: ScaledQP, qp: QP) -> bool:
    """Project the cost's descent on the directions that no limit ends and that hardly curve."""
    scaling, limits = model.scaling, np.array(model.form.limits(model.problem))
    usual = model.problem.ties.weights / (scaling.nodes[model.form.x] ** 2 * scaling.cost)
    metric, stiff = np.where(qp._B.diagonal() > 0, qp._B.diagonal(), usual), copy.copy(qp)
    stiff._B = sparse.csr_array(_STIFFNESS * qp._B + sparse.diags_array(metric))
    if (ray := await _solve(model, stiff, np.where(np.isfinite(limits), 0, limits))) is None:
        return False
    # The descent is the ray's length squared plus its curvature, which must be the lesser part.
    terms = -qp._c @ ray.x, metric @ ray.x**2, (qp._c**2 / metric).sum()
    descent, length, steepest = await model.run.comm.sum(*terms)
    return descent > 1e-14 * steepest and length > descent / 10


async def _solve(model: ScaledQP, qp: QP, limits: Matrix) -> Point | None:
    """A variant of the model's QP, with the `limits` of its nodes. Further variables have none."""
    form, run = model.form, replace(model.run, record=Record(), max_steps=_MAX_STEPS)
    ties, added = (
        Coupling(qp, form.ties.numbering, run.comm.net.overlap.multiplicity),
        qp._n - form.x.stop,
    )
    bounds = (
        np.append(side[form.x], [end] * added)
        for side, end in zip(limits, (-np.inf, np.inf), strict=True)
    )
    problem = Problem(ties, bounds, limits[:, form.own_rows], limits[1, form.couplings])
    variant = await quadratic.prepare(run, problem, Matrices(qp, ties), qp._c)
    try:
        await predict_and_correct(variant, await cold_start(variant))
    except Ended as end:
        if end.status == "deadline":
            raise
    is_near = run.record.kept and run.record.best.report.error < 1e-4
    return run.record.best.point if is_near else None
