"""What CVXPY has compiled, as a `QP` for each value of the parameters.

CVXPY's `ParamConeProg` stands for

    minimize ½ xᵀPx + qᵀx + d   subject to   Mx + k = 0 in the first rows, and ≥ 0 in the others.

It keeps P, [q d] and [M k] as linear maps, from the parameters with a 1 appended to the entries by
columns. Its own `apply_parameters` builds several sparse matrices at each call, which takes over
half as long as a warm solve. Here the maps are stacked, so a call costs one product.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dcg_net.apps.modeling import ties
from dcg_net.optimize.problems.inputs import INFINITE, RowNames
from dcg_net.optimize.problems.qp import QP, with_constant
from dcg_net.optimize.problems.solution import Solution
from dcg_net.values.arrays import Indices, Matrix, Vector


class Markers(NamedTuple):
    """CVXPY's ids of the problem's own constraints, and of the equalities that stand for ties."""

    own: list[int]
    shared: dict[Any, int]
    coupling: dict[Any, int]
    at_most: list[bool]
    """For each item of `coupling`."""


class _Entries(NamedTuple):
    """Those of a matrix that are not always zero."""

    rows: Indices
    columns: Indices
    weights: Matrix
    """A row for each entry, which gives it from the parameters."""

    @classmethod
    def of(cls, tensor: Any, height: int, width: int) -> "_Entries":
        """`tensor` has a row for every entry of a matrix of that height, and `width` columns."""
        given = sparse.coo_array((0, width) if tensor is None or not height else tensor)
        given.sum_duplicates()
        given.eliminate_zeros()
        used, which = np.unique(given.row.astype(np.int64), return_inverse=True)
        weights = sparse.csr_array((given.data, (which, given.col)), (used.size, width))
        weights.sort_indices()
        return cls(used % max(height, 1), used // max(height, 1), weights)

    @property
    def is_constant(self) -> np.ndarray:
        """For each entry: whether its first weight is that of the appended 1, which is the last."""
        return np.asarray(
            self.weights.indices[self.weights.indptr[:-1]] == self.weights.shape[1] - 1
        )

    def where(self, chosen: np.ndarray) -> "_Entries":
        return _Entries(self.rows[chosen], self.columns[chosen], self.weights[chosen])

    def matrix(self, values: Vector, shape: tuple[int, int]) -> Matrix:
        return sparse.csr_array((values, (self.rows, self.columns)), shape)


class NotFinite(Exception):
    """The parameters give numbers that no QP can have."""


class CrossedBounds(Exception):
    """A `QP` would refuse these bounds. As rows, they make it infeasible, as in CVXPY."""


class _Bounds:
    """The rows a·xⱼ + k ≥ 0 with a constant a. As bounds they add nothing to the KKT matrix."""

    def __init__(self, M: _Entries, candidates: Indices, n: int) -> None:
        rows, counts = np.unique(M.rows, return_counts=True)
        is_alone = np.isin(M.rows, np.intersect1d(rows[counts == 1], candidates))
        terms = M.where(is_alone & M.is_constant)
        self.rows, self._slopes, self._n = terms.rows, terms.weights.data, n
        self._slots = terms.columns + n * (self._slopes < 0)
        """Each row's place in the vector [lb, −ub]."""
        self._limits = self._tightest = np.zeros(0)

    def read(self, k: Vector) -> tuple[Vector, Vector]:
        """Return lb and ub."""
        self._limits = -k[self.rows] / abs(self._slopes)
        self._tightest = np.full(2 * self._n, -np.inf)
        np.maximum.at(self._tightest, self._slots, self._limits)
        return self._tightest[: self._n], -self._tightest[self._n :]

    def multipliers(self, z_box: Vector) -> Vector:
        """Return those of the rows. Equally tight ones divide their bound's."""
        is_tightest = self._limits == self._tightest[self._slots]
        sharers = np.bincount(self._slots[is_tightest], minlength=2 * self._n)[self._slots]
        pushes = np.maximum(np.append(-z_box, z_box), 0)[self._slots]
        return np.where(is_tightest, pushes / (sharers * abs(self._slopes)), 0.0)

    def row_of(self, side: str, position: int) -> int | None:
        """Return the row that gave this entry of "lb" or "ub", unless another agent gave it."""
        givers = np.flatnonzero(self._slots == position + self._n * (side == "ub"))
        return int(self.rows[givers[self._limits[givers].argmax()]]) if givers.size else None


class Program:
    """While only vectors change, each call's QP shares the matrices of the one before."""

    def __init__(self, compiled: Any, markers: Markers, with_bounds: bool) -> None:
        self.compiled, self._markers = compiled, markers
        self._n, width = compiled.x.size, compiled.total_param_size + 1
        self._rows, self._m = {}, 0
        """Those of each constraint, by its id."""
        for constraint in compiled.constraints:
            self._rows[constraint.id] = self._m + np.arange(constraint.size)
            self._m += constraint.size

        affine = _Entries.of(compiled.A, self._m, width)
        self._P = _Entries.of(compiled.P, self._n, width)
        self._q = _Entries.of(compiled.q, self._n + 1, width)
        self._M, self._k = (affine.where((affine.columns == self._n) == k) for k in (False, True))
        parts = self._P, self._M, self._q, self._k
        self._weights = sparse.vstack([part.weights for part in parts], "csr")
        self._ends = np.cumsum([part.rows.size for part in parts])

        self._names = RowNames({k: self._of([i]).size for k, i in markers.coupling.items()})
        self._A = self._of(markers.coupling.values())
        inequalities = np.arange(compiled.cone_dims.zero, self._m if with_bounds else 0)
        self._bounds = _Bounds(self._M, inequalities, self._n)
        taken = np.concatenate([self._A, self._of(markers.shared.values()), self._bounds.rows])
        self._F = np.setdiff1d(np.arange(self._m), taken)
        """Equalities too: as rows of G, those that contradict each other would raise an error."""
        self._is_equality = compiled.cone_dims.zero > self._F
        self._signs = np.where(self._is_equality, 1.0, -1.0)
        """With these, each of F's rows has the multiplier that CVXPY expects."""
        self._shared = {name: self._positions(name, i) for name, i in markers.shared.items()}
        self._last: tuple[Vector, Matrix, QP] | None = None
        """The entries of P and M, P itself, and a QP that has them."""
        self._linear = np.zeros(self._n + 1)

    def qp(self) -> QP:
        """Read the parameters. This may raise `NotFinite` or `CrossedBounds`."""
        values, (P_end, M_end, q_end, _) = self._weights @ self._parameters(), self._ends
        entries, q, k = values[:M_end], np.zeros(self._n + 1), np.zeros(self._m)
        q[self._q.rows], k[self._k.rows] = values[M_end:q_end], values[q_end:]
        upper, b = -self._signs * k[self._F], -k[self._A]
        lower = np.where(self._is_equality, upper, -np.inf)
        has_room = (k > -INFINITE).all() and (upper > -INFINITE).all()
        if not (has_room and np.isfinite(values[:q_end]).all() and np.isfinite(b).all()):
            raise NotFinite
        lb, ub = self._bounds.read(k)
        if (lb > ub).any():
            raise CrossedBounds
        vectors = {"c": q[:-1], "lb": lb, "ub": ub, "lower": lower, "upper": upper, "b": b}
        if self._last and np.array_equal(entries, self._last[0]):
            qp = self._last[2].with_vectors(**vectors)
        else:
            P = self._P.matrix(values[:P_end], (self._n, self._n))
            M = self._M.matrix(values[P_end:M_end], (self._m, self._n))
            qp = QP(
                B=P,
                F=sparse.diags_array(self._signs) @ M[self._F] if self._F.size else None,
                A=M[self._A],
                indices=self._names,
                at_most=np.repeat(self._markers.at_most, [*self._names.values()]),
                shared=self._shared,
                **vectors,
            )
            self._last = entries, P, qp
        self._linear = q
        return with_constant(qp, q[-1])

    def fits(self, start: Solution) -> bool:
        return (start.x.size, start.z.size, start.lam.size) == (self._n, self._F.size, self._A.size)

    def own_cost(self, x: Vector) -> float:
        """Of the last QP."""
        assert self._last is not None
        return float(x @ (self._last[1] @ x / 2 + self._linear[:-1]) + self._linear[-1])

    def duals(self, solution: Solution) -> dict[int, Any]:
        """Return the multipliers by the constraints' ids."""
        y = np.zeros(self._m)
        y[self._F], y[self._A] = solution.z, solution.lam
        y[self._bounds.rows] = self._bounds.multipliers(solution.z_box)
        return {i: y[rows] if rows.size != 1 else y[rows[0]] for i, rows in self._rows.items()}

    def conflicts(self, solution: Solution, variables: set[str]) -> list[tuple[str, int]]:
        """Name them as items of `constraints` and `coupling`, or as one of the user's `variables`.

        Rows that CVXPY has added for an atom are left out. The constraint with that atom is named.
        """
        owners = {
            row: (f"constraints[{place}]", entry)
            for place, i in enumerate(self._markers.own)
            for entry, row in enumerate(self._of([i]).tolist())
        }
        columns = {
            self.compiled.var_id_to_col[variable.id] + entry: (variable.name(), entry)
            for variable in self.compiled.variables
            if variable.name() in variables
            for entry in range(variable.size)
        }
        found = []
        for argument, at in solution.conflicts:
            if argument == "A":
                found.append(ties.coupling_entry(self._names, at))
                continue
            row = self._F[at] if argument == "F" else self._bounds.row_of(argument, at)
            if row is None:
                continue
            if row in owners:
                found.append(owners[row])
            elif (used := self._M.columns[self._M.rows == row]).size == 1 and used[0] in columns:
                found.append(columns[used[0]])  # an attribute, such as nonneg or bounds
        return list(dict.fromkeys(found))

    def _parameters(self) -> Vector:
        vector = np.ones(self._weights.shape[1])
        for parameter in self.compiled.parameters:
            first = self.compiled.param_id_to_col[parameter.id]
            vector[first : first + parameter.size] = np.ravel(parameter.value, "F")
        return vector

    def _of(self, ids: Any) -> Indices:
        """Return the rows of these constraints. CVXPY drops one that has none."""
        none = np.zeros(0, np.int64)
        return np.concatenate([none, *(self._rows.get(i, none) for i in ids)])

    def _positions(self, name: Any, marker: int) -> Indices:
        """Each of the marker's rows must be one entry of x, whatever the parameters are."""
        rows = self._of([marker])
        terms = self._M.where(np.isin(self._M.rows, rows))
        is_one = terms.is_constant.all() and (terms.weights.data == 1).all()
        order = np.argsort(terms.rows)
        is_plain = np.array_equal(terms.rows[order], rows) and is_one
        if not (rows.size and is_plain) or np.isin(self._k.rows, rows).any():
            raise ties.not_a_variable(name)
        return terms.columns[order]
