"""Why a QP was not solved.

The steps of a method that diverges are a poor witness. So this solves two problems that always
have a solution: for the least violation, and for the steepest ray along which nothing curves.

The violation is a weighted sum of squares. Its multipliers are unique, and are zero for every row
that is in no conflict. Those of a sum of magnitudes are not, wherever two limits just touch.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.optimize.communicator import Conflict, Terminated
from dcg_net.optimize.formulation.problem import Coupling, Point, Problem
from dcg_net.optimize.formulation.standard_form import StandardForm
from dcg_net.optimize.kkt.assembly import Assembly
from dcg_net.optimize.kkt.newton import Sides
from dcg_net.optimize.parameters import Certificate
from dcg_net.optimize.problems.qp import QPData
from dcg_net.optimize.qp.certificates import InfeasibilityCertificate, find_fault
from dcg_net.optimize.qp.mehrotra import Mehrotra
from dcg_net.optimize.qp.model import Matrices, ScaledQP, UnscaledQP, prepare
from dcg_net.optimize.qp.starting_point import cold_start
from dcg_net.optimize.record import Record
from dcg_net.optimize.termination import conflicts
from dcg_net.optimize.termination.conflicts import Support
from dcg_net.solvers.reduction import Sum
from dcg_net.values.arrays import Matrix, Vector

INFEASIBLE = "The problem is infeasible: no point meets all its constraints and limits."
_UNBOUNDED = "The problem is unbounded, as far as rounding can tell. Add the limit that it lacks."
_NONE = np.array([[-np.inf], [np.inf]])


class _Ray(NamedTuple):
    descent: Sum[float]
    length: Sum[float]
    steepest: Sum[float]


async def diagnose(model: ScaledQP, qp: QPData, found: InfeasibilityCertificate | None) -> None:
    """Raise `Terminated` if the problem has no solution. `found` is what a step has shown."""
    comm = model.run.comm
    own = await comm.net.offload(partial(_own_conflict, model, qp), "set-up")
    if await comm.any(own is not None):
        raise Terminated(
            "inconsistent", INFEASIBLE, "infeasible", await conflicts.named(comm, qp, own)
        )
    is_proved = found is not None and found.fault == "infeasible"
    try:
        w, is_known = await _least_violation(model, qp)
    except Terminated:
        if not is_proved:
            raise
        w, is_known = None, False
    if w is None and found and is_proved:
        w = await _with_bounds(model, found.step)
    if w is not None:
        conflict = await _fewest_agents(model, qp, await conflicts.support_of(model, w))
        raise Terminated("inconsistent", INFEASIBLE, "infeasible", conflict)
    if is_known and (found or await _has_ray(model, qp)):
        raise Terminated("stagnated", _UNBOUNDED, "unbounded")


def _own_conflict(model: ScaledQP, qp: QPData) -> Support | None:
    G = qp.J[: qp.e.size] @ sparse.diags_array(model.scaling.nodes[model.form.x])
    if (y := conflicts.farkas_multipliers(G, qp.e, qp.e, model.run.tolerance.rtol)) is not None:
        row = np.flatnonzero(y)[0]
        raise InputError(f"its constraints Gx = e contradict each other, as in row {row}.")
    return conflicts.own_conflict(model, qp, qp.J, model.qp.vectors[1:, model.form.own_rows])


async def _fewest_agents(model: ScaledQP, qp: QPData, support: Support) -> Conflict:
    """The deletion filter (Chinneck and Dravnieks, 1991), on whole agents."""
    comm, needed = model.run.comm, set[str]()
    name, agents = comm.net.overlap.name, await conflicts.members(comm, support)
    while 2 < len(agents) <= Certificate.FILTERED_AGENTS and (left := set(agents) - needed):
        spared = max(left)
        try:
            w, _ = await _least_violation(model, qp, name in agents and name != spared)
        except Terminated:  # the deadline
            break
        needed.add(spared)
        if w is not None:
            support = await conflicts.support_of(model, w, name in agents and name != spared)
            agents = await conflicts.members(comm, support)
    return await conflicts.named(comm, qp, support)


async def _least_violation(
    model: ScaledQP, qp: QPData, counts: bool = True
) -> tuple[Vector | None, bool]:
    """Return the nodes' multipliers if they prove infeasibility, and whether it was solved.

    Each row gives way by a variable of its own, at a price. Unless this agent `counts`, its
    constraints are left out.
    """
    form, n, (m, k) = model.form, qp.n, (qp.J.shape[0], qp.b.size)
    limits = model.qp.vectors[1:].copy()
    limits[:, form.x] = qp.bounds()
    is_near = abs(limits * model.to_method) < Certificate.REACH * model.sizes.spread
    limits = np.where(counts & (is_near | form.is_row & (limits[0] == limits[1])), limits, _NONE)
    give = sparse.diags_array(1 / model.to_method, format="csr")
    own, coupled = give[form.own_rows, form.own_rows], give[form.couplings, form.couplings]
    free = coupled[:, : 0 if counts else k]
    prices = np.repeat([0.0, 1, 0], [n, m, free.shape[1]])
    elastic = replace(
        qp,
        n=prices.size,
        linearized_at=None,
        c=0 * prices,
        B=sparse.csr_array(sparse.diags_array(prices)),
        J=sparse.hstack([qp.J, own, sparse.csr_array((m, free.shape[1]))], "csr"),
        A=sparse.hstack([qp.A, sparse.csr_array((k, m)), free], "csr"),
        L=sparse.hstack([Certificate.SOFT * qp.L, coupled], "csr"),
    )
    if (point := await _solve(model, elastic, limits, qp.b)) is None:
        return None, False
    _, w = model.nodes(Point(point.x[:n], point.y, point.lam, point.z[:n]))
    is_proof = await find_fault(model, w * form.is_row) == "infeasible"
    return w if is_proof else None, True


async def _with_bounds(model: ScaledQP, step: Vector) -> Vector:
    """Complete the rows' multipliers with those of the bounds that they press on."""
    is_row = model.form.is_row

    def with_a_limit(w: Vector) -> Vector:
        return w * np.isfinite(np.where(w > 0, model.upper, model.lower))  # type: ignore[no-any-return]

    y = with_a_limit(step) * is_row
    pull = (model.matrix @ y) * ~is_row
    await model.run.comm.add_up(model.layout.links, pull)
    return with_a_limit(y - pull)


async def _has_ray(model: ScaledQP, qp: QPData) -> bool:
    """Project the cost's descent on the directions that no limit ends and that hardly curve."""
    (nodes, residuals), limits, x = model.scaling, model.qp.vectors[1:], model.form.x
    usual = model.problem.coupling.weights / (nodes[x] * residuals[x])
    metric = np.where(qp.B.diagonal() > 0, qp.B.diagonal(), usual)
    stiff = replace(
        qp, B=sparse.csr_array(Certificate.STIFFNESS * qp.B + sparse.diags_array(metric))
    )
    if not (ray := await _solve(model, stiff, np.where(np.isfinite(limits), 0, limits), 0 * qp.b)):
        return False
    # The descent is the ray's length squared plus its curvature, which must be the lesser part.
    terms = -qp.c @ ray.x, metric @ ray.x**2, (qp.c**2 / metric).sum()
    ((descent, length, steepest),) = await model.run.comm.reduce(_Ray(*map(float, terms)))
    return descent > Certificate.DESCENT * steepest and Certificate.CURVED * length > descent


async def _solve(model: ScaledQP, qp: QPData, limits: Matrix, b: Vector) -> Point | None:
    """Solve a variant of the QP, with the `limits` of its nodes. Further variables have none."""
    form, run = model.form, replace(model.run, record=Record(), max_steps=Certificate.STEPS)
    coupling = Coupling(qp, form.coupling.numbering, run.comm.net.overlap.multiplicity)
    bounds = np.hstack([limits[:, form.x], np.tile(_NONE, qp.n - form.x.stop)])
    problem = Problem(coupling, bounds, limits[:, form.own_rows], b)
    await problem.agree(run.comm, Point(*map(np.zeros, (qp.n, 0, b.size, qp.n))))
    task = partial(Matrices.analyzed, qp, Assembly(StandardForm(coupling, qp.J.shape[0])))
    matrices = await run.comm.local(task, model.matrix.pattern.work)
    variant = await prepare(UnscaledQP(run, problem, matrices, qp))
    sides = Sides(variant.layout, variant.lower, variant.upper)
    try:
        await Mehrotra(variant, sides, await cold_start(variant, sides)).run()
    except Terminated as end:
        if end.status == "deadline":
            raise
    is_near = run.record.kept and run.record.best.report.error < Certificate.NEAR
    return run.record.best.point if is_near else None
