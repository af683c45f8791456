"""Eliminating the first unknowns of a symmetric system, which leaves the Schur complement.

    ⎡ A  Bᵀ ⎤ ⎡ y ⎤   ⎡ a ⎤
    ⎣ B  C  ⎦ ⎣ z ⎦ = ⎣ c ⎦    becomes    (C − BA⁻¹Bᵀ) z = c − BA⁻¹a,    and then  Ay = a − Bᵀz.

Only A must be positive definite.
"""

from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dtrsm, dtrsv

from dcg_net.solvers.preconditioners import superlu
from dcg_net.solvers.preconditioners.factor import (
    SMALL,
    NotDefinite,
    cholesky,
    definite_lu,
    shifted,
)
from dcg_net.solvers.system import LONG_STEP
from dcg_net.values.arrays import Matrix, Vector, as_dense

MAX_BACK_SOLVED = 100_000
"""Up to so many entries in A⁻¹Bᵀ, finding it is quicker than ordering A by a pass of its own."""


class Partial(Protocol):
    entries: int
    """That one `forward` or `backward` goes through."""
    weakest: float
    """The least ratio of a pivot to its shift; 0 if that is not known."""

    def forward(self, a: Vector) -> tuple[Vector, Vector]:
        """What `backward` will need, and BA⁻¹a."""

    def backward(self, kept: Vector, z: Vector) -> Vector:
        """y."""


def eliminate(A: Matrix, shift: Vector, B: Matrix) -> tuple[Partial, Matrix]:
    """Factor A + diag(shift), and return BA⁻¹Bᵀ too."""
    if not sparse.issparse(A) or A.shape[0] <= SMALL:
        dense = _Dense(as_dense(A), as_dense(B), shift)
        return dense, dense.G.T @ dense.G
    A = shifted(A, shift)
    if B.shape[0] <= 8 or A.shape[0] * B.shape[0] <= MAX_BACK_SOLVED:
        solved = _BackSolved(A, B, shift)
        W = B @ solved.factor.lu.solve(B.T.toarray())
        return solved, (W + W.T) / 2
    bordered, W = _Bordered(A, B, shift), np.zeros((B.shape[0],) * 2)
    W[np.ix_(bordered.rows, bordered.rows)] = bordered.T - np.diag(bordered.d)
    return bordered, W


class _Dense:
    def __init__(self, A: Matrix, B: Matrix, shift: Vector) -> None:
        L, G = cholesky(A, shift), np.array(B.T)  # G becomes L⁻¹Bᵀ
        # In strips, since NumPy's product lets go of the GIL, and so heartbeats go on.
        for start in range(0, len(L) if G.size else 0, SMALL):
            rows = slice(start, start + SMALL)
            if start:
                G[rows] -= L[rows, :start] @ G[:start]
            G[rows] = dtrsm(1.0, L[rows, rows], G[rows], lower=True)
        self._U, self.G, self.entries = np.asfortranarray(L.T), G, L.size + G.size
        self.weakest = float((L.diagonal() ** 2 / shift).min(initial=np.inf))

    def forward(self, a: Vector) -> tuple[Vector, Vector]:
        kept = dtrsv(self._U, a, trans=1) if a.size else a
        return kept, kept @ self.G

    def backward(self, kept: Vector, z: Vector) -> Vector:
        return dtrsv(self._U, kept - self.G @ z) if kept.size else kept


class _BackSolved:
    def __init__(self, A: Matrix, B: Matrix, shift: Vector) -> None:
        self.factor, self._B = definite_lu(A), B
        self.entries: int = self.factor.lu.nnz
        self.weakest = 0.0
        if self.entries <= LONG_STEP:
            pivots = self.factor.lu.U.diagonal()[self.factor.lu.perm_c]
            self.weakest = float((pivots / shift).min())

    def forward(self, a: Vector) -> tuple[Vector, Vector]:
        return a, self._B @ self.factor.lu.solve(a)

    def backward(self, kept: Vector, z: Vector) -> Vector:
        return self.factor.lu.solve(kept - z @ self._B)  # type: ignore[no-any-return]


class _Bordered:
    """One factorization with B's rows last, whose last block is −T = −diag(d) − BA⁻¹Bᵀ.

    With −diag(d) in place of C the matrix is quasi-definite, and so needs no pivoting.
    """

    def __init__(self, A: Matrix, B: Matrix, shift: Vector) -> None:
        n, self._order = A.shape[0], superlu.ordering(A)
        # Of two layers across a cut, only the near one touches A.
        self.rows, self._length = np.flatnonzero(np.diff(B.indptr)), B.shape[0]
        B = B[self.rows]
        d = B.multiply(B) @ (1 / A.diagonal())  # about as large as the diagonal of BA⁻¹Bᵀ
        self.d = np.where(d > 0, d, 1.0)
        A, B = A[self._order][:, self._order], B[:, self._order]
        K = sparse.block_array([[A, B.T], [B, sparse.diags_array(-self.d)]], format="csr")
        try:
            self._factor = superlu.LU(K, "NATURAL")
        except superlu.Singular:
            raise NotDefinite from None
        U, in_place = self._factor.lu.U, np.arange(K.shape[0])
        pivots, moved = U.diagonal(), self._factor.lu.perm_r != in_place
        if moved.any() or pivots[:n].min() <= 0 or pivots[n:].max(initial=-1) >= 0:
            raise NotDefinite
        half = U[:, n:][n:].toarray() / np.sqrt(-pivots[n:, None])
        self.T, self.weakest = half.T @ half, float((pivots[:n] / shift[self._order]).min())
        self.entries: int = self._factor.lu.nnz

    def forward(self, a: Vector) -> tuple[Vector, Vector]:
        both = np.concatenate([a[self._order], np.zeros(len(self.T))])
        both[a.size :] = self.T @ self._factor.lu.solve(both)[a.size :]
        taken = np.zeros(self._length)
        taken[self.rows] = both[a.size :]
        return both, taken

    def backward(self, kept: Vector, z: Vector) -> Vector:
        y, both = np.empty(self._order.size), kept.copy()
        both[y.size :] -= (
            self.T @ z[self.rows]
        )  # the right-hand side for which the last unknowns are z
        y[self._order] = self._factor.lu.solve(both)[: y.size]
        return y
