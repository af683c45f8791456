"""One agent's KKT matrix, with its private unknowns eliminated.

    ⎡ K  Wᵀ ⎤    K is indefinite. What the swarm gets is the Schur complement C − WK⁻¹Wᵀ.
    ⎣ W  C  ⎦    How many eigenvalues of K are negative comes with its factor.

A small or dense K is factored with pivoting. A sparse one is quasi-definite once it is regularized,
and so needs none.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dsytrf, dsytrs

from dcg_net.errors import InputError
from dcg_net.solvers.preconditioners import superlu
from dcg_net.solvers.preconditioners.factor import SMALL, shifted
from dcg_net.values.arrays import Indices, Matrix, Vector, as_dense
from dcg_net.values.memory import memory_room

PINNED = 1e30
"""On the diagonal, this keeps an unknown at zero."""

_COPIES = 8
"""Of the Schur complement, while it is made, sent and factored."""


class Factor(NamedTuple):
    solve: Callable[[Vector], Vector]
    """With K."""
    schur: Matrix
    negatives: int
    """−1 if K is singular."""


def compact(M: Matrix) -> Matrix:
    """Dense, where products with that are quicker."""
    rows, columns = M.shape
    return as_dense(M) if rows * columns <= max(SMALL**2, 3 * M.size) else M


class PartitionedKKT:
    """A symmetric matrix, cut into K, W and C. Each factorization adds its own diagonal."""

    def __init__(self, M: Matrix, linked: Indices) -> None:
        if linked.size > SMALL and _COPIES * 8 * linked.size**2 > memory_room():
            raise InputError(
                f"it has {linked.size:,} shared variables and coupling rows, whose dense matrix "
                "would not fit in memory. Split the problem where fewer tie its parts together."
            )
        self.whole, self.linked = compact(M), linked
        M, private = self.whole, np.setdiff1d(np.arange(M.shape[0]), linked, assume_unique=True)
        self._is_dense = not sparse.issparse(M) or private.size <= SMALL
        if not self._is_dense:
            pattern = abs(M[private][:, private]) + sparse.eye_array(private.size)
            private = private[superlu.ordering(sparse.csr_array(pattern))]
        self.private, self.entries = private, int(M.size)
        self.work = self.entries + linked.size**2 if sparse.issparse(M) else self.entries // 4
        self.W, self._C, self._K = (
            M[linked][:, private],
            M[linked][:, linked],
            M[private][:, private],
        )
        if not self._is_dense:
            pins = PINNED * sparse.eye_array(linked.size)
            self._K = sparse.block_array([[self._K, self.W.T], [self.W, pins]], format="csr")

    def factor(self, diagonal: Vector) -> Factor:
        own = diagonal[self.private]
        solve, taken, negatives = self._pivoted(own) if self._is_dense else self._bordered(own)
        schur = shifted(as_dense(self._C), diagonal[self.linked]) - (taken + taken.T) / 2
        return Factor(solve, schur, negatives if np.isfinite(schur).all() else -1)

    def _pivoted(self, diagonal: Vector) -> Factor:
        if not diagonal.size:
            return Factor(np.copy, np.zeros(self._C.shape), 0)
        K, W = shifted(as_dense(self._K), diagonal), as_dense(self.W)
        ldl, swaps, singular = dsytrf(K, lwork=64 * len(K))
        # A pivot of two rows has one eigenvalue of each sign.
        negatives = np.count_nonzero(ldl.diagonal()[swaps > 0] < 0) + np.sum(swaps < 0) // 2

        def solve(b: Vector) -> Vector:
            return dsytrs(ldl, swaps, b)[0] if b.size else b

        return Factor(solve, W @ solve(W.T), -1 if singular else int(negatives))

    def _bordered(self, diagonal: Vector) -> Factor:
        """With the linked unknowns last and pinned, one factor gives both K⁻¹ and WK⁻¹Wᵀ."""
        n, k = self.private.size, self.linked.size
        failed = Factor(np.copy, np.zeros((k, k)), -1)
        try:
            made = superlu.LU(shifted(self._K, np.append(diagonal, np.zeros(k))), "NATURAL")
        except superlu.Singular:
            return failed
        if (made.lu.perm_r != np.arange(n + k)).any():
            return failed
        U = made.lu.U
        pivots, border = U.diagonal()[:n], sparse.csr_array(U[:, n:])[:n]
        full = np.diff(border.indptr) > k / 16
        thin, taken = border[~full], np.zeros((k, k))
        for rows in np.array_split(np.flatnonzero(full), 1 + full.sum() * k // 4_000_000):
            strip = border[rows].toarray()
            taken += strip.T @ (strip / pivots[rows, None])
        taken += (thin.T @ sparse.diags_array(1 / pivots[~full]) @ thin).toarray()

        def solve(b: Vector) -> Vector:
            return made.lu.solve(np.append(b, np.zeros(k)))[:n]  # type: ignore[no-any-return]

        return Factor(solve, taken, int(np.count_nonzero(pivots < 0)))
