"""Checks that a QP is one that the method may solve, and that name the agent at fault."""

from functools import partial

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.optimize.kkt.partitioned import PartitionedKKT
from dcg_net.optimize.kkt.system import factored
from dcg_net.optimize.problems.qp import QP
from dcg_net.optimize.qp.model import ScaledQP
from dcg_net.values.arrays import Matrix, Vector, largest

ROUNDED = 1e-9
"""Of B's diagonal, curvature may be negative by this much, and count as none."""

_STIFF = 1e-6
"""The equalities count as a penalty of one over this."""

_NONE = np.zeros(0, np.int64)
_REMEDY = "Make the cost convex, or use solve_nlp."


async def require_convex(model: ScaledQP, qp: QP) -> None:
    """At a KKT point of a problem that is not, `converged` would promise too much."""
    comm, form = model.run.comm, model.form
    convex = await comm.local(partial(_is_convex, qp._B), qp._B.nnz)
    if not (await comm.max(not convex))[0]:
        return
    M, rows = model.pieces.whole, form.is_row
    curvature = M[:, : form.variables][: form.variables]
    is_flat = ~rows & (np.pad(abs(curvature).sum(axis=1), (0, rows.sum())) == 0)
    (scale,) = await comm.max(largest(curvature))
    slack = np.pad(_allowance(curvature), (0, rows.sum()))
    slack += form.weights * _STIFF * np.where(rows, -1 / scale, scale / 100 * is_flat)
    options = model.run.options.model_copy(update={"max_iterations": None})
    # The other agents may make up for it, and failing that the equalities.
    for held in (model.is_equal & ~rows, model.is_equal):
        system = await factored(comm, form, model.pieces, slack, held != rows)
        _, definite = await system.solve(comm, options, np.cos(np.arange(form.size) ** 2.0), 0.0)
        (unsound,) = await comm.max(not system.has_correct_inertia)
        comm.check_time()
        if definite and not unsound:
            return
    if not (system.has_correct_inertia or qp._shared):
        where = "along its constraints Gx = e" if qp._e.size else "in some direction"
        raise InputError(f"B has negative curvature {where}{_how_much(qp._B)}. {_REMEDY}")
    if not (system.has_correct_inertia and (convex or unsound)):
        raise InputError(f"B has negative curvature that no other agent makes up for. {_REMEDY}")
    await comm.sum()  # for the error of an agent that is at fault
    raise InputError(f"the cost has negative curvature. {_REMEDY}")


def require_consistent(qp: QP) -> None:
    """After a failure: Gx = e alone must have a solution, row by row."""
    G, e = qp._J[: qp._e.size], qp._e
    if not e.size:
        return
    rows = 1 / _lengths(G)
    columns = 1 / _lengths((sparse.diags_array(rows) @ G).T)
    G, e = sparse.diags_array(rows) @ G @ sparse.diags_array(columns), rows * e
    n, both = qp._n, np.zeros(qp._n + e.size)
    pieces = PartitionedKKT(sparse.block_array([[None, G.T], [G, None]], format="csr"), _NONE)
    factor, x = pieces.factor(np.repeat([1, -1e-10], [n, e.size])), np.zeros(n)
    for _ in range(20):
        both[pieces.private] = factor.solve(np.append(np.zeros(n), e - G @ x)[pieces.private])
        x += both[:n]
    change = G @ both[:n]
    residual = abs(G @ x - e)
    # What is left, and no longer falls, is the least-squares residual.
    stays = (residual > 1e-6 * (abs(G) @ abs(x) + abs(e))) & (residual > 1e3 * abs(change))
    if (stays & (e != 0)).any():
        raise InputError(
            f"its constraints Gx = e contradict each other, as in row {stays.argmax()}."
        )


def _lengths(M: Matrix) -> Vector:
    sums = abs(M).sum(axis=1)
    return np.where(sums > 0, sums, 1)


def _scaled(B: Matrix) -> Matrix:
    used = np.flatnonzero(np.diff(B.indptr))
    B = B[used][:, used]
    scale = sparse.diags_array(1 / np.sqrt(np.where(B.diagonal() != 0, abs(B.diagonal()), 1e-200)))
    return sparse.csr_array(scale @ B @ scale)


def _is_convex(B: Matrix) -> bool:
    diagonal = B.diagonal()
    if B.nnz == np.count_nonzero(diagonal > 0):
        return True
    if (diagonal[np.diff(B.indptr) > 0] <= 0).any():
        return False
    B = _scaled(B)
    return PartitionedKKT(B, _NONE).factor(_allowance(B)).negatives == 0


def _allowance(B: Matrix) -> Vector:
    return ROUNDED * np.sqrt((B != 0).sum(axis=1)) * abs(B.diagonal())  # type: ignore[no-any-return]


def _how_much(B: Matrix) -> str:
    if B.shape[0] > 500:
        return ""
    values = np.linalg.eigvalsh(B.toarray())
    is_slight = -values[0] < 1e-4 * values[-1]
    hint = ". If B was rounded, add that much to its diagonal" if is_slight else ""
    return f": its eigenvalues go from {values[0]:.3g} to {values[-1]:.3g}{hint}"
