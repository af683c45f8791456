"""What a QP and an NLP have in common: bounds, and what they share with other agents."""

from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.net.codec import Portable
from dcg_net.optimize.problems import inputs
from dcg_net.solvers.digests import fingerprint
from dcg_net.values.arrays import ROUNDING, Indices, Matrix, Vector, as_indices, as_symmetric


class Values(NamedTuple):
    """Of an agent's cost and own rows, at one point."""

    cost: float
    rows: Vector


class Derivatives(NamedTuple):
    gradient: Vector
    jacobian: Matrix


@dataclass(frozen=True, eq=False)
class PartData(Portable):
    """What the methods read of a part. Of the coupling, only the rows that it holds are kept."""

    n: int
    lb: Vector
    ub: Vector
    A: Matrix
    b: Vector
    L: Matrix
    """D is −LLᵀ."""
    at_most: np.ndarray
    indices: Indices
    row_labels: dict[str, int]
    """If the rows have names: how many each has. Then `indices` only counts them."""
    rows: Indices
    """Which of the rows that were given those are."""
    height: int
    """How many were given."""
    has_all_rows: bool
    shared: dict[str, Indices]
    structure: int
    """A digest of all that the numbering depends on."""
    coupling_digest: int
    """And one of A and D."""
    bound_names: tuple[str, str]
    """As the user has spelt them."""

    def bounds(self) -> tuple[Vector, Vector]:
        return inputs.check_limits(self.lb, self.ub, self.bound_names)

    def row_name(self, row: int) -> tuple[str, int]:
        """Return the argument that one of the agent's own rows is from, and its position there."""
        raise NotImplementedError


Data = TypeVar("Data", bound=PartData, covariant=True)


class Part(Generic[Data]):
    """A `QP` or an `NLP`. Its data is no part of the public interface."""

    def __init__(self, data: Data) -> None:
        self._data = data


def data_of(part: Part[Data]) -> Data:
    return part._data


def common_fields(
    n: int, bounds: tuple[Any, Any], A: Any, b: Any, D: Any, indices: Any, at_most: Any, shared: Any
) -> dict[str, Any]:
    """Check the user's arguments, and return the fields of a `PartData`."""
    lb, ub = inputs.limit(bounds[0], "lb", n), inputs.limit(bounds[1], "ub", n)
    if A is None and b is not None and np.size(b):
        raise InputError("b needs A. If this agent has no part in those rows, give A as zeros.")
    A = inputs.rows(A, "A", n)
    height, has_all_rows, labels = int(A.shape[0]), indices is None, {}
    if isinstance(indices, inputs.RowNames):
        labels, indices = indices.by_label(), np.arange(sum(indices.values()))
    if not has_all_rows and (indices := as_indices(indices, "indices")).size != height:
        raise InputError(
            f"There are {indices.size} indices but A has {height} rows. Give one for each."
        )
    b, L, rows = inputs.vector(b, "b", height), _softening(D, height), np.arange(height)
    if has_all_rows:
        indices = rows = np.flatnonzero(np.diff(A.indptr) + np.diff(L.indptr) + (b != 0))
    senses = inputs.mask(at_most, "at_most", height)[rows]
    if not height and np.any(at_most):
        raise InputError("at_most needs A: it says which coupling rows are ≤.")
    shared = inputs.shared_positions(shared, n)
    names = [label.encode() + b"\0" + at.tobytes() for label, at in shared.items()]
    structure = digest(indices, senses, repr(labels).encode(), *names)
    A, L = A[rows], L[rows]
    coupling = A, b[rows], L, senses, indices, labels, rows, height, has_all_rows
    return vars(PartData(n, lb, ub, *coupling, shared, structure, digest(A, L), ("lb", "ub")))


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
