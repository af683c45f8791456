"""What a QP and an NLP have in common: bounds, and the ties to other agents."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.optimize.problems import inputs
from dcg_net.solvers.digests import fingerprint
from dcg_net.values.arrays import ROUNDING, Matrix, Vector, as_indices, as_symmetric


class Values(NamedTuple):
    """Of an agent's cost and own rows, at one point."""

    cost: float
    rows: Vector


class Slopes(NamedTuple):
    gradient: Vector
    jacobian: Matrix


class Part:
    """Of the coupling, only the rows that this agent holds are kept: `_rows` of those given."""

    def __init__(
        self,
        n: int,
        bounds: tuple[Any, Any],
        A: Any,
        b: Any,
        D: Any,
        indices: Any,
        at_most: Any,
        shared: Any,
    ) -> None:
        self._n, self._has_all_rows = n, indices is None
        self._lb, self._ub = inputs.limit(bounds[0], "lb", n), inputs.limit(bounds[1], "ub", n)
        if A is None and b is not None and np.size(b):
            raise InputError("b needs A. If this agent has no part in those rows, give A as zeros.")
        A = inputs.rows(A, "A", n)
        self._height = height = int(A.shape[0])
        if indices is not None:
            self._indices = as_indices(indices, "indices")
            if self._indices.size != height:
                raise InputError(
                    f"There are {self._indices.size} indices but A has {height} rows. "
                    "Give one for each."
                )
        b, L = inputs.vector(b, "b", height), _softening(D, height)
        self._rows = np.arange(height)
        if indices is None:
            used = np.diff(A.indptr) + np.diff(L.indptr) + (b != 0)
            self._indices = self._rows = np.flatnonzero(used)
        self._A, self._b, self._L = A[self._rows], b[self._rows], L[self._rows]
        self._at_most = inputs.mask(at_most, "at_most", height)[self._rows]
        if not height and np.any(at_most):
            raise InputError("at_most needs A: it says which coupling rows are ≤.")
        self._shared = inputs.shared_positions(shared, n)
        names = [label.encode() + b"\0" + at.tobytes() for label, at in self._shared.items()]
        self._ties = digest(self._indices, self._at_most, *names)
        """A digest of all that the numbering depends on."""

    def _bounds(self) -> tuple[Vector, Vector]:
        return inputs.check_limits(self._lb, self._ub, ("lb", "ub"))


def digest(*parts: Any) -> int:
    """Of bytes, arrays and sparse matrices."""
    pieces = []
    for part in parts:
        whole = not isinstance(part, bytes | np.ndarray)
        for piece in (
            (np.array(part.shape), part.indptr, part.indices, part.data) if whole else [part]
        ):
            raw = piece if isinstance(piece, bytes) else piece.tobytes()
            pieces += [len(raw).to_bytes(8), raw]
    return fingerprint(*pieces)


def _softening(D: Any, height: int) -> Matrix:
    """An L with D = −LLᵀ."""
    if D is None:
        return sparse.csr_array((height, 0))
    D = inputs.shaped(sparse.csr_array(as_symmetric(D, "D", symbol="D")), "D", (height, height))
    used = np.flatnonzero(np.diff(D.indptr))
    D = D[used][:, used]
    if D.nnz == np.count_nonzero(D.diagonal()):
        values, vectors = D.diagonal(), sparse.eye_array(used.size, format="csr")
        negative = values < 0
    else:
        values, vectors = np.linalg.eigh(D.toarray())
        negative = values < -ROUNDING / 10 * abs(values).max()
    if (top := values.max(initial=0)) > ROUNDING * np.linalg.norm(values):
        raise InputError(f"D must be negative semi-definite, but has the eigenvalue {top:.3g}.")
    roots = sparse.csr_array(vectors[:, negative] * np.sqrt(-values[negative]))
    return sparse.csr_array(sparse.eye_array(height, format="csc")[:, used] @ roots)
