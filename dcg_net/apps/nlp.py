"""One agent's part of a smooth separable problem, and checked calls of its callbacks."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dcg_net.apps.separable import coupling, matrix, vector
from dcg_net.errors import InputError
from dcg_net.values.arrays import Matrix, Vector, as_symmetric, as_vector

_DIFFERENCE = 1e-7
"""The relative step of forward differences."""


class NLP:
    """One agent's part of

        minimize    Σ fᵢ(xᵢ)
        subject to  gᵢ(xᵢ) = 0         | κᵢ
                    Σ Aᵢxᵢ = Σ bᵢ      | λ

    `cost(x)` is fᵢ and `gradient(x)` its gradient; `constraints(x)` is gᵢ and `jacobian(x)` its
    Jacobian. `hessian(x, kappa)` is the Hessian of fᵢ + κᵢᵀgᵢ or an approximation of it, and is
    taken by finite differences if left out. `x0` is the starting point. `A`, `b` and `indices`
    are as in a `QP`.
    """

    def __init__(
        self,
        *,
        x0: Any,
        cost: Callable[[Vector], Any],
        gradient: Callable[[Vector], Any],
        hessian: Callable[[Vector, Vector], Any] | None = None,
        constraints: Callable[[Vector], Any] | None = None,
        jacobian: Callable[[Vector], Any] | None = None,
        A: Any = None,
        b: Any = None,
        indices: Any = None,
    ) -> None:
        if not (callable(cost) and callable(gradient)):
            raise InputError("cost and gradient must both be functions of x.")
        if (constraints is None) != (jacobian is None):
            raise InputError("Give both constraints and jacobian, or neither.")
        self._x0 = as_vector(x0, "x0")
        if self._x0.size == 0:
            raise InputError("x0 is empty. Give every agent at least one variable.")
        self._cost, self._gradient, self._hessian = cost, gradient, hessian
        self._constraints, self._jacobian = constraints, jacobian
        self._indices, rows, A = coupling(A, indices, b, self._x0.size)
        self._A = matrix(A[rows], "A", None, self._x0.size)
        self._b = vector(b, "b", A.shape[0])[rows]


class Callbacks:
    """Calls that name the agent when a callback returns something unusable.

    Each callback gets a copy of x, since it may write to its argument.
    """

    def __init__(self, nlp: NLP, name: str) -> None:
        self._nlp, self._name = nlp, name

    def values(self, x: Vector) -> tuple[float, Vector]:
        """fᵢ and gᵢ. A trial step may leave their domain, so they need not be finite."""
        constraints = self._nlp._constraints
        with np.errstate(all="ignore"):
            cost = np.asarray(self._nlp._cost(x.copy()))
            g = np.asarray(constraints(x.copy()) if constraints else [])
        if cost.size != 1 or not {cost.dtype.kind, g.dtype.kind} <= set("iuf"):
            raise InputError(
                f"{self._name}: cost(x) must return one real number, and constraints(x) a real "
                "vector."
            )
        return float(cost.item()), g.astype(np.float64).ravel()

    def derivatives(self, x: Vector, constraints: int) -> tuple[Vector, Matrix]:
        gradient = vector(self._nlp._gradient(x.copy()), f"{self._name}: gradient(x)", x.size)
        G = self._nlp._jacobian(x.copy()) if self._nlp._jacobian else np.zeros((0, x.size))
        return gradient, matrix(G, f"{self._name}: jacobian(x)", constraints, x.size)

    def hessian(self, x: Vector, kappa: Vector) -> Matrix:
        if self._nlp._hessian:
            what = f"{self._name}: hessian(x, kappa)"
            B = as_symmetric(self._nlp._hessian(x.copy(), kappa.copy()), what, symbol="B")
            return matrix(B, what, x.size, x.size)

        def slope(point: Vector) -> Vector:
            gradient, G = self.derivatives(point, kappa.size)
            return np.asarray(gradient + G.T @ kappa)

        steps = _DIFFERENCE * (1 + abs(x))
        B = (np.array([slope(x + step) for step in np.diag(steps)]) - slope(x)) / steps[:, None]
        return (B + B.T) / 2
