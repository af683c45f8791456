"""An agent's Ŝᵢ, ready for products."""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from dcg_net.errors import InputError
from dcg_net.solvers.collective import Collective
from dcg_net.values.arrays import Matrix, Vector, as_symmetric, as_vector

try:  # private, but the only product that writes into a given array
    from scipy.sparse._sparsetools import csr_matvec
except ImportError:
    csr_matvec = None

LONG_STEP = 10_000_000
"""A step that touches more entries than this takes tens of milliseconds, and is offloaded."""

MAX_PROBED = 4096
"""The entries of an operator up to this size are found by applying it to the identity."""


class LocalMatrix:
    """Ŝᵢ times 2^`exponent`."""

    def __init__(self, S: Matrix, exponent: int) -> None:
        self.length: int = S.shape[0]
        self._exponent = exponent
        self.is_operator = isinstance(S, LinearOperator)
        if exponent and not self.is_operator:
            S = S.copy()
            values = S.data if sparse.issparse(S) else S
            np.ldexp(values, exponent, out=values)
        self._S = S
        self.is_slow = self.is_operator or S.size > LONG_STEP
        self.multiply = (
            self._apply if self.is_operator else self._sparse if sparse.issparse(S) else S.dot
        )

    async def product(self, net: Collective, v: Vector, out: Vector) -> None:
        """out = Ŝᵢ v."""
        if self.is_slow:
            await net.offload(partial(self.multiply, v, out))
        else:
            self.multiply(v, out)

    async def entries(self, net: Collective) -> Matrix:
        """Ŝᵢ as a dense or sparse array."""
        if not self.is_operator:
            return self._S
        if self.length > MAX_PROBED:
            raise InputError(
                f"S is a LinearOperator with over {MAX_PROBED} rows, whose entries ADMM and the "
                "preconditioners cannot get at. Give a matrix, or use cg with no preconditioner."
            )
        return await net.offload(self._probe)

    def row_bounds(self) -> Vector:
        """A vector w with −diag(w) ⪯ Ŝᵢ ⪯ diag(w)."""
        if not self.is_operator:
            return np.asarray(abs(self._S).sum(axis=1), float)
        v, norm = np.cos(np.arange(self.length, dtype=float) ** 2), 0.0
        for _ in range(20):  # the power method, which comes within the factor 4 below
            self._apply(v / (np.linalg.norm(v) or 1), v)
            norm = float(np.linalg.norm(v))
        return np.full(self.length, 4 * norm)

    def _sparse(self, v: Vector, out: Vector) -> None:
        S = self._S
        if csr_matvec is None:
            out[:] = S @ v
        else:
            out.view(np.uint8).fill(0)  # as bytes, this is a memset
            csr_matvec(self.length, self.length, S.indptr, S.indices, S.data, v, out)

    def _apply(self, v: Vector, out: Vector) -> None:
        product = as_vector(self._S.matvec(v.copy()), "the product of its operator S")
        np.ldexp(product, self._exponent, out=out)

    def _probe(self) -> Matrix:
        columns = np.eye(self.length)
        for column in columns:
            self._apply(column, column)
        return as_symmetric(columns.T, "S")
