"""Checked calls of an NLP's callbacks."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from dcg_net.errors import InputError
from dcg_net.optimize.problems import inputs
from dcg_net.optimize.problems.nlp import NLP
from dcg_net.optimize.problems.part import Slopes, Values
from dcg_net.values.arrays import Matrix, Vector, as_numbers, as_symmetric, largest

T = TypeVar("T")

_DIFFERENCE = 1e-7
"""The relative step of finite differences."""


class Callbacks:
    """Each callback gets a copy of x, since it may write to its argument."""

    def __init__(self, nlp: NLP) -> None:
        self.raised: Exception | None = None
        self.abandoned = False
        """The caller has its answer, so its callbacks must not be called any more."""
        self._nlp = nlp
        self.unit = min(largest(nlp._x0), 1.0) or 1.0
        """Variables are taken to be of this size. Only a small x0 makes it less than 1."""
        self.count: int | None = None
        """Of the constraints, once they have been called."""
        if nlp._constraints is None:
            self.count = 0

    def values(self, x: Vector) -> Values:
        """A trial step may leave their domain, so they need not be finite."""
        cost = np.asarray(self._call(self._nlp._cost, x))
        if cost.size != 1 or cost.dtype.kind not in "iuf":
            raise InputError("cost(x) must return one real number.")
        return Values(float(cost.item()), self.rows(x))

    def rows(self, x: Vector) -> Vector:
        constraints = self._nlp._constraints
        g = np.asarray(self._call(constraints, x) if constraints else [])
        if g.dtype.kind not in "iuf" or self.count not in (None, g.size):
            raise InputError("constraints(x) must return a real vector, always of one length.")
        self.count = g.size
        return g.astype(np.float64).ravel()

    def count_rows(self, x: Vector) -> None:
        self.rows(inside(x, *self._nlp._bounds(), 1e-2, self.unit))

    def probe(self, x: Vector) -> Vector:
        """The gradient and the rows, at a point that may lie outside their domain."""
        try:
            gradient = as_numbers(self._call(self._nlp._gradient, x), "gradient(x)")
            return np.append(gradient, self.rows(x))
        except (ArithmeticError, ValueError):
            self.raised = None
            return np.full(x.size + (self.count or 0), np.nan)

    def slopes(self, x: Vector) -> Slopes:
        nlp = self._nlp
        gradient = inputs.vector(self._call(nlp._gradient, x), "gradient(x)", x.size)
        J = inputs.rows(
            self._call(nlp._jacobian, x) if nlp._jacobian else None, "jacobian(x)", None
        )
        if not (J.shape[0] or self.count):
            J = inputs.rows(None, "", x.size)
        return Slopes(gradient, inputs.shaped(J, "jacobian(x)", (self.count or 0, x.size)))

    def hessian(self, x: Vector, kappa: Vector, lower: Vector, upper: Vector) -> Matrix:
        """Differences are taken toward the farther bound."""
        if self._nlp._hessian:
            what = "hessian(x, kappa)"
            B = as_symmetric(self._call(self._nlp._hessian, x, kappa), what, symbol="B")
            return inputs.shaped(B, what, (x.size, x.size))

        def slope(point: Vector) -> Vector:
            gradient, J = self.slopes(point)
            return np.asarray(gradient + kappa @ J)

        here, B = slope(x), np.zeros((x.size, x.size))
        for j in np.flatnonzero(lower < upper):
            step, moved = _DIFFERENCE * (self.unit + abs(x[j])), x.copy()
            up, down = upper[j] - x[j], x[j] - lower[j]
            moved[j] += min(step, up / 2) if up >= down else -min(step, down / 2)
            B[j] = (slope(moved) - here) / (moved[j] - x[j])
        return (B + B.T) / 2

    def _call(self, callback: Callable[..., T], *arguments: Vector) -> T:
        if self.abandoned:
            raise InputError("its call is over")
        try:
            with np.errstate(all="ignore"):
                return callback(*(argument.copy() for argument in arguments))
        except Exception as error:
            self.raised = error
            raise


def inside(x: Vector, lower: Vector, upper: Vector, margin: float, unit: float = 1.0) -> Vector:
    """Away from each bound by `margin` of its size, or of the distance between the two."""
    width = upper - lower

    def room(limit: Vector) -> Vector:
        return np.where(
            np.isfinite(limit), margin * np.minimum(np.maximum(abs(limit), unit), width), 0
        )

    return np.minimum(np.maximum(x, lower + room(lower)), upper - room(upper))
