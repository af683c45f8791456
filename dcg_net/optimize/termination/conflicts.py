"""Which constraints contradict one another, and whose they are."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dcg_net.optimize.communicator import Communicator, Conflict, Terminated
from dcg_net.optimize.formulation.model import Model
from dcg_net.optimize.formulation.problem import Problem
from dcg_net.optimize.parameters import Certificate, Optimality
from dcg_net.optimize.problems.part import Derivatives, PartData, Values
from dcg_net.values.arrays import Matrix, Vector, largest

_NO_ROOM = "The problem is infeasible: agents' bounds on a shared variable exclude one another."


class Support(NamedTuple):
    """An agent's share of a proof of infeasibility. What is not zero takes part."""

    lower: Vector
    upper: Vector
    """For the variables' bounds."""
    rows: Vector
    couplings: Vector


async def support_of(model: Model, w: Vector, counts: bool = True) -> Support:
    """From the multipliers of all nodes' limits, at a point of least violation.

    Unless this agent `counts`, its constraints were left out there.
    """
    form, comm = model.form, model.run.comm
    w = w * (abs(w) > Certificate.NEGLIGIBLE * await comm.max(largest(w)))
    bounds = np.maximum(-w[form.x], 0), np.maximum(w[form.x], 0)
    support = Support(*bounds, abs(w[form.own_rows]), abs(w[form.couplings]))
    return await _with_one_owner(comm, model.problem, support, counts)


async def _with_one_owner(
    comm: Communicator, problem: Problem, support: Support, counts: bool = True
) -> Support:
    """Of a shared variable's bound, only one agent that gave it need be named.

    That is one which takes part anyway, if there is such.
    """
    (where, slots), net = problem.coupling.variables, comm.net
    bounds = np.array(support[:2])
    wanted, bounds[:, where] = bounds[:, where], 0
    takes_part = bounds.any() or support.rows.any() or support.couplings.any()
    priority = (1 + takes_part) * len(net.names) - net.names.index(net.overlap.name)
    claims, (lower, upper) = np.zeros((2, net.overlap.length)), problem.shared_bounds.own
    claims[:, slots] = [lower, -upper] if counts else -np.inf
    claims = priority * (claims == (await comm.extremes(claims))[0])
    bounds[:, where] = wanted * (claims == (await comm.extremes(claims))[0])[:, slots]
    return support._replace(lower=bounds[0], upper=bounds[1])


async def require_consistent_bounds(
    comm: Communicator, part: PartData, problem: Problem, any_has_none: bool
) -> None:
    """The bounds that the holders give a shared variable must not exclude one another."""
    if any_has_none:
        crossed = (problem.lb > problem.ub).astype(float)
        rows = problem.lower.size, problem.b.size
        support = await _with_one_owner(
            comm, problem, Support(crossed, crossed, *map(np.zeros, rows))
        )
        raise Terminated("inconsistent", _NO_ROOM, "infeasible", await named(comm, part, support))


async def members(comm: Communicator, support: Support | None) -> list[str]:
    """Return the agents that take part. That is all that they learn of one another."""
    flags = await comm.net.gather(b"1" * bool(support and np.concatenate(support).any()))
    return [name for name, flag in zip(comm.net.names, flags, strict=True) if flag]


async def named(comm: Communicator, part: PartData, support: Support | None) -> Conflict:
    own: list[tuple[str, int]] = []
    if support:
        for name, side in zip(part.bound_names, support[:2], strict=True):
            own += [(name, at) for at in np.flatnonzero(side).tolist()]
        own += map(part.row_name, np.flatnonzero(support.rows).tolist())
        own += [("A", index) for index in part.indices[support.couplings != 0].tolist()]
    return Conflict(await members(comm, support), own)


async def at_least_violation(
    model: Model, part: PartData, w: Vector, x: Vector, values: Values, slopes: Derivatives
) -> Conflict:
    """Name an NLP's conflict, from the multipliers `w` of the limits that keep it from holding.

    An agent whose share of those is infeasible by itself, once linearized, is the only one named.
    """
    comm, problem, J = model.run.comm, model.problem, slopes.jacobian
    support = await support_of(model, w)
    limits = np.array([problem.lower, problem.upper]) + (J @ x - values.rows)
    limits = np.where(support.rows > 0, limits, [[-np.inf], [np.inf]])
    own = await comm.net.offload(partial(own_conflict, model, part, J, limits), "set-up")
    return await named(comm, part, own if await comm.any(own is not None) else support)


def own_conflict(model: Model, part: PartData, J: Matrix, rows: Matrix) -> Support | None:
    """Find an irreducible conflict among this agent's constraints alone. It is a long task.

    Its own rows are `J`, with the limits `rows`.
    """
    coupling, problem = model.problem.coupling, model.problem
    is_own = (coupling.row_weights == 1) & (coupling.abs_L @ np.ones(coupling.L.shape[1]) == 0)
    couplings = np.where(coupling.at_most, -np.inf, problem.b), problem.b
    coupled = np.where(is_own, couplings, [[-np.inf], [np.inf]])
    lower, upper = np.hstack([part.bounds(), rows, coupled])
    M = sparse.vstack([sparse.eye_array(part.n), sparse.csr_array(J), coupling.A_rows], "csr")
    M = M @ sparse.diags_array(model.scaling.nodes[model.form.x])
    if (y := farkas_multipliers(M, lower, upper, model.run.tolerance.rtol)) is None:
        return None
    z, y, lam = np.split(y, np.cumsum([part.n, J.shape[0]]))
    return Support(np.maximum(-z, 0), np.maximum(z, 0), abs(y), abs(lam))


def farkas_multipliers(M: Matrix, lower: Vector, upper: Vector, rtol: float) -> Vector | None:
    """Return a proof that no x has lower ≤ Mx ≤ upper, positive at upper limits, or None.

    A vertex of {y ≥ 0: Aᵀy = 0, bᵀy = −1} names an irreducible subsystem of Ax ≤ b (Gleeson and
    Ryan, 1990), and the simplex method finds a vertex.
    """
    lengths, sides = abs(M) @ np.ones(M.shape[1]), np.array([-lower, upper])
    sides[:, lengths == 0] += Optimality.NOISE
    sides /= (lengths := np.where(lengths > 0, lengths, 1))
    ceiling = np.inf
    while scale := float(np.max(-sides, initial=0, where=-sides < ceiling)):
        side, row = np.nonzero(abs(sides) < Certificate.REACH * scale)
        signs = 2.0 * side - 1
        A, b = sparse.diags_array(signs / lengths[row]) @ M[row], sides[side, row] / scale
        if (y := _vertex(A, b, rtol)) is not None:
            return np.bincount(row, signs * y, M.shape[0]).astype(float)
        ceiling = scale * Certificate.VISIBLE
    return None


def _vertex(A: Matrix, b: Vector, rtol: float) -> Vector | None:
    from scipy.optimize import linprog  # which takes long to import

    equations, rhs = sparse.vstack([A.T, sparse.csr_array(b[None])]), np.zeros(A.shape[1] + 1)
    rhs[-1] = -1
    y = linprog(np.ones(b.size), A_eq=equations, b_eq=rhs, method="highs-ds").x
    if y is None:
        return None
    y = y * (y > 0)
    is_balanced = largest(y @ A) <= Certificate.NEGLIGIBLE * largest(y)
    return y if is_balanced and -b @ y > Certificate.MARGIN * rtol * (abs(b) @ y) else None
