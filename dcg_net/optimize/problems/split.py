"""Cut a whole QP into parts that add up to it.

A partitioner gives each variable and each row an owner. An agent whose rows or cost reach another's
variable holds a copy, and shares it by name. A row with one entry becomes a bound. A very long row
would have one agent hold everything, and so becomes a coupling row.
"""

from typing import Any

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.optimize.problems import inputs
from dcg_net.optimize.problems.qp import QP
from dcg_net.problem.split import fill_empty, owners
from dcg_net.values.arrays import Indices, Matrix, Vector, as_symmetric, as_vector, as_whole
from dcg_net.values.names import counted, numbered

LONG_ROW = 200

Origins = dict[str, Indices]
"""By a part's argument, as `Solution.conflicts` names it: the row of A behind each position."""


def split_qp(P: Any, q: Any, A: Any, l: Any, u: Any, agents: int) -> dict[str, QP]:  # noqa: E741
    """Split "minimize ½xᵀPx + qᵀx subject to l ≤ Ax ≤ u" into one part for each agent.

    Parameters
    ----------
    P : array_like, sparse array or None
        The cost's symmetric Hessian, with both triangles. None for a linear program.
    q : array_like
        The cost's linear term.
    A : array_like, sparse array or None
        The constraints' rows. One with a single entry becomes a bound.
    l, u : array_like or None
        The rows' limits. None is infinite, and equal limits make an equality.
    agents : int
        The number of parts, which is at most the number of variables.

    Returns
    -------
    dict
        From names to QPs, as `launch_qp` takes it. A part's `variables` places its x.

    Examples
    --------
    >>> parts = split_qp(np.eye(2), [0, 0], [[1, 1]], l=2, u=2, agents=2)
    >>> x = np.zeros(2)
    >>> for name, solution in launch_qp(parts).items():
    ...     x[parts[name].variables] = solution.x
    >>> x.round(6)
    array([1., 1.])
    """
    return split_with_origins(P, q, A, (l, u), agents)[0]


def split_with_origins(
    P: Any, q: Any, A: Any, sides: tuple[Any, Any], agents: int
) -> tuple[dict[str, QP], dict[str, Origins]]:
    """Return the parts, and for each the rows of the whole A that its constraints come from."""
    q = as_vector(q, "q")
    n, agents = q.size, as_whole(agents, "agents", 1, 2**31)
    P = sparse.csr_array((n, n) if P is None else as_symmetric(P, "P", symbol="P"))
    P, A = inputs.shaped(P, "P", (n, n)), inputs.rows(A, "A", n)
    limits = inputs.limit(sides[0], "l", A.shape[0]), inputs.limit(sides[1], "u", A.shape[0])
    lower, upper = inputs.check_limits(*limits, ("l", "u"))
    if agents > n:
        raise InputError(
            f"A QP with {counted(n, 'variable')} cannot be split among {agents} agents: each needs "
            f"one. Use between 1 and {n}."
        )
    (lb, ub), tightest, kept = _bounds(A, lower, upper)
    A, lower, upper = A[kept], lower[kept], upper[kept]
    long = _long_rows(A, agents)
    C, b, at_most, picked = _one_sided(A[long], lower[long], upper[long])
    coupling_rows, own_rows = kept[long][picked], kept[~long]
    A, lower, upper = A[~long], lower[~long], upper[~long]
    both = owners(sparse.block_array([[P, A.T], [A, None]], format="csr"), agents)
    owner, row_owner, entries = fill_empty(both[:n], agents), both[n:], sparse.triu(P, format="coo")
    # Between two agents, entries go to the same one, which thus needs copies and the other none.
    holder = np.minimum(owner[entries.row], owner[entries.col])

    held = [
        np.unique(
            np.concatenate(
                [
                    np.flatnonzero(owner == k),
                    A[row_owner == k].indices,
                    *(ends[holder == k] for ends in entries.coords),
                ]
            )
        )
        for k in range(agents)
    ]
    copies, parts, origins = np.bincount(np.concatenate(held)), {}, {}
    for k, (name, variables) in enumerate(zip(numbered(agents), held, strict=True)):
        mine, rows, own = holder == k, row_owner == k, owner[variables] == k
        where = tuple(np.searchsorted(variables, ends[mine]) for ends in entries.coords)
        half = sparse.csr_array((entries.data[mine], where), (variables.size,) * 2)
        F = {"F": A[rows][:, variables], "lower": lower[rows], "upper": upper[rows]}
        parts[name] = part = QP(
            B=half + sparse.triu(half, 1).T,
            c=q[variables] * own,
            lb=np.where(own, lb[variables], -np.inf),
            ub=np.where(own, ub[variables], np.inf),
            A=C[:, variables] * own,
            b=b * (k == 0),
            at_most=at_most,
            shared={f"x[{variables[j]}]": j for j in np.flatnonzero(copies[variables] > 1)},
            **F,
        )
        part.variables = variables
        bound_rows = dict(zip(("lb", "ub"), tightest[:, variables], strict=True))
        origins[name] = {**bound_rows, "F": own_rows[rows], "A": coupling_rows}
    return parts, origins


def _bounds(A: Matrix, lower: Vector, upper: Vector) -> tuple[Vector, Indices, Indices]:
    """Return the bounds, the row that gives each, and the rows that remain.

    Bounds that exclude one another remain as rows, to be found infeasible.
    """
    n, counts = A.shape[1], np.diff(A.indptr)
    single = np.flatnonzero(counts == 1)
    columns, factors = A.indices[A.indptr[single]], A.data[A.indptr[single]]
    ends = np.sort([lower[single] / factors, upper[single] / factors], axis=0)
    lb, ub = np.full(n, -np.inf), np.full(n, np.inf)
    np.maximum.at(lb, columns, ends[0])
    np.minimum.at(ub, columns, ends[1])
    unfit = (lb > ub) | (lb >= inputs.INFINITE) | (ub <= -inputs.INFINITE)
    lb[unfit], ub[unfit] = -np.inf, np.inf
    kept = np.ones(counts.size, bool)  # whatever their limits, so that a start survives others
    kept[single] &= unfit[columns]
    bounds, tightest = np.array([lb, ub]), np.full((2, n), -1)
    side, k = np.nonzero(ends == bounds[:, columns])
    tightest[side, columns[k]] = single[k]
    return bounds, tightest, np.flatnonzero(kept)


def _long_rows(A: Matrix, agents: int) -> np.ndarray:
    """Each costs a partial sum at each agent, so there must be few beside their length."""
    counts: Indices = np.diff(A.indptr)
    return counts > max(LONG_ROW, agents * int(np.count_nonzero(counts > LONG_ROW)))


def _one_sided(
    A: Matrix, lower: Vector, upper: Vector
) -> tuple[Matrix, Vector, np.ndarray, Indices]:
    """Return rows Cx ≤ b or Cx = b, which of them are ≤, and the row of A behind each."""
    above, below = np.isfinite(upper), np.isfinite(lower) & (lower < upper)
    at_most = np.append((lower < upper)[above], np.ones(below.sum(), bool))
    return (
        sparse.vstack([A[above], -A[below]], "csr"),
        np.append(upper[above], -lower[below]),
        at_most,
        np.append(np.flatnonzero(above), np.flatnonzero(below)),
    )
