"""The Schur complement of a sparse matrix's interior, from one run of SuperLU.

SuperLU cannot stop before the last columns. So the border goes in twice, once as rows and once as
columns, and no pivot ever falls on the complement:

    ⎡ A  0  Bᵀ ⎤                      ⎡ Uₐ 0     ⋯    ⎤
    ⎢ B  I  0  ⎥   has the factor U = ⎢ 0  I  −BA⁻¹Bᵀ ⎥
    ⎣ 0  0  I  ⎦                      ⎣ 0  0     I    ⎦

The same factor gives BA⁻¹a for a right-hand side, and A⁻¹(a − Bᵀz) once z is known.
"""

import copy

import numpy as np
from scipy import sparse

from dcg_net.solvers.preconditioners import superlu
from dcg_net.values.arrays import Indices, Matrix, Vector

FAINT = 2.0**-200
"""The rows B are scaled by this, so that partial pivoting never picks one."""


class BorderedPattern:
    """The symbolic part: an ordering, and where each value of A and B goes."""

    def __init__(self, A: Matrix, B: Matrix, pivoting: bool = False) -> None:
        """Both are in compressed rows, and only their patterns count. A's is symmetric."""
        n, k = self.interior, self.border = B.shape[::-1]
        self.pivoting = pivoting
        self.order = superlu.ordering_for_pivoting(A) if pivoting else superlu.ordering(A)
        place = np.argsort(self.order)
        in_A, in_B, ones = place[_rows(A)], n + _rows(B), np.arange(n, n + 2 * k)
        rows = np.concatenate([in_A, in_B, place[B.indices], ones])
        columns = np.concatenate([place[A.indices], place[B.indices], in_B + k, ones])
        self._sources = np.argsort(columns * (n + 2 * k) + rows)
        starts = np.append(0, np.cumsum(np.bincount(columns, minlength=n + 2 * k)))
        arrays = np.ones(rows.size), rows[self._sources].astype(np.int32), starts.astype(np.int32)
        self._template = sparse.csc_array(arrays, (n + 2 * k,) * 2)
        self._template.sum_duplicates()  # there are none, and its copies now know that

    def matrix(self, A_values: Vector, B_values: Vector) -> Matrix:
        values = np.concatenate([A_values, FAINT * B_values, B_values, np.ones(2 * self.border)])
        whole = copy.copy(self._template)
        whole.data = values[self._sources]
        return whole


class BorderedLU:
    """Raises `superlu.Singular`, without pivoting also for a zero on the diagonal."""

    def __init__(self, pattern: BorderedPattern, A_values: Vector, B_values: Vector) -> None:
        n, k, pivoting, self._pattern = pattern.interior, pattern.border, pattern.pivoting, pattern
        self._factor = superlu.LU(pattern.matrix(A_values, B_values), "NATURAL", pivoting)
        lu = self._factor.lu
        in_place = lu.perm_r == np.arange(n + 2 * k)
        if not in_place[n if pivoting else 0 :].all():
            raise superlu.Singular
        U, self.entries = lu.U, int(lu.nnz)
        self.pivots: Vector = U.diagonal()[:n]
        """In the pattern's `order`. Without pivoting, they have A's inertia."""
        starts = U.indptr[n + k :]
        rows, values = U.indices[starts[0] :] - n, U.data[starts[0] :]
        wanted, product = (rows >= 0) & (rows < k), np.zeros((k, k))
        product[rows[wanted], np.repeat(np.arange(k), np.diff(starts))[wanted]] = values[wanted]
        self.product: Matrix = (product + product.T) * (-0.5 / FAINT)
        """BA⁻¹Bᵀ."""

    def forward(self, a: Vector) -> Vector:
        """Return BA⁻¹a, for one right-hand side or for columns of them."""
        n, k = self._pattern.interior, self._pattern.border
        return self._solve(a, 0.0)[n : n + k] * (-1 / FAINT)

    def backward(self, a: Vector, z: Vector) -> Vector:
        """Return A⁻¹(a − Bᵀz)."""
        y = np.empty(a.shape)
        y[self._pattern.order] = self._solve(a, z)[: len(a)]
        return y

    def _solve(self, a: Vector, z: Vector | float) -> Vector:
        n, k = self._pattern.interior, self._pattern.border
        b = np.zeros((n + 2 * k, *a.shape[1:]), order="F")
        b[:n], b[n + k :] = a[self._pattern.order], z
        return self._factor.lu.solve(b)  # type: ignore[no-any-return]


def _rows(M: Matrix) -> Indices:
    return np.repeat(np.arange(M.shape[0]), np.diff(M.indptr))
