"""One agent's part of a smooth separable problem."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from dcg_net.errors import InputError
from dcg_net.optimize.problems import inputs
from dcg_net.optimize.problems.functions import Callbacks, Functions
from dcg_net.optimize.problems.part import Part, PartData, common_fields
from dcg_net.values.arrays import Vector, as_vector

if TYPE_CHECKING:
    from dcg_net.apps.modeling.casadi import Model


@dataclass(frozen=True, eq=False)
class NLPData(PartData):
    x0: Vector
    functions: Functions
    lower: Vector
    upper: Vector
    row_names: tuple[str, str, str]
    """Of the constraints and of their limits, as the user has spelt them."""

    def row_limits(self, count: int) -> tuple[Vector, Vector]:
        names = self.row_names[1:]
        lower, upper = map(inputs.limit, (self.lower, self.upper), names, (count, count))
        return inputs.check_limits(lower, upper, names)

    def row_name(self, row: int) -> tuple[str, int]:
        return self.row_names[0], row


class NLP(Part[NLPData]):
    """One agent's part of a smooth nonlinear program, which need not be convex.

    The whole problem, with each constraint's multiplier in a `Solution`, is:

        minimize    Σ fᵢ(xᵢ)
        subject to  lower ≤ gᵢ(xᵢ) ≤ upper    | kappa
                    lb ≤ xᵢ ≤ ub              | z_box
                    Σ Aᵢxᵢ = Σ bᵢ             | lam

    The callbacks run on a thread of the agent's, never two at once. For a CasADi model, use
    `NLP.from_casadi`.

    Parameters
    ----------
    x0 : array_like
        The starting point.
    cost, gradient : callable
        `cost(x)` is fᵢ, and `gradient(x)` its gradient.
    hessian : callable, optional
        `hessian(x, kappa)` is the Hessian of fᵢ + κᵢᵀgᵢ, or an approximation such as
        Gauss-Newton's. Without it, the Hessian is taken by finite differences.
    constraints, jacobian : callable, optional
        `constraints(x)` is gᵢ, and `jacobian(x)` its Jacobian, dense or sparse.
    A, b : array_like, optional
        This agent's terms of the coupling rows. The bᵢ are added up.
    indices : array_like of int, optional
        Which of the swarm's coupling rows those of `A` and `b` are. Without it, give all rows.
    lb, ub : array_like, optional
        The bounds of x. One that is left out is infinite.
    lower, upper : array_like, optional
        The limits of gᵢ. With neither, gᵢ = 0. With one, the other is infinite.
    at_most : bool or array_like of bool, optional
        True, or a mask, for the coupling rows that are ≤. All holders of a row must say the same.
    shared : dict, optional
        From names to one or more positions in x. All agents that use a name get the same values
        there.

    Examples
    --------
    >>> nlp = NLP(x0=[1.0], cost=lambda x: x[0] ** 4, gradient=lambda x: 4 * x**3, shared={"y": 0})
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
        if constraints is None and not (lower is None and upper is None):
            raise InputError("lower and upper need constraints. Limits on x itself are lb and ub.")
        if (x0 := as_vector(x0, "x0")).size == 0:
            raise InputError("x0 is empty. Give every agent at least one variable.")
        if lower is None and upper is None:
            lower = upper = 0
        data = NLPData(
            **common_fields(x0.size, (lb, ub), A, b, None, indices, at_most, shared),
            x0=x0,
            functions=Callbacks(cost, gradient, hessian, constraints, jacobian),
            lower=inputs.limit(lower, "lower", None),
            upper=inputs.limit(upper, "upper", None),
            row_names=("constraints", "lower", "upper"),
        )
        super().__init__(data)

    @classmethod
    def from_casadi(
        cls,
        model: "Mapping[str, Any] | Model",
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
        """Make a part from what `casadi.nlpsol` takes, with exact and sparse derivatives.

        It needs the extra `casadi`.

        Parameters
        ----------
        model : dict
            The symbol "x" and the cost "f", and perhaps constraints "g" and parameters "p".
        x0 : array_like, optional
            The starting point. The default is zero.
        lbx, ubx : array_like, optional
            The bounds of x. One that is left out is infinite.
        lbg, ubg : array_like, optional
            The limits of g. With neither, g = 0, where `nlpsol` would leave g free.
        p : array_like, optional
            The parameters' values.
        shared : dict, optional
            From names to one or more positions in x, as for an `NLP`.
        A, b, indices, at_most : array_like, optional
            The coupling rows, as for an `NLP`.

        Returns
        -------
        NLP
            A part that `with_parameters` can give other values.

        Examples
        --------
        >>> x, p = casadi.SX.sym("x", 2), casadi.SX.sym("p", 2)
        >>> model = {"x": x, "p": p, "f": casadi.sumsqr(x - p), "g": casadi.sumsqr(x)}
        >>> nlp = NLP.from_casadi(model, x0=[1, 1], lbg=1, p=[0.3, 0.6], shared={"height": 1})
        """
        from dcg_net.apps.modeling.casadi import Model

        compiled = model if isinstance(model, Model) else Model(model)
        common = common_fields(compiled.n, (None, None), A, b, None, indices, at_most, shared)
        given = compiled.vectors(x0=x0, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
        has_limits = "lower" in given or "upper" in given
        defaults: dict[str, Any] = {
            "x0": inputs.vector(None, "x0", compiled.n),
            "lower": inputs.limit(None if has_limits else 0, "lbg", compiled.m),
            "upper": inputs.limit(None if has_limits else 0, "ubg", compiled.m),
            "bound_names": ("lbx", "ubx"),
            "row_names": ("g", "lbg", "ubg"),
            "functions": compiled.at(p),
        }
        nlp = cls.__new__(cls)
        nlp._data, nlp._model = NLPData(**common | defaults | given), compiled
        return nlp

    def with_parameters(
        self,
        p: Any = None,
        *,
        lbx: Any = None,
        ubx: Any = None,
        lbg: Any = None,
        ubg: Any = None,
        x0: Any = None,
    ) -> "NLP":
        """Return the same CasADi model with other values, without compiling it again.

        It is for a part that `from_casadi` made. What is left out stays as it is.

        Parameters
        ----------
        p : array_like, optional
            The parameters' values.
        lbx, ubx : array_like, optional
            The bounds of x.
        lbg, ubg : array_like, optional
            The limits of g.
        x0 : array_like, optional
            The starting point.

        Returns
        -------
        NLP
            A part that shares this one's compiled functions.
        """
        if self._model is None:
            raise InputError("with_parameters is for an NLP that from_casadi made.")
        changes: dict[str, Any] = self._model.vectors(x0=x0, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
        if p is not None:
            changes["functions"] = self._model.at(p)
        other = copy.copy(self)
        other._data = replace(self._data, **changes)
        return other
