"""Eliminating the first unknowns of a symmetric system, which leaves the Schur complement.

    ⎡ A  Bᵀ ⎤ ⎡ y ⎤   ⎡ a ⎤
    ⎣ B  C  ⎦ ⎣ z ⎦ = ⎣ c ⎦    becomes    (C − BA⁻¹Bᵀ) z = c − BA⁻¹a,    and then  Ay = a − Bᵀz.

Only A must be positive definite. A right-hand side may have several columns.
"""

from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dtrsm, dtrsv

from dcg_net.solvers.elimination.bordered import BorderedLU, BorderedPattern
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
        """Return what `backward` will need, and BA⁻¹a."""

    def backward(self, kept: Vector, z: Vector) -> Vector:
        """Return the eliminated unknowns y, by back substitution."""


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
    W[np.ix_(bordered.rows, bordered.rows)] = bordered.factor.product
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
        kept = self._triangular(a, transposed=True)
        return kept, self.G.T @ kept

    def backward(self, kept: Vector, z: Vector) -> Vector:
        return self._triangular(kept - self.G @ z, transposed=False)

    def _triangular(self, b: Vector, transposed: bool) -> Vector:
        if not b.size:
            return b
        if b.ndim == 1:
            return dtrsv(self._U, b, trans=transposed)  # type: ignore[no-any-return]
        return dtrsm(1.0, self._U, b, trans_a=transposed)  # type: ignore[no-any-return]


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
        return self.factor.lu.solve(kept - self._B.T @ z)  # type: ignore[no-any-return]


class _Bordered:
    def __init__(self, A: Matrix, B: Matrix, shift: Vector) -> None:
        # Of two layers across a cut, only the near one touches A.
        self.rows, self._length = np.flatnonzero(np.diff(B.indptr)), B.shape[0]
        pattern = BorderedPattern(A, B := B[self.rows])
        try:
            self.factor = BorderedLU(pattern, A.data, B.data)
        except superlu.Singular:
            raise NotDefinite from None
        self.entries = self.factor.entries
        self.weakest = float((self.factor.pivots / shift[pattern.order]).min())
        if not self.weakest > 0:
            raise NotDefinite

    def forward(self, a: Vector) -> tuple[Vector, Vector]:
        taken = np.zeros((self._length, *a.shape[1:]))
        taken[self.rows] = self.factor.forward(a)
        return a, taken

    def backward(self, kept: Vector, z: Vector) -> Vector:
        return self.factor.backward(kept, z[self.rows])
