"""Matrices and vectors, from any of the formats that hold one."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.files import variables as named
from dcg_net.files.archives import read_npy
from dcg_net.files.market import has_banner, parse_header, parse_market, read_market
from dcg_net.files.source import AnyPath, as_text, locate, read_utf8, reading, stem_and_suffix
from dcg_net.files.tables import parse_table
from dcg_net.values.arrays import (
    Indices,
    Matrix,
    Vector,
    as_indices,
    as_matrix,
    as_symmetric,
    as_vector,
)
from dcg_net.values.names import listing

_MATRIX_NAMES = ("S", "A")
_RHS_NAMES = ("s", "b", "rhs")
_START_NAMES = ("x", "x0")


class Stored(NamedTuple):
    """An array as its file holds it, not yet checked, with the arguments for checking it."""

    value: Any
    what: str
    base: int


def read_matrix(path: AnyPath) -> Matrix:
    """A finite matrix of any shape: a float64 array, or a CSR array if the file is sparse."""
    with reading(path) as file:
        return as_matrix(*read_stored(file, _MATRIX_NAMES, vector=False))


def read_system_matrix(path: AnyPath) -> Matrix:
    """Like `read_matrix`, for a matrix that must be square and symmetric."""
    with reading(path) as file:
        stored = read_stored(file, _MATRIX_NAMES, vector=False)
        _refuse_other_layouts(stored)
        return checked_symmetric(stored, file)


def read_vector(path: AnyPath) -> Vector:
    """A finite vector, stored as a row or as a column."""
    with reading(path) as file:
        return as_vector(*read_stored(file, _RHS_NAMES + _START_NAMES, vector=True))


def read_rhs(matrix_path: AnyPath, rhs: AnyPath | None, rows: int) -> Vector:
    """The right-hand side: a file, the word "ones", or else what comes with the matrix."""
    if rhs == "ones":
        return np.ones(rows)
    matrix, variable = locate(matrix_path)
    if rhs is None:
        # A workspace's b goes with its A, and not with some other matrix that was picked from it.
        usual = variable is None or variable in _MATRIX_NAMES
        rhs = rhs_beside(matrix) or (_rhs_within(matrix) if usual else None)
    if rhs is None:
        raise InputError(
            f"{matrix_path}: no right-hand side was found. Give --rhs {_rhs_example(matrix)} or "
            f"--rhs ones, or put {stem_and_suffix(matrix)[0]}_b.mtx beside the matrix."
        )
    with reading(rhs) as file:
        s = as_vector(*read_stored(file, _RHS_NAMES, vector=True))
    if s.size != rows:
        raise InputError(
            f"{rhs}: it has {s.size} entries, but {matrix_path} has {rows} rows. They must agree."
        )
    return s


def _rhs_within(matrix: Path) -> str | None:
    """The one variable in the matrix's file that is named as a right-hand side, as FILE:NAME."""
    names = named.variable_names(matrix) if matrix.suffix.lower() in named.SUFFIXES else set()
    if "indices" in names and names & {"S", "S_data"}:
        raise InputError(f"{matrix}: this is one agent's block. Give the folder of all the blocks.")
    found = names.intersection(_RHS_NAMES)
    return f"{matrix}:{found.pop()}" if len(found) == 1 else None


def _rhs_example(matrix: Path) -> str:
    return f"{matrix}:VARIABLE" if matrix.suffix.lower() == ".mat" else "FILE"


def read_start(path: AnyPath) -> tuple[Indices | None, Vector]:
    """A starting point: a whole solution, or an agent's result with its 0-based indices."""
    with reading(path) as file:
        if file.suffix.lower() not in named.SUFFIXES:
            return None, as_vector(*read_stored(file, _START_NAMES, vector=True))
        variables = named.read_variables(file)
        if "indices" in variables:
            return indexed_solution(variables, file)
        return None, as_vector(*_choose(variables, file, _START_NAMES, vector=True))


def indexed_solution(variables: Mapping[str, Any], path: Path) -> tuple[Indices, Vector]:
    needs, base = "An agent's result holds indices and x.", named.index_base(path)
    x = as_vector(named.require(variables, "x", path, needs), f"{path}: x", base)
    indices = as_indices(named.require(variables, "indices", path, needs), f"{path}: indices", base)
    if indices.size != x.size:
        raise InputError(
            f"{path}: there are {indices.size} indices but x has {x.size} entries. They must agree."
        )
    return indices, x


def rhs_beside(matrix: Path) -> Path | None:
    """NAME_b.mtx beside NAME.*, compressed or not."""
    wanted = (f"{stem_and_suffix(matrix)[0]}_b", ".mtx")
    with reading(matrix.parent) as folder:
        found = sorted(path for path in folder.iterdir() if stem_and_suffix(path) == wanted)
    if len(found) > 1:
        raise InputError(f"{found[0]} and {found[1]} are both its right-hand side. Remove one.")
    return found[0] if found else None


def read_stored(path: Path, names: Sequence[str], *, vector: bool) -> Stored:
    """The array in a file. Of several, the one with one of `names`, or the only one that fits."""
    path, name = locate(path)
    if name:
        value = named.require(named.read_variables(path), name, path, "Check the name.")
        return Stored(value, f"{path}: {name}", named.index_base(path))
    if path.suffix.lower() in named.SUFFIXES:
        return _choose(named.read_variables(path), path, names, vector=vector)
    what = f"{path}: the {'vector' if vector else 'matrix'}"
    if path.suffix.lower() == ".npy":
        return Stored(read_npy(path), what, 0)
    if path.suffix.lower() == ".m":
        raise InputError(f"{path}: MATLAB code is not run. Save the array in a .mat file.")
    if stem_and_suffix(path)[1] in (".mtx", ".mm"):
        return Stored(read_market(path), what, 1)
    data = read_utf8(path)
    if has_banner(data):
        return Stored(parse_market(data, path), what, 1)
    return Stored(parse_table(as_text(data), path, vector=vector).values, what, 1)


def checked_symmetric(stored: Stored, path: Path) -> Matrix:
    """`as_symmetric`, with better advice for one triangle under a `general` banner."""
    try:
        return as_symmetric(*stored)
    except InputError as error:
        cause, remedy, _ = str(error).partition(" If it holds one triangle")
        if not remedy or stem_and_suffix(path)[1] != ".mtx":
            raise
        S = sparse.coo_array(stored.value)
        if sparse.triu(S, 1).count_nonzero() and sparse.tril(S, -1).count_nonzero():
            raise InputError(f"{cause} Only symmetric systems are solved.") from None
        if not parse_header(read_utf8(path), path).positions:
            raise
        raise InputError(
            f"{cause} It lists one triangle: if the other is its mirror image, change 'general' "
            "to 'symmetric' in the header."
        ) from None


def _refuse_other_layouts(stored: Stored) -> None:
    """Tables that MATLAB users take for a matrix: [A b], and the input of `spconvert`."""
    match stored.value.shape:
        case (rows, columns) if columns == rows + 1 > 1:
            advice = "If its last column is the right-hand side, move that to a file for --rhs."
        case (rows, 3 as columns) if rows > 3:
            advice = "If it lists (i, j, value), save it as Matrix Market or as a sparse .mat."
        case _:
            return
    raise InputError(f"{stored.what} must be square, but is {rows} × {columns}. {advice}")


def _choose(
    variables: Mapping[str, Any], path: Path, names: Sequence[str], *, vector: bool
) -> Stored:
    kind = "vector" if vector else "matrix"
    arrays = {k: v for k, v in variables.items() if v is not None and v.dtype.kind not in "SU"}
    long_axes = {name: sum(n > 1 for n in array.shape) for name, array in arrays.items()}
    fitting = [name for name in arrays if long_axes[name] == (1 if vector else 2)]
    found = [name for name in names if name in arrays] or fitting or list(arrays)
    if len(found) != 1:
        held = listing([repr(name) for name in variables]) or "nothing"
        raise InputError(
            f"{path}: it holds {held}, and it is not clear which is the {kind}. Say which, as "
            f"{path.name}:NAME. It must lie outside any struct."
        )
    return Stored(arrays[found[0]], f"{path}: {found[0]}", named.index_base(path))
