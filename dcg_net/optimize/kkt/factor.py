"""One agent's KKT matrix, with its private nodes eliminated.

    ⎡ K  Wᵀ ⎤    K is indefinite. What the swarm gets is the Schur complement C − WK⁻¹Wᵀ.
    ⎣ W  C  ⎦    How many eigenvalues of K are negative comes with its factor.

A small or dense K is factored with Bunch and Kaufman's pivoting. A sparse one is quasi-definite
once it is regularized, and so has a factor in any order (Vanderbei, 1995).
"""

from typing import Protocol

import numpy as np
from scipy.linalg.lapack import dsysv, dsytrs

from dcg_net.optimize.kkt.pattern import KKTMatrix, Pattern
from dcg_net.solvers.elimination.bordered import BorderedLU
from dcg_net.solvers.preconditioners.superlu import Singular
from dcg_net.values.arrays import Matrix, Vector

_BLOCK = 64
"""LAPACK's block size, for which it gets workspace."""


class BlockFactor(Protocol):
    product: Matrix
    """WK⁻¹Wᵀ."""
    entries: int

    def forward(self, a: Vector) -> Vector:
        """Return WK⁻¹a, for one right-hand side or for columns of them."""

    def backward(self, a: Vector, z: Vector) -> Vector:
        """Return K⁻¹(a − Wᵀz)."""


class LocalFactor:
    """Factors a matrix plus a diagonal, and raises `Singular` if that fails.

    With `pivoting` a sparse factor is more accurate, but does not tell the inertia.
    """

    def __init__(self, matrix: KKTMatrix, diagonal: Vector, pivoting: bool = False) -> None:
        pattern, values = matrix.pattern, matrix.values.copy()
        values[pattern.diagonal] += diagonal
        self.solves: BlockFactor
        self.negatives: int | None
        if pattern.is_sparse:
            K, W = values[pattern.K.sources], values[pattern.W.sources]
            self.solves = lu = BorderedLU(pattern.bordered(pivoting), K, W)
            self.negatives = None if pivoting else int(np.count_nonzero(lu.pivots < 0))
        else:
            self.solves = dense = _Dense(pattern, values)
            self.negatives = dense.negatives
        self.schur = pattern.C.dense(values) - self.solves.product
        if not np.isfinite(self.schur).all():
            raise Singular


class _Dense:
    def __init__(self, pattern: Pattern, values: Vector) -> None:
        K, self._W = pattern.K.dense(values), pattern.W.dense(values)
        self.negatives, self.entries = 0, K.size
        self._X = self._W.T
        if K.size:
            # Unlike dsytrs, this solves for many columns with matrix products.
            columns = self._X if self._X.size else np.zeros(len(K))
            self._ldl, self._swaps, X, singular = dsysv(K.T, columns, lwork=_BLOCK * len(K))
            self._X = X if self._X.size else self._X
            pivots, is_single = self._ldl.diagonal(), self._swaps > 0
            if singular or not np.isfinite(pivots).all():
                raise Singular
            # A 2 × 2 pivot has one eigenvalue of each sign.
            doubles = (is_single.size - np.count_nonzero(is_single)) // 2
            self.negatives = int(np.count_nonzero(pivots[is_single] < 0) + doubles)
        product = self._W @ self._X
        self.product = (product + product.T) / 2

    def forward(self, a: Vector) -> Vector:
        return self._X.T @ a  # type: ignore[no-any-return]

    def backward(self, a: Vector, z: Vector) -> Vector:
        return self._solve(a - self._W.T @ z)

    def _solve(self, b: Vector) -> Vector:
        return dsytrs(self._ldl, self._swaps, b)[0] if b.size else b
