"""One agent's part of a smooth separable problem."""

import copy
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from dcg_net.errors import InputError
from dcg_net.optimize.problems import inputs
from dcg_net.optimize.problems.part import Part
from dcg_net.values.arrays import Vector, as_vector

if TYPE_CHECKING:
    from dcg_net.apps.modeling.casadi import Model


class NLP(Part):
    """One agent's part of

        minimize    Σ fᵢ(xᵢ)
        subject to  lower ≤ gᵢ(xᵢ) ≤ upper    | κᵢ
                    lb ≤ xᵢ ≤ ub              | z_box
                    Σ Aᵢxᵢ = Σ bᵢ             | λ

    `cost(x)` is fᵢ and `gradient(x)` its gradient; `constraints(x)` is gᵢ and `jacobian(x)` its
    Jacobian. With neither `lower` nor `upper`, gᵢ = 0. `hessian(x, kappa)` is the Hessian of
    fᵢ + κᵢᵀgᵢ or an approximation of it, and is taken by finite differences if left out. `x0` is
    the starting point. The other arguments are as in a `QP`.
    """

    _model: "Model | None" = None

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
        lb: Any = None,
        ub: Any = None,
        lower: Any = None,
        upper: Any = None,
        at_most: Any = None,
        shared: Any = None,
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
        if lower is None and upper is None:
            lower = upper = 0
        elif constraints is None:
            raise InputError("lower and upper need constraints. Limits on x itself are lb and ub.")
        self._lower = inputs.limit(lower, "lower", None)
        self._upper = inputs.limit(upper, "upper", None)
        super().__init__(self._x0.size, (lb, ub), A, b, None, indices, at_most, shared)

    @classmethod
    def from_casadi(
        cls,
        model: Mapping[str, Any],
        *,
        x0: Any = None,
        lbx: Any = None,
        ubx: Any = None,
        lbg: Any = None,
        ubg: Any = None,
        p: Any = None,
        shared: Any = None,
        A: Any = None,
        b: Any = None,
        indices: Any = None,
        at_most: Any = None,
    ) -> "NLP":
        """From what `casadi.nlpsol` takes: a dict with x, f, and perhaps g and p.

        With neither `lbg` nor `ubg`, g = 0. The derivatives are exact and sparse.
        """
        from dcg_net.apps.modeling.casadi import Model

        compiled = Model(model)
        start = inputs.limit(0 if x0 is None else x0, "x0", compiled.n)
        ties = {"A": A, "b": b, "indices": indices, "at_most": at_most, "shared": shared}
        limits = {"lb": lbx, "ub": ubx, "lower": lbg, "upper": ubg}
        nlp = cls(x0=start, **compiled.callbacks(p), **limits, **ties)
        nlp._row_limits(compiled.m, check=False)
        nlp._model = compiled
        return nlp

    def with_parameters(self, p: Any) -> "NLP":
        """The same CasADi model with other values of its p. Nothing is compiled again."""
        if self._model is None:
            raise InputError("with_parameters is for an NLP that from_casadi made.")
        other = copy.copy(self)
        vars(other).update({f"_{name}": call for name, call in self._model.callbacks(p).items()})
        return other

    def _row_limits(self, count: int, check: bool = True) -> tuple[Vector, Vector]:
        names = ("lower", "upper") if check and self._model is None else ("lbg", "ubg")
        lower = inputs.limit(self._lower, names[0], count)
        upper = inputs.limit(self._upper, names[1], count)
        return inputs.check_limits(lower, upper, names) if check else (lower, upper)
