"""Checks of the arrays and names that a part is made from."""

import ast
import json
import operator
import re
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.values.arrays import Indices, Matrix, Vector, as_matrix, as_numbers, as_vector

Array = TypeVar("Array", bound=np.ndarray)

INFINITE = 1e19
"""A limit of this magnitude or more is none."""

_TOKEN = re.compile(r"""[()]|'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\"""")
"""A parenthesis or a quoted text in a shared name's label."""


def vector(value: Any, what: str, size: int) -> Vector:
    """A checked vector of the given size; zero if `value` is None."""
    return _sized(np.zeros(size) if value is None else as_vector(value, what), what, size)


def limit(value: Any, what: str, size: int | None) -> Vector:
    """A lower one if `what` begins with l. One number stands for all.

    NaN gets through, for `check_limits` to name with its agent.
    """
    if value is None:
        value = -np.inf if what.startswith("l") else np.inf
    numbers = as_numbers(value, what)
    if sum(length > 1 for length in numbers.shape) > 1:
        raise InputError(f"{what} must be a vector, but has shape {numbers.shape}.")
    numbers = numbers.reshape(-1)
    if size is None:
        return numbers
    return np.full(size, numbers[0]) if numbers.size == 1 else _sized(numbers, what, size)


def check_limits(lower: Vector, upper: Vector, names: tuple[str, str]) -> tuple[Vector, Vector]:
    """Return them with true infinities."""
    for values, name in zip((lower, upper), names, strict=True):
        if (bad := np.isnan(values)).any():
            raise InputError(f"{name}[{bad.argmax()}] is NaN. For no limit, give an infinity.")
    lower, upper = (np.where(abs(v) < INFINITE, v, np.copysign(np.inf, v)) for v in (lower, upper))
    if (crossed := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        k, (low, high) = crossed.argmax(), names
        verb = "is above" if lower[k] > upper[k] else "leaves no value up to"
        raise InputError(f"{low}[{k}] = {lower[k]} {verb} {high}[{k}] = {upper[k]}. Mend them.")
    return lower, upper


def rows(value: Any, what: str, columns: int | None) -> Matrix:
    """A checked sparse matrix. A flat array is one row, and an empty one has none."""
    if value is None:
        return sparse.csr_array((0, columns or 0))
    if sparse.issparse(value):
        value = value.reshape(1, -1) if value.ndim == 1 else value
    elif _is_flat(value):
        value = [value] if len(value) else np.zeros((0, columns or 0))
    checked = as_matrix(value, what)
    if checked.shape == (0, 0):
        return rows(None, what, columns)
    if columns not in (None, checked.shape[1]):
        raise InputError(
            f"{what} has {checked.shape[1]} columns but x has {columns} entries. They must agree."
        )
    return checked if sparse.issparse(checked) else sparse.csr_array(checked)


def shaped(matrix: Matrix, what: str, wanted: tuple[int, int]) -> Matrix:
    if matrix.shape != wanted:
        raise InputError(f"{what} has shape {matrix.shape}, but must have {wanted}.")
    return matrix


def mask(value: Any, what: str, size: int) -> np.ndarray:
    """True or false, for all or for each."""
    flags = np.asarray(False if value is None else value)
    if flags.dtype != bool and flags.size and not np.isin(flags, (0, 1)).all():
        raise InputError(f"{what} must be True, or a mask with True or False for each row.")
    flags = np.full(size, flags) if flags.ndim == 0 else flags.ravel()
    return _sized(flags.astype(bool), what, size)


class RowNames(dict[Any, int]):
    """In place of `indices`: names for the coupling rows, in their order, with each one's count."""

    def by_label(self) -> dict[str, int]:
        return {label_of(name): count for name, count in self.items() if count}


def shared_positions(shared: Any, n: int) -> dict[str, Indices]:
    """By each name as it is shown, which keeps 7 and "7" apart."""
    if shared is None:
        return {}
    if not isinstance(shared, Mapping):
        raise InputError('shared must map names to positions in x, such as {"bus 7": 3}.')
    named = {}
    for name, where in shared.items():
        label = label_of(name)
        if type(where).__module__.startswith("casadi") and not hasattr(where, "full"):
            raise InputError(
                f"shared[{label}] is a CasADi expression, but must be positions in x. "
                "For an Opti model, use solve_opti, which takes expressions."
            )
        if isinstance(where, range) and where[n:]:
            where = where[: n + 1]  # enough of it to hold a position outside x
        positions = np.ravel(range(*where.indices(n)) if isinstance(where, slice) else where)
        whole = positions.dtype.kind in "iu" or (
            positions.dtype.kind == "f" and (positions == np.floor(positions)).all()
        )
        if not (whole and positions.size):
            raise InputError(f"shared[{label}] must be one or more whole positions in x.")
        if (outside := (positions < 0) | (positions >= n)).any():
            raise InputError(
                f"shared[{label}] holds {positions[outside][0]}, but the positions in x are 0 to "
                f"{n - 1}."
            )
        named[label] = positions.astype(np.int64)
    return dict(sorted(named.items()))


def name_of(label: str) -> Any:
    """Return the shared name that is shown as `label`."""

    def as_json(token: re.Match[str]) -> str:
        return {"(": "[", ")": "]"}.get(token[0]) or json.dumps(ast.literal_eval(token[0]))

    def frozen(name: Any) -> Any:
        return tuple(map(frozen, name)) if isinstance(name, list) else name

    return frozen(json.loads(_TOKEN.sub(as_json, label)))


def label_of(name: Any) -> str:
    if isinstance(name, str):
        return repr(str(name))
    if isinstance(name, tuple):
        return f"({', '.join(map(label_of, name))})"
    try:
        return str(operator.index(name))
    except TypeError:
        raise InputError(f"{name!r:.40} cannot name a shared variable: use text.") from None


def _is_flat(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return not value or np.isscalar(value[0])
    return getattr(value, "ndim", 0) == 1


def _sized(values: Array, what: str, size: int) -> Array:
    if values.size != size:
        raise InputError(f"{what} has {values.size} entries, but must have {size}.")
    return values
