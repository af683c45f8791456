"""A QP and its start as plain arrays in a request, and the daemon's checks of them.

The client sends the constructor's arguments, and the daemon calls the constructor. So no field or
digest of a `QP` comes from outside.
"""

import json
from collections.abc import Callable
from numbers import Real
from typing import Any, get_args

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.net.limits import MAX_SOFTENED_ROWS
from dcg_net.optimize.problems.part import data_of
from dcg_net.optimize.problems.qp import QP, arguments_of, from_arguments
from dcg_net.optimize.problems.solution import Solution
from dcg_net.solvers.result import Status
from dcg_net.values.arrays import Vector, as_indices, as_vector

_VECTORS = "c", "e", "b", "lb", "ub", "lower", "upper"
_SHAPES = {"B": ("c", "c"), "G": ("e", "c"), "F": ("lower", "c"), "A": ("b", "c"), "D": ("b", "b")}
"""For each matrix: the vectors that have an entry for each of its rows, and each of its columns."""
_OPTIONAL = "at_most", "indices", "held", "variables"
_START_VECTORS = "x", "kappa", "z", "z_box", "lam"
_DAMAGED = "That is not a QP's part."


def structure_key(qp: QP) -> tuple[object, ...]:
    """Return a value that is equal for parts which differ only in their vectors."""
    data = data_of(qp)
    rows = data.e.size, data.height, data.rows.tobytes(), data.has_all_rows
    return data.matrices, rows, None if qp.variables is None else np.asarray(qp.variables).tobytes()


def pack_vectors(qp: QP) -> dict[str, Vector]:
    """Return the arguments of `QP.with_vectors`."""
    data = data_of(qp)
    b = np.zeros(data.height)
    b[data.rows] = data.b
    return {name: getattr(data, name) for name in _VECTORS} | {"b": b}


def pack_structure(qp: QP) -> dict[str, Any]:
    """Return the constructor's other arguments."""
    given = {key: value for key, value in arguments_of(data_of(qp)).items() if key not in _VECTORS}
    # As JSON, since a name may be a tuple, or a number of any size.
    shared = {json.dumps(name): positions for name, positions in given["shared"].items()}
    variables = None if qp.variables is None else np.asarray(qp.variables)
    return given | {"shared": shared, "variables": variables}


def pack_start(start: Any) -> Any:
    """Return what a `Solution` or an x contributes to a warm start."""
    if isinstance(start, Solution):
        return {name: getattr(start, name) for name in (*_START_VECTORS, "status", "cost")}
    if not (isinstance(start, list | tuple) or hasattr(start, "__array__")):
        raise InputError(
            "start must be an earlier Solution, an earlier job's id or an x, "
            f"not a {type(start).__name__}."
        )
    return as_vector(start, "start")


def read_qp(request: dict[str, Any], last: QP | None) -> QP:
    """Build the request's QP. One with no `structure` has that of the connection's `last`."""
    vectors = _fields(request.get("vectors"), _VECTORS, _is_vector)
    if "structure" not in request and last:
        return last.with_vectors(**vectors)
    given: Any = request.get("structure")
    matrices = _fields(given, ("B", "G", "F", "A"), sparse.issparse)
    matrices |= _fields(given, ("D",), lambda D: D is None or sparse.issparse(D))
    # Every dimension is that of a vector which has arrived, so a small request stays small.
    for name, matrix in matrices.items():
        wanted = tuple(vectors[side].size for side in _SHAPES[name])
        if matrix is not None and matrix.shape != wanted:
            raise InputError(f"{name} has shape {matrix.shape}, but the vectors make it {wanted}.")
    if matrices["D"] is not None:
        _check_softening(matrices["D"])
    ties = _fields(given, _OPTIONAL, lambda v: v is None or _is_vector(v))
    for name in ("held", "variables"):
        is_given = ties[name] is not None and ties[name].size
        ties[name] = as_indices(ties[name], name) if is_given else None
    return from_arguments(**vectors, **matrices, **ties, shared=_read_shared(given.get("shared")))


def read_start(given: Any) -> Solution | Vector:
    """The inverse of `pack_start`. Only the fields that a warm start reads are real."""
    if _is_vector(given):
        return as_vector(given, "start")
    vectors = _fields(given, _START_VECTORS, _is_vector, "That is not a start.")
    status, cost = given.get("status"), given.get("cost")
    if not (isinstance(status, str) and status in get_args(Status) and isinstance(cost, Real)):
        raise InputError("That is not a start.")
    unused: dict[str, Any] = {"indices": np.zeros(0, int), "message": "", "steps": 0}
    return Solution(**vectors, **unused, status=given["status"], cost=float(cost), iterations=0)


def _is_vector(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind in "biuf"


def _fields(
    given: Any, names: tuple[str, ...], fits: Callable[[Any], bool], fault: str = _DAMAGED
) -> dict[str, Any]:
    if not (isinstance(given, dict) and all(fits(given.get(name)) for name in names)):
        raise InputError(fault)
    return {name: given.get(name) for name in names}


def _check_softening(D: Any) -> None:
    """The constructor decomposes a D that is not diagonal as a dense matrix."""
    rows = np.count_nonzero(np.diff(D.indptr))
    if rows > MAX_SOFTENED_ROWS and D.nnz > np.count_nonzero(D.diagonal()):
        raise InputError(
            f"D is not diagonal and has entries in {rows} rows, and a daemon's limit is "
            f"{MAX_SOFTENED_ROWS}. Use solve_qp on an Agent."
        )


def _read_shared(given: Any) -> dict[Any, Any]:
    def name(value: Any) -> Any:
        return tuple(map(name, value)) if isinstance(value, list) else value

    if not (isinstance(given, dict) and all(map(_is_vector, given.values()))):
        raise InputError(_DAMAGED)
    try:
        return {name(json.loads(text)): positions for text, positions in given.items()}
    except (ValueError, TypeError, RecursionError):
        raise InputError(_DAMAGED) from None
