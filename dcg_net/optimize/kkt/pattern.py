"""The KKT matrix of one agent, as values on a sparsity pattern that is analyzed once."""

import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.optimize.parameters import Factorization
from dcg_net.solvers.elimination.bordered import BorderedPattern
from dcg_net.values.arrays import Indices, Matrix, Vector
from dcg_net.values.memory import memory_room


class Pattern:
    """A symmetric pattern with a full diagonal, cut into private and linked nodes.

        ⎡ K  Wᵀ ⎤    private
        ⎣ W  C  ⎦    linked

    For a large one, making it is a long task.
    """

    def __init__(self, size: int, rows: Indices, columns: Indices, linked: Indices) -> None:
        needed = Factorization.COPIES * 8 * linked.size**2
        if linked.size > Factorization.DENSE_ORDER and needed > memory_room():
            raise InputError(
                f"it has {linked.size:,} shared variables and coupling rows, whose dense matrix "
                "would not fit in memory. Split the problem where fewer tie its parts together."
            )
        self.size, self.linked, nodes = size, linked, np.arange(size)
        self._keys = np.unique(
            np.append(rows.astype(np.int64) * size + columns, nodes * (size + 1))
        )
        self.rows, self.columns = np.divmod(self._keys, size or 1)
        self.diagonal = np.searchsorted(self._keys, nodes * (size + 1))
        self.starts = np.searchsorted(self.rows, np.arange(size + 1))
        self._template = sparse.csr_array((self.rows * 1.0, self.columns, self.starts), (size,) * 2)

        is_linked, place = np.zeros(size, bool), np.zeros(size, np.int64)
        is_linked[linked] = True
        self.private = np.flatnonzero(~is_linked)
        place[self.private], place[linked] = np.arange(self.private.size), np.arange(linked.size)
        n, k, block = (
            self.private.size,
            linked.size,
            2 * is_linked[self.rows] + is_linked[self.columns],
        )
        self.K, self.W, self.C = (
            _Block(np.flatnonzero(block == number), place[self.rows], place[self.columns], shape)
            for number, shape in ((0, (n, n)), (2, (k, n)), (3, (k, k)))
        )
        is_dense = (
            n <= Factorization.DENSE_ORDER or self.K.sources.size > Factorization.DENSE_FILL * n * n
        )
        self.is_sparse, self._bordered = not is_dense, dict[bool, BorderedPattern]()
        self.work = (n * n // 4 if is_dense else self._keys.size) + k * k // 4
        """A measure of the time that a factorization takes, in matrix entries."""

    def bordered(self, pivoting: bool) -> BorderedPattern:
        """Return the ordering of a sparse one, which is found at its first factorization."""
        if pivoting not in self._bordered:
            self._bordered[pivoting] = BorderedPattern(self.K.sparse(), self.W.sparse(), pivoting)
        return self._bordered[pivoting]

    def positions(self, rows: Indices, columns: Indices) -> Indices | None:
        """Return where these entries are among the values, or None if any is not."""
        keys = rows.astype(np.int64) * self.size + columns
        at = np.searchsorted(self._keys, keys)
        return at if (self._keys[at] == keys).all() else None

    def csr(self, values: Vector) -> Matrix:
        matrix = copy.copy(self._template)  # far quicker than SciPy's constructor
        matrix.data = values
        return matrix


class _Block:
    """Where a block's entries are among the values, in the order of compressed rows."""

    def __init__(
        self, sources: Indices, rows: Indices, columns: Indices, shape: tuple[int, int]
    ) -> None:
        flat = rows[sources] * shape[1] + columns[sources]
        order = np.argsort(flat, kind="stable")
        self.sources, self._flat, self._shape = sources[order], flat[order], shape

    def dense(self, values: Vector) -> Matrix:
        block = np.zeros(self._shape)
        block.reshape(-1)[self._flat] = values[self.sources]
        return block

    def sparse(self) -> Matrix:
        """Return the pattern alone."""
        where = np.divmod(self._flat, self._shape[1])
        return sparse.csr_array((np.ones(self._flat.size), where), self._shape)


class KKTMatrix:
    """[[H, Jᵀ], [J, 0]] over an agent's nodes. The swarm's matrix is the sum of the agents'."""

    def __init__(self, pattern: Pattern, values: Vector) -> None:
        self.pattern, self.values = pattern, values
        self._csr = pattern.csr(values) if values.size > Factorization.SMALL_PRODUCT else None

    @classmethod
    def of(cls, M: Matrix, linked: Indices) -> "KKTMatrix":
        """From any symmetric matrix, with a pattern of its own."""
        M = sparse.coo_array(M)
        pattern = Pattern(M.shape[0], M.row, M.col, linked)
        return cls.from_entries(pattern, pattern.positions(M.row, M.col), M.data)

    @classmethod
    def from_entries(cls, pattern: Pattern, at: Indices | None, entries: Vector) -> "KKTMatrix":
        assert at is not None
        return cls(pattern, np.bincount(at, entries, pattern.rows.size).astype(float, copy=False))

    def __matmul__(self, u: Vector) -> Vector:
        if self._csr is None:
            return self.row_sums(self.values * u.take(self.pattern.columns))
        product: Vector = self._csr @ u
        return product

    @cached_property
    def magnitudes(self) -> "KKTMatrix":
        return KKTMatrix(self.pattern, abs(self.values))

    @cached_property
    def row_maxima(self) -> Vector:
        return np.maximum.reduceat(abs(self.values), self.pattern.starts[:-1])

    def diagonal(self) -> Vector:
        return self.values[self.pattern.diagonal]

    def row_sums(self, values: Vector) -> Vector:
        """Add up other values on the same pattern."""
        return np.add.reduceat(values, self.pattern.starts[:-1])

    def scaled(self, left: Vector, right: Vector) -> "KKTMatrix":
        pattern = self.pattern
        return KKTMatrix(pattern, self.values * (left[pattern.rows] * right[pattern.columns]))
