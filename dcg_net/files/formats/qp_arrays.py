"""A QP from named arrays, as the users of OSQP, quadprog and qpsolvers save them."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.files.formats import qp_names
from dcg_net.files.formats.qp_names import NEEDS, RowArrays, is_empty
from dcg_net.files.limits import check_program_size, count_nonzeros
from dcg_net.files.program import INFINITE, Constraints, Names, Program, bound_rows, stacked
from dcg_net.files.variables import require
from dcg_net.values.arrays import (
    Matrix,
    Vector,
    as_dense,
    as_matrix,
    as_numbers,
    as_symmetric,
    as_vector,
)


def parse_arrays(variables: Mapping[str, Any], path: Path, base: int) -> Program:
    """Build a QP. If the file holds A, l and u, those rows come first. Bounds come last."""
    hessian, linear = qp_names.cost_names(variables)
    kinds, notes = qp_names.row_names(variables, path)
    reader = _Reader(variables, path, base, notes)
    q = reader.linear_cost(linear, hessian)
    P, r = reader.hessian(hessian, linear, q.size), reader.constant()
    constraints = [reader.rows(kind, linear, q.size) for kind in kinds]
    constraints += reader.bounds(q.size, may_broadcast=hessian != "H")
    notes += qp_names.check_unread(reader.unread, q.size, path)
    unknowns = Names("x[{}]", np.arange(q.size) + base)
    return stacked(P, q, r, constraints, unknowns, [f"{path}: {note}" for note in notes])


class _Reader:
    """Each array's declared shape is checked before anything of that size is allocated."""

    def __init__(
        self, variables: Mapping[str, Any], path: Path, base: int, notes: list[str]
    ) -> None:
        self.unread = dict(variables)
        self._variables, self._path, self._base, self._notes = variables, path, base, notes
        self._nonzeros = sum(map(count_nonzeros, variables.values()))

    def linear_cost(self, name: str, hessian: str) -> Vector:
        P, q = self._take(hessian), self._take(name)
        if not is_empty(q):
            return as_vector(q, f"{self._path}: {name}", self._base)
        if is_empty(P):
            raise self._error(f"{hessian} and {name} are both empty. Give {name} as zeros.")
        return np.zeros(max(P.shape, default=1))

    def hessian(self, name: str, linear: str, n: int) -> Matrix:
        value, what = self._take(name), f"{self._path}: {name}"
        if is_empty(value):
            return sparse.csr_array((n, n))
        P = as_matrix(value, what, self._base)
        if P.shape[0] == P.shape[1] != n:
            raise self._error(f"{linear} has {n} entries but {name} has {P.shape[0]} rows.")
        try:
            return as_symmetric(value, what, self._base, name)
        except InputError:
            if P.shape != (n, n):
                raise
            if name == "H" and linear == "f":
                self._notes.append("H is not symmetric. As in quadprog, (H + Hᵀ)/2 is used.")
                return P / 2 + P.T / 2
            # The solvers behind qpsolvers differ on what one triangle means.
            is_osqp = name == "P" and ("l" in self._variables or "b" not in self._variables)
            if not is_osqp or sparse.tril(P, -1).nnz:
                raise
        self._notes.append("P has only its upper triangle. As in OSQP, that is mirrored.")
        return P + (sparse.triu(P, 1, "csr") if sparse.issparse(P) else np.triu(P, 1)).T

    def constant(self) -> float:
        value = self._take("r") if "r" in self._variables else np.zeros(0)
        if (size := math.prod(value.shape)) > 1:
            raise self._error(f"r must be one number, but has {size} entries.")
        return float(as_vector(value, f"{self._path}: r").sum())

    def rows(self, kind: RowArrays, linear: str, n: int) -> Constraints:
        A = self._take(kind.matrix)
        if is_empty(A):
            A = np.zeros((0, n))
        A = as_matrix(A[None] if A.ndim == 1 else A, f"{self._path}: {kind.matrix}", self._base)
        count, columns = A.shape
        if columns != n:
            raise self._error(f"{kind.matrix} has {columns} columns but {linear} has {n} entries.")
        # OSQP's two sides may each be left empty. Rows with no side at all are a mistake.
        is_optional = kind.lower == "l"
        reason = f"{kind.matrix} has {count} rows"
        lower, upper = (
            np.full(count, free)
            if name is None or (is_empty(self._take(name)) and is_optional)
            else self._limit(name, count, reason)
            for name, free in ((kind.lower, -np.inf), (kind.upper, np.inf))
        )
        self._check_order(lower, upper, kind.lower or kind.upper, kind.upper)
        names = Names(f"{kind.matrix} row {{}}", np.arange(count) + self._base)
        return Constraints(A, lower, upper, names)

    def bounds(self, n: int, may_broadcast: bool) -> list[Constraints]:
        def side(name: str, free: float) -> Vector:
            if name not in self._variables or is_empty(value := self._take(name)):
                return np.full(n, free)
            if math.prod(value.shape) > 1 or n == 1:
                return self._limit(name, n, f"x has {n} entries")
            if not may_broadcast:
                raise self._error(
                    f"{name} is one number, which may bound all of x or, as in MATLAB's quadprog, "
                    f"only its first entry. Give all {n} bounds."
                )
            return np.repeat(self._limit(name, 1, ""), n)

        lb, ub = side("lb", -np.inf), side("ub", np.inf)
        self._check_order(lb, ub, "lb", "ub")
        return bound_rows(lb, ub, ("lb[{}]", "ub[{}]"), lambda columns: columns + self._base)

    def _take(self, name: str) -> Any:
        value = require(self._variables, name, self._path, NEEDS)
        self.unread.pop(name, None)
        if not is_empty(value):
            check_program_size(self._path, name, value.shape, self._nonzeros)
        return value

    def _limit(self, name: str, size: int, reason: str) -> Vector:
        value = self._take(name)
        if math.prod(value.shape) != size or (size and max(value.shape, default=1) != size):
            raise self._error(f"{name} has shape {value.shape} but {reason}.")
        if not size:
            return np.zeros(0)
        numbers = as_numbers(as_dense(value), f"{self._path}: {name}").ravel()
        if (bad := np.isnan(numbers)).any():
            raise self._error(f"{name}[{bad.argmax() + self._base}] is NaN. For no limit, use Inf.")
        return numbers

    def _check_order(self, lower: Vector, upper: Vector, low: str, high: str) -> None:
        for name, side, unmet in (
            (low, lower, lower >= INFINITE),
            (high, upper, upper <= -INFINITE),
        ):
            if unmet.any():
                k = unmet.argmax()
                raise self._error(f"{name}[{k + self._base}] = {side[k]}, which no x can meet.")
        if (crossed := lower > upper).any():
            k = crossed.argmax()
            place = f"[{k + self._base}]"
            raise self._error(f"{low}{place} = {lower[k]} is above {high}{place} = {upper[k]}.")

    def _error(self, message: str) -> InputError:
        return InputError(f"{self._path}: {message}")
