"""The check that a QP is convex, which names the agent at fault."""

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.optimize.kkt.factor import LocalFactor
from dcg_net.optimize.kkt.pattern import KKTMatrix
from dcg_net.optimize.kkt.system import Regularization
from dcg_net.optimize.parameters import Convexity, Optimality
from dcg_net.optimize.problems.qp import QPData
from dcg_net.optimize.qp.model import ScaledQP
from dcg_net.solvers.preconditioners.superlu import Singular
from dcg_net.values.arrays import Matrix, Vector, largest

_REMEDY = "Make the cost convex, or use solve_nlp."


def is_convex(B: Matrix) -> bool:
    """For a large B, this is a long task."""
    diagonal, used = B.diagonal(), np.flatnonzero(np.diff(B.indptr))
    if B.nnz == np.count_nonzero(diagonal > 0):
        return True
    if (diagonal[used] <= 0).any():
        return False
    scale = 1 / np.sqrt(diagonal[used])
    M = KKTMatrix.of(B[used][:, used], used[:0]).scaled(scale, scale)
    try:
        return LocalFactor(M, _allowance(M)).negatives == 0
    except Singular:
        return False


async def require_convex_sum(model: ScaledQP, qp: QPData, is_own_convex: bool) -> None:
    """For when some agent's B is not convex. At a KKT point, `converged` would promise too much."""
    run, layout, M = model.run, model.layout, model.matrix
    comm, rows, is_equal = run.comm, layout.is_row, model.lower == model.upper
    curvature = M.scaled(1.0 * ~rows, 1.0 * ~rows)
    is_flat = ~rows & (curvature.row_maxima == 0)
    scale = max(await comm.max(largest(curvature.values)), Optimality.TINY)
    penalties = np.where(rows, -1 / scale, Convexity.FLAT * scale * is_flat)
    slack = _allowance(curvature) + layout.weights * Convexity.STIFF * penalties
    # The other agents may make up for it, and failing that the equalities.
    for held in (is_equal & ~rows, is_equal):
        system = await run.factor(layout, M, slack, held != rows, Regularization())
        solve, _ = await system.begin(comm, [layout.signs * np.cos(np.arange(layout.size))])
        is_definite = await solve.finish(comm, [1], limited=False) is not None
        is_any_wrong = await comm.any(not system.has_correct_inertia)
        comm.check_time()
        if is_definite:
            return
    if not (system.has_correct_inertia or qp.shared):
        where = "along its constraints Gx = e" if qp.e.size else "in some direction"
        raise InputError(f"B has negative curvature {where}{_how_much(qp.B)}. {_REMEDY}")
    if not (system.has_correct_inertia and (is_own_convex or is_any_wrong)):
        raise InputError(f"B has negative curvature that no other agent makes up for. {_REMEDY}")
    await comm.reduce()  # for the error of an agent that is at fault
    raise InputError(f"the cost has negative curvature. {_REMEDY}")


def _allowance(B: KKTMatrix) -> Vector:
    entries = B.row_sums(1.0 * (B.values != 0))
    return Convexity.ROUNDED * np.sqrt(entries) * abs(B.diagonal())


def _how_much(B: Matrix) -> str:
    if B.shape[0] > Convexity.LISTED:
        return ""
    values = np.linalg.eigvalsh(sparse.csr_array(B).toarray())
    is_slight = -values[0] < Convexity.SLIGHT * values[-1]
    hint = ". If B was rounded, add that much to its diagonal" if is_slight else ""
    return f": its eigenvalues go from {values[0]:.3g} to {values[-1]:.3g}{hint}"
