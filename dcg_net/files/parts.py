"""Part files: one agent's QP as .npz or .mat, under the names of the arguments of `QP`."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.files import variables as named
from dcg_net.files.formats.archives import TRIPLETS, as_triplets, from_triplets
from dcg_net.files.formats.qp_names import is_empty
from dcg_net.files.formats.shared_names import encode_shared, parse_shared
from dcg_net.files.limits import check_inflated, check_program_size, count_nonzeros
from dcg_net.files.output import check_suffix
from dcg_net.files.source import AnyPath, quoted, reading
from dcg_net.values.arrays import (
    as_dense,
    as_indices,
    as_matrix,
    as_numbers,
    as_symmetric,
    as_vector,
)

T = TypeVar("T")

_SHAPES = {"B": ("c", "c"), "G": ("e", "c"), "F": ("lower", "c"), "A": ("b", "c"), "D": ("b", "b")}
"""For each matrix, the vectors that are as long as its columns and as its rows."""

_VECTORS = "c", "e", "b"
_LIMITS = ("lb", "ub"), ("lower", "upper")
_POSITIONS = "indices", "variables", "held"
_NAMES = (*_SHAPES, *_VECTORS, *sum(_LIMITS, ()), *_POSITIONS, "at_most", "shared")
_NEEDS = (
    "A part holds B or c, and any of G, e, F, lower, upper, lb, ub, A, b, D, indices, at_most, "
    "shared and variables."
)


def holds_part(path: Path) -> bool:
    """Whether this is a part file, as far as its ending and the names of its arrays tell."""
    return path.suffix.lower() in named.SUFFIXES and named.is_part(named.variable_names(path))


def write_part_file(path: AnyPath, arrays: Mapping[str, Any]) -> None:
    """Write what `read_part_file` hands to its `make`. Arrays with no entries are left out."""
    is_npz = check_suffix(path, named.SUFFIXES) == ".npz"
    base = named.index_base(Path(path))
    stored: dict[str, Any] = {}
    for name, value in arrays.items():
        if name == "shared":
            stored |= {name: encode_shared(value, base, as_text=is_npz)} if value else {}
        elif value is None or is_empty(value):
            continue
        elif name in _SHAPES and is_npz:
            stored |= as_triplets(name, value)
        else:
            stored[name] = value + base if name in _POSITIONS else value
    named.write_variables(path, stored)


def read_part_file(given: AnyPath, make: Callable[..., T]) -> T:
    """Return `make(**arrays)`, with positions counted from 0. Every error names the file."""
    with reading(given) as path:
        check_suffix(path, named.SUFFIXES)
        variables, base = named.read_variables(path), named.index_base(path)
        _check_names(variables, path)
        # MATLAB's [] is an absent array, but empty triplets are a matrix of zeros.
        variables = {k: v for k, v in variables.items() if not (k in _NAMES and is_empty(v))}
        _check_sizes(variables, path)
        shared = variables.pop("shared", np.zeros(0))
        arrays = _vectors(variables, path, base)
        arrays |= _matrices(variables, arrays, path, base)
        unknowns = _unknowns(arrays, path)
        with _naming(path):
            return make(**arrays, shared=parse_shared(shared, unknowns, base))


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _check_names(variables: Mapping[str, Any], path: Path) -> None:
    """An array under another name may be a constraint, and so is never passed over."""
    if variables.keys() & {"S", "S_row"}:
        raise InputError(f"{path}: this is a block of a linear system, not a part of a QP.")
    if variables.keys() & {"P", "H"} and variables.keys() & {"q", "f"}:
        raise InputError(f"{path}: this is a whole QP. Make parts of it with dcg-net split.")
    known = {*_NAMES, *(f"{name}_{piece}" for name in _SHAPES for piece in TRIPLETS)}
    for name in variables:
        if name not in known:
            raise InputError(f"{path}: {quoted(name)} is not read. Rename or remove it. {_NEEDS}")
        if name != "shared":
            named.require(variables, name, path, _NEEDS)


def _check_sizes(variables: Mapping[str, Any], path: Path) -> None:
    """Refuse a declared size that the file does not bear out, before it is allocated."""
    nonzeros, floats = sum(map(count_nonzeros, variables.values())), path.stat().st_size // 8
    for name, value in variables.items():
        if name == "shared":
            continue
        if max(value.shape, default=1) > floats:
            check_program_size(path, name, value.shape, nonzeros)
        if name not in _SHAPES and math.prod(value.shape) > max(value.shape, default=1):
            raise InputError(f"{path}: {name} must be a vector, but has shape {value.shape}.")


def _vectors(variables: Mapping[str, Any], path: Path, base: int) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    for name, value in variables.items():
        what = f"{path}: {name}"
        if name in _VECTORS:
            arrays[name] = as_vector(value, what, base)
        elif name in _POSITIONS:
            arrays[name] = as_indices(value, what, base)
        elif name in _NAMES and name not in _SHAPES:
            # One number stands for all, and a limit may be infinite.
            arrays[name] = as_numbers(as_dense(value), what).ravel().squeeze()
            if (bad := np.isnan(arrays[name])).any():
                raise InputError(f"{what}[{bad.argmax() + base}] is NaN. Give a number or Inf.")
    for low, high in _LIMITS:
        lower, upper = arrays.get(low, -np.inf), arrays.get(high, np.inf)
        fit = np.size(lower) == np.size(upper) or not (np.ndim(lower) and np.ndim(upper))
        if fit and np.any(crossed := lower > upper):
            k = np.argmax(crossed) + base
            raise InputError(f"{path}: {low}[{k}] is above {high}[{k}]. Mend them.")
    return arrays


def _matrices(
    variables: Mapping[str, Any], vectors: Mapping[str, Any], path: Path, base: int
) -> dict[str, Any]:
    lengths = {name: vector.size for name, vector in vectors.items()}
    if "upper" in lengths:
        lengths["lower"] = max(lengths["upper"], lengths.get("lower", 0))
    matrices = {}
    for name, sides in _SHAPES.items():
        value, what = variables.get(name), f"{path}: {name}"
        if any(f"{name}_{piece}" in variables for piece in TRIPLETS):
            if value is not None:
                raise InputError(f"{what} is there both whole and as triplets. Keep one of them.")
            if absent := [side for side in sides if side not in lengths]:
                raise InputError(f"{what} is given as triplets, whose shape needs {absent[0]}.")
            shape = lengths[sides[0]], lengths[sides[1]]
            value = from_triplets(variables, name, shape, path, base, sides)
        elif value is None:
            continue
        if name in ("B", "D"):
            matrices[name] = as_symmetric(value, what, base, name)
        else:
            matrices[name] = as_matrix(value[None] if value.ndim == 1 else value, what, base)
    D: Any = matrices.get("D")
    if sparse.issparse(D) and D.nnz > np.count_nonzero(D.diagonal()):
        check_inflated(path, 8 * int(np.count_nonzero(np.diff(D.indptr))) ** 2)  # made dense
    return matrices


def _unknowns(arrays: Mapping[str, Any], path: Path) -> int:
    if "B" not in arrays and "c" not in arrays:
        raise InputError(f"{path}: it holds neither B nor c. {_NEEDS}")
    return int(arrays["B"].shape[0] if "B" in arrays else arrays["c"].size)
