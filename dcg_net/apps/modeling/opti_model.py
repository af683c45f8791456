"""An `Opti` model with its ties, as an `NLP` for each value of the parameters."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dcg_net.apps.modeling import ties
from dcg_net.apps.modeling.casadi import Compiled, Model, casadi, cause_of, column, sides_of
from dcg_net.errors import InputError
from dcg_net.optimize.problems.inputs import RowNames
from dcg_net.optimize.problems.nlp import NLP
from dcg_net.optimize.problems.solution import Solution
from dcg_net.values.arrays import ROUNDING, Indices, Vector

DEPTH = 8
"""How far down two expressions are compared. It covers ties and constraints that a loop writes
anew at each pass. What differs deeper counts as changed, which costs only time."""
PROBE = 100 * np.pi
"""The size of the point at which a tie must prove affine: far out, and no round number."""

_models: "weakref.WeakKeyDictionary[Any, OptiModel]" = weakref.WeakKeyDictionary()


class _Source(NamedTuple):
    """All that an `OptiModel` is made from."""

    functions: dict[str, Any]
    """Opti's x, p, f and g."""
    limits: list[Any]
    """lbg and ubg, where Opti puts a parameter that stands alone on one side of a constraint."""
    shared: dict[Any, Any]
    rows: dict[Any, Any]
    """Each coupling constraint's left side minus its right side."""
    at_most: list[bool]

    @property
    def expressions(self) -> list[Any]:
        return [*self.functions.values(), *self.limits, *self.shared.values(), *self.rows.values()]

    def equals(self, other: "_Source") -> bool:
        one, two = (([*s.shared], [*s.rows], s.at_most) for s in (self, other))
        return one == two and _are_equal(self.expressions, other.expressions)


def model_of(opti: Any, shared: dict[Any, Any], coupling: dict[Any, Any]) -> "OptiModel":
    """Return the last model of this `opti`, unless that or its ties have changed."""
    if not isinstance(opti, casadi.Opti):
        raise InputError(f"solve_opti takes a casadi.Opti, not a {type(opti).__name__}.")
    for name, variable in shared.items():
        if not isinstance(variable, casadi.MX):
            raise ties.not_a_variable(name)
    rows = {name: _difference(name, constraint) for name, constraint in coupling.items()}
    at_most = [not constraint.is_op(casadi.OP_EQ) for constraint in coupling.values()]
    functions = {"x": opti.x, "p": opti.p, "f": opti.f, "g": opti.g}
    source = _Source(functions, [opti.lbg, opti.ubg], shared, rows, at_most)
    model = _models.get(opti)
    if not (model and model.source.equals(source)):
        own = set(map(hash, opti.advanced.constraints()))
        for name in (name for name, constraint in coupling.items() if hash(constraint) in own):
            raise ties.also_a_constraint(name)
        model = _models[opti] = OptiModel(opti, source, model)
    return model


class OptiModel:
    """It must not refer to the user's `Opti` itself, or that would never be freed."""

    def __init__(self, opti: Any, source: _Source, earlier: "OptiModel | None") -> None:
        self.source = source
        self._x, self._p = x, p = _symbols(opti, source)
        self._own = source.functions | {"x": x, "p": p}
        self.functions: Model = (earlier and earlier.functions_for(self._own)) or Model(self._own)
        self.names = RowNames({name: row.numel() for name, row in source.rows.items()})
        self._at_most = np.repeat(source.at_most, [*self.names.values()])
        self._shared = {name: _positions(name, v, x, p) for name, v in source.shared.items()}
        values = _numbers(opti, p, [])
        for name, row in source.rows.items():
            if not _is_affine(column(casadi.MX, row), x, p, values):
                raise ties.not_affine(name)
        rows = column(casadi.MX, [*source.rows.values()])
        limits = [column(casadi.MX, limit) for limit in source.limits]
        self._data = Compiled([x, p], [*limits, -rows, casadi.jacobian(rows, x).T])

    def functions_for(self, own: dict[str, Any]) -> Model | None:
        """The derivatives take longest to compile, and do not depend on limits or ties."""
        return self.functions if _are_equal([*own.values()], [*self._own.values()]) else None

    def nlp(self, opti: Any) -> NLP:
        """Read the parameters and the initial values."""
        p, x0 = _numbers(opti, self._p, []), _numbers(opti, self._x, opti.initial())
        lbg, ubg, b, A = self._data(np.zeros(x0.size), p)
        return NLP.from_casadi(
            self.functions,
            x0=x0,
            lbg=lbg,
            ubg=ubg,
            p=p,
            shared=self._shared,
            A=self._data.transposed(3, A),
            b=b,
            indices=self.names,
            at_most=self._at_most,
        )

    def evaluator(self, opti: Any) -> Callable[[Any, Solution], Any]:
        """It keeps a copy of the `Opti`, and so the present values of all its parameters."""
        symbols, frozen = column(casadi.MX, [self._x, opti.lam_g]), opti.copy()

        def evaluate(expression: Any, solution: Solution) -> Any:
            values = casadi.MX(casadi.DM(np.append(solution.x, solution.kappa)))
            try:
                return frozen.value(casadi.substitute(casadi.MX(expression), symbols, values))
            except NotImplementedError:
                kind = type(expression).__name__
                raise InputError(f"value takes an Opti expression, not a {kind}.") from None
            except RuntimeError as error:
                raise InputError(
                    "The expression has a symbol that was not part of this solve. "
                    f"CasADi says: {cause_of(error)}"
                ) from None

        return evaluate


def _difference(name: Any, constraint: Any) -> Any:
    """Return what is to be zero, or at most zero."""
    if not (isinstance(constraint, casadi.MX) and _is_comparison(constraint)):
        raise ties.not_a_comparison(name)
    left, right = sides_of(constraint)
    if _is_comparison(left) or _is_comparison(right):
        raise ties.not_affine(name)
    return left - right


def _is_comparison(expression: Any) -> bool:
    return expression.op() in (casadi.OP_LE, casadi.OP_LT, casadi.OP_EQ)


def _symbols(opti: Any, source: _Source) -> tuple[Any, Any]:
    """Return x and p, with the symbols that occur only in ties at their ends."""
    inner, own = opti.advanced, [source.functions["x"], source.functions["p"]]
    if any(inner.get_meta_con(c).type == casadi.OPTI_PSD for c in inner.constraints()):
        raise InputError("The model has a semidefinite constraint, which solve_opti cannot take.")
    kinds: dict[int, list[Any]] = {casadi.OPTI_VAR: [], casadi.OPTI_PAR: []}
    tied = column(casadi.MX, [*source.shared.values(), *source.rows.values()])
    found = [*(s for v in own if v.numel() for s in v.primitives()), *casadi.symvar(tied)]
    for symbol in {hash(symbol): symbol for symbol in found}.values():
        try:
            facts = inner.get_meta(symbol)
            kinds[facts.type].append(symbol)
        except (RuntimeError, KeyError):
            raise InputError(
                f"shared or coupling has the symbol {symbol}, which is no variable or parameter "
                "of this Opti."
            ) from None
        # A parameter's domain is arbitrary, and early versions of CasADi have none.
        is_integer = getattr(facts, "domain", None) == getattr(casadi, "OPTI_DOMAIN_INTEGER", 1)
        if facts.type == casadi.OPTI_VAR and is_integer:
            raise InputError(f"The variable {symbol} is integer, which solve_opti cannot take.")
    if not kinds[casadi.OPTI_VAR]:
        raise InputError("The model uses no variable. Give every agent at least one.")
    x, p = (casadi.veccat(casadi.MX(0, 1), *symbols) for symbols in kinds.values())
    return x, p


def _is_affine(rows: Any, x: Any, p: Any, values: Vector) -> bool:
    """CasADi takes a step function for linear, since its slope is zero. So try one point too."""
    if not casadi.is_linear(rows, x):
        return False
    function = Compiled([x, p], [rows, casadi.jacobian(rows, x).T])
    point = PROBE * np.cos(np.arange(x.numel()))
    (there, _), (offsets, slopes) = function(point, values), function(0 * point, values)
    A = function.transposed(1, slopes)
    terms = abs(A) @ abs(point) + abs(offsets)
    return not (abs(there - offsets - A @ point) > ROUNDING * terms).any()


def _positions(name: Any, variable: Any, x: Any, p: Any) -> Indices:
    """Each entry must be one entry of x, whatever the parameters are."""
    entries = column(casadi.MX, variable)
    has_parameters = p.numel() and casadi.depends_on(entries, p)
    if has_parameters or not (entries.numel() and _is_affine(entries, x, p, np.zeros(p.numel()))):
        raise ties.not_a_variable(name)
    function = Compiled([x], [entries, casadi.jacobian(entries, x).T])
    offsets, slopes = function(np.zeros(x.numel()))
    selection = function.transposed(1, slopes)
    if offsets.any() or (slopes != 1).any() or (np.diff(selection.indptr) != 1).any():
        raise ties.not_a_variable(name)
    return np.asarray(selection.indices, np.int64)


def _numbers(opti: Any, symbols: Any, assignments: list[Any]) -> Vector:
    if not symbols.numel():
        return np.zeros(0)
    try:
        return np.ravel(opti.value(symbols, assignments))
    except RuntimeError as error:
        raise InputError(
            f"A parameter has no value. Use opti.set_value. CasADi says: {cause_of(error).strip()}"
        ) from None


def _are_equal(ones: list[Any], others: list[Any]) -> bool:
    return all(
        one.shape == other.shape and (one.is_empty() or casadi.is_equal(one, other, DEPTH))
        for one, other in zip(ones, others, strict=True)
    )
