"""An NLP's functions, as the methods call them, and their form for Python callbacks."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.optimize.parameters import FiniteDifferences
from dcg_net.optimize.problems import inputs
from dcg_net.optimize.problems.part import Derivatives, Values
from dcg_net.values.arrays import Matrix, Vector, as_numbers, as_symmetric

Call = Callable[..., Any]
"""Calls its first argument, a user's function, with the others."""


class Box(NamedTuple):
    """Where the functions may be evaluated, and how large the variables are taken to be."""

    lower: Vector
    upper: Vector
    unit: float


class Functions(Protocol):
    """Outside their domain the values are not finite, and the derivatives raise `Undefined`."""

    rows: int | None
    """How many constraints there are, if that is known without a call."""
    key: bytes
    """Differs where the functions are known to."""
    is_short: bool
    """Whether the calls may run on the event loop."""

    def values(self, call: Call, x: Vector) -> Values: ...

    def probe(self, call: Call, x: Vector) -> Vector:
        """Return the gradient and then the constraints."""

    def slopes(self, call: Call, x: Vector) -> Derivatives: ...

    def derivatives(
        self, call: Call, x: Vector, kappa: Vector, box: Box
    ) -> tuple[Derivatives, Matrix]:
        """Return the Hessian of the Lagrangian too. Matrices are in compressed rows."""


class Undefined(InputError):
    """The functions cannot be evaluated at this point. That is an error only at the start."""


class Callbacks:
    """Each callback's answer is checked."""

    is_short, key = False, b""

    def __init__(
        self,
        cost: Callable[[Vector], Any],
        gradient: Callable[[Vector], Any],
        hessian: Callable[[Vector, Vector], Any] | None,
        constraints: Callable[[Vector], Any] | None,
        jacobian: Callable[[Vector], Any] | None,
    ) -> None:
        self._cost, self._gradient, self._hessian = cost, gradient, hessian
        self._constraints, self._jacobian = constraints, jacobian
        self.rows: int | None = None if constraints else 0

    def values(self, call: Call, x: Vector) -> Values:
        cost = np.asarray(call(self._cost, x))
        if cost.size != 1 or cost.dtype.kind not in "iuf":
            raise InputError("cost(x) must return one real number.")
        return Values(float(cost.item()), self._rows(call, x))

    def probe(self, call: Call, x: Vector) -> Vector:
        return np.append(as_numbers(call(self._gradient, x), "gradient(x)"), self._rows(call, x))

    def slopes(self, call: Call, x: Vector) -> Derivatives:
        gradient = _checked(inputs.vector, call(self._gradient, x), "gradient(x)", x.size)
        given = call(self._jacobian, x) if self._jacobian else None
        J = _checked(inputs.rows, given, "jacobian(x)", None)
        if not (J.shape[0] or self.rows):
            J = inputs.rows(None, "", x.size)
        return Derivatives(gradient, inputs.shaped(J, "jacobian(x)", (self.rows or 0, x.size)))

    def derivatives(
        self, call: Call, x: Vector, kappa: Vector, box: Box
    ) -> tuple[Derivatives, Matrix]:
        slopes, what = self.slopes(call, x), "hessian(x, kappa)"
        if not self._hessian:
            return slopes, sparse.csr_array(self._differences(call, x, kappa, box, slopes))
        B = _checked(lambda M: as_symmetric(M, what, symbol="B"), call(self._hessian, x, kappa))
        return slopes, sparse.csr_array(inputs.shaped(B, what, (x.size, x.size)))

    def _rows(self, call: Call, x: Vector) -> Vector:
        g = np.asarray(call(self._constraints, x) if self._constraints else [])
        if g.dtype.kind not in "iuf" or self.rows not in (None, g.size):
            raise InputError("constraints(x) must return a real vector, always of one length.")
        self.rows = g.size
        return g.astype(np.float64).ravel()

    def _differences(
        self, call: Call, x: Vector, kappa: Vector, box: Box, here: Derivatives
    ) -> Matrix:
        """Return a Hessian from forward differences, each toward the farther bound."""
        base, B = here.gradient + kappa @ here.jacobian, np.zeros((x.size, x.size))
        for j in np.flatnonzero(box.lower < box.upper):
            step, moved = FiniteDifferences.DIFFERENCE * (box.unit + abs(x[j])), x.copy()
            up, down = box.upper[j] - x[j], x[j] - box.lower[j]
            moved[j] += min(step, up / 2) if up >= down else -min(step, down / 2)
            gradient, J = self.slopes(call, moved)
            B[j] = (gradient + kappa @ J - base) / (moved[j] - x[j])
        return (B + B.T) / 2


def _checked(check: Callable[..., Any], value: Any, *arguments: Any) -> Any:
    try:
        return check(value, *arguments)
    except InputError as error:
        entries = value.tocsr().data if sparse.issparse(value) else value
        if np.isfinite(as_numbers(entries, "A derivative")).all():
            raise
        raise Undefined(str(error)) from None
