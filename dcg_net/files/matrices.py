"""A system's matrix, its right-hand side and a starting point, from any format that holds one."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.files import variables as named
from dcg_net.files.contents import Stored, Variables, pick, read_contents, read_stored
from dcg_net.files.formats.market import parse_header
from dcg_net.files.formats.suitesparse import PROBLEM
from dcg_net.files.source import AnyPath, locate, read_utf8, reading, stem_and_suffix
from dcg_net.values.arrays import (
    Indices,
    Matrix,
    Vector,
    as_indices,
    as_matrix,
    as_symmetric,
    as_vector,
)

_MATRIX_NAMES = ("S", "A")
_RHS_NAMES = ("s", "b", "rhs")
_START_NAMES = ("x", "x0")


class Start(NamedTuple):
    """A whole solution, or an agent's result with its 0-based indices."""

    indices: Indices | None
    x: Vector
    passed_over: str = ""
    """As in `Stored`, for the case that x is too short."""


def read_matrix(path: AnyPath) -> Matrix:
    """A finite matrix of any shape: a float64 array, or a CSR array if the file is sparse."""
    with reading(path) as file:
        stored = read_stored(file, _MATRIX_NAMES, vector=False)
        return as_matrix(stored.value, stored.what, stored.base)


def read_system_matrix(path: AnyPath) -> Matrix:
    """Like `read_matrix`, for a matrix that must be square and symmetric."""
    with reading(path) as file:
        return _system_matrix(read_stored(file, _MATRIX_NAMES, vector=False), file)


def read_system(given: AnyPath, rhs: AnyPath | None) -> tuple[Matrix, Vector]:
    """S and s. `rhs` is a file, the word "ones", or None for what comes with the matrix."""
    path, name = locate(given)
    with reading(given):
        contents = read_contents(path, vector=False)
        stored = pick(contents, path, name, _MATRIX_NAMES, vector=False)
        S = _system_matrix(stored, path)
    if rhs == "ones":
        return S, np.ones(S.shape[0])
    rhs = rhs or rhs_beside(path)
    with reading(rhs or given) as file:
        if rhs:
            right = read_stored(file, _RHS_NAMES, vector=True)
        elif isinstance(contents, dict) and (own := _rhs_within(contents, path, name, stored.name)):
            right, rhs = pick(contents, path, own, (), vector=True), f"{path}:{own}"
        else:
            has_more = isinstance(contents, dict) and len(contents) > 1
            example = f"{path}:VARIABLE" if has_more else "FILE"
            raise InputError(
                f"{given}: no right-hand side was found. Give --rhs {example} or --rhs ones, or "
                f"put {stem_and_suffix(path)[0]}_b.mtx beside the matrix."
            )
        s = right.vector()
    if s.size != S.shape[0]:
        raise InputError(
            f"{rhs}: it has {s.size} entries, but {given} has {S.shape[0]} rows. They must agree."
            + (right.passed_over if s.size < S.shape[0] else "")
        )
    return S, s


def _rhs_within(variables: Variables, path: Path, asked: str | None, matrix: str) -> str | None:
    """The one variable that is named as the right-hand side of the variable `matrix`."""
    if matrix == f"{PROBLEM}.A":
        return f"{PROBLEM}.b" if f"{PROBLEM}.b" in variables else None
    # A workspace's b goes with its A, and not with some other matrix that was picked from it.
    if asked not in (None, *_MATRIX_NAMES):
        return None
    if "indices" in variables and variables.keys() & {"S", "S_data"}:
        raise InputError(f"{path}: this is one agent's block. Give the folder of all the blocks.")
    found = variables.keys() & _RHS_NAMES
    return found.pop() if len(found) == 1 else None


def read_start(given: AnyPath) -> Start:
    path, name = locate(given)
    with reading(given):
        contents = read_contents(path, vector=True)
        if isinstance(contents, dict) and "indices" in contents and not name:
            return Start(*indexed_solution(contents, path))
        stored = pick(contents, path, name, _START_NAMES, vector=True)
        return Start(None, stored.vector(), stored.passed_over)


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


def checked_symmetric(stored: Stored, path: Path) -> Matrix:
    """`as_symmetric`, with better advice for one triangle under a `general` banner."""
    try:
        return as_symmetric(stored.value, stored.what, stored.base)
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


def _system_matrix(stored: Stored, path: Path) -> Matrix:
    """With advice for tables that MATLAB users take for one: [A b], and `spconvert`'s input."""
    match stored.value.shape:
        case (rows, columns) if columns == rows + 1 > 1:
            advice = " If its last column is the right-hand side, move that to a file for --rhs."
        case (rows, 3 as columns) if rows > 3:
            advice = " If it lists (i, j, value), save it as Matrix Market or as a sparse .mat."
        case (rows, columns) if rows < columns:
            advice = ""
        case _:
            return checked_symmetric(stored, path)
    lost = stored.passed_over if rows < columns else ""
    raise InputError(f"{stored.what} must be square, but is {rows} × {columns}.{lost}{advice}")
