"""An agent's Ŝᵢ, ready for products."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from dcg_net.errors import InputError
from dcg_net.solvers.collective import Collective, Lane
from dcg_net.solvers.task import Progress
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
    """Ŝᵢ times 2^`exponent`. An operator is called only while its solve's `progress` lasts."""

    def __init__(self, S: Matrix, exponent: int, progress: Progress | None = None) -> None:
        self.length: int = S.shape[0]
        self.is_operator = isinstance(S, LinearOperator)
        if exponent and not self.is_operator:
            S = S.copy()
            values = S.data if sparse.issparse(S) else S
            np.ldexp(values, exponent, out=values)
        self._S = S
        self.is_slow = self.is_operator or S.size > LONG_STEP
        self.lane: Lane = "operator" if self.is_operator else "arithmetic"
        # No bound method: in a cycle, an old S would stay until the collector came by.
        self.multiply: Callable[[Vector, Vector], object]
        if self.is_operator:
            self.multiply = partial(_apply, S, exponent, progress)
        else:
            self.multiply = partial(_sparse_product, S) if sparse.issparse(S) else S.dot

    async def product(self, net: Collective, v: Vector, out: Vector) -> None:
        """out = Ŝᵢ v."""
        if self.is_slow:
            await net.offload(partial(self.multiply, v, out), self.lane)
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
        return await net.offload(self._probe, self.lane)

    def diagonal(self) -> Vector:
        """Return the diagonal. S must not be an operator."""
        return self._S.diagonal()  # type: ignore[no-any-return]

    def row_bounds(self) -> Vector:
        """A vector w with −diag(w) ⪯ Ŝᵢ ⪯ diag(w)."""
        if not self.is_operator:
            return np.asarray(abs(self._S).sum(axis=1), float)
        v, norm = np.cos(np.arange(self.length, dtype=float) ** 2), 0.0
        for _ in range(20):  # the power method, which comes within the factor 4 below
            self.multiply(v / (np.linalg.norm(v) or 1), v)
            norm = float(np.linalg.norm(v))
        return np.full(self.length, 4 * norm)

    def _probe(self) -> Matrix:
        columns = np.eye(self.length)
        for column in columns:
            self.multiply(column, column)
        return as_symmetric(columns.T, "S")


def _sparse_product(S: Matrix, v: Vector, out: Vector) -> None:
    if csr_matvec is None:
        out[:] = S @ v
    else:
        out.view(np.uint8).fill(0)  # as bytes, this is a memset
        csr_matvec(v.size, v.size, S.indptr, S.indices, S.data, v, out)


def _apply(S: Matrix, exponent: int, progress: Progress | None, v: Vector, out: Vector) -> None:
    if progress and progress.abandoned:
        raise InputError("its call is over")
    product = as_vector(S.matvec(v.copy()), "the product of its operator S")
    np.ldexp(product, exponent, out=out)
