"""An agent's plant and cost, as checked functions of one stage."""

import operator
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from dcg_net.apps.modeling.casadi import casadi, column, sides_of
from dcg_net.errors import InputError


class Rows(NamedTuple):
    """Expressions that hold at each stage. Those that depend on u begin one stage earlier."""

    function: Any
    has_input: np.ndarray


class StageModel:
    """Each function takes the state, the input, the parameters and the reads, in that order."""

    def __init__(self, x: Any, u: Any, p: Any, reads: Mapping[Any, Any] | None) -> None:
        self._kind: Any = type(x)
        if self._kind not in (casadi.SX, casadi.MX):
            raise InputError(f"x must be a CasADi symbol, SX or MX, not a {type(x).__name__}.")
        read = {k: self._symbol(v, f"reads[{k!r}]") for k, v in _named(reads, "reads").items()}
        self.read_sizes = {name: symbol.numel() for name, symbol in read.items()}
        parameters = self._kind(0, 1) if p is None else self._symbol(p, "p")
        own = self._symbol(x, "x"), self._symbol(u, "u"), parameters
        self._symbols = [*own, column(self._kind, list(read.values()))]
        self.states, self.inputs, self.parameters = (symbol.numel() for symbol in own)
        if not (self.states and self.inputs):
            raise InputError("x and u must each have at least one entry.")
        try:
            casadi.Function("none", self._symbols, [])
        except RuntimeError:
            raise InputError("x, u, p and the reads must be different symbols.") from None
        self.is_expanded = True
        """Whether all functions are plain arithmetic, which is quicker."""

    def function(self, value: Any, name: str, without: str = "", size: int | None = None) -> Any:
        """Compile an expression that may depend on all symbols but the one called `without`."""
        expression = self._expression(value, name)
        if size not in (None, expression.numel()):
            raise InputError(f"{name} has {expression.numel()} entries, but must have {size}.")
        known = dict(zip(("x", "u", "p", "reads"), self._symbols, strict=True))
        for symbol in casadi.symvar(expression):
            owner = next((k for k, v in known.items() if casadi.depends_on(v, symbol)), None)
            if owner is None:
                raise InputError(
                    f"{name} has the free symbol {symbol.name()}. Make it a part of x, u, p or "
                    "the reads."
                )
            if owner == without:
                raise InputError(f"{name} cannot depend on {owner}, but has {symbol.name()}.")
        function = casadi.Function("stage", self._symbols, [expression])
        with suppress(RuntimeError):  # as for an integrator, or a table
            expanded = function.expand()
            function = function if expanded.find_functions() else expanded
        if _has_stray_nan(function):
            raise InputError(
                f"{name} has the constant NaN. The module math turns a symbol into that: use "
                "casadi.exp for math.exp, and so on."
            )
        self.is_expanded &= function.is_a("SXFunction")
        return function

    def rows(self, value: Any, name: str) -> Rows:
        function = self.function(value, name)
        if _has_condition(self._expression(value, name)):
            raise InputError(
                f"{name} has a comparison as a value, which is 0 or 1 and so limits nothing. Write "
                "x[0] <= 2 as g=x[0], ubg=2."
            )
        has_input = np.zeros(function.numel_out(0), bool)
        has_input[np.array(function.jac_sparsity(0, 1).row(), int)] = True
        return Rows(function, has_input)

    def dynamics(self, ode: Any, following: Any, dt: float | None, substeps: int) -> Any:
        """Return the state one sample later, for an ODE by the classical Runge-Kutta method."""
        if (ode is None) == (following is None):
            raise InputError("Give either ode with dt, or next.")
        if ode is None:
            return self.function(following, "next", size=self.states)
        if dt is None:
            raise InputError("ode needs dt, the time of a sample.")
        rate, (x, *held) = self.function(ode, "ode", size=self.states), self._symbols
        h = dt / substeps
        for _ in range(substeps):
            k1 = rate(x, *held)
            k2 = rate(x + h / 2 * k1, *held)
            k3 = rate(x + h / 2 * k2, *held)
            k4 = rate(x + h * k3, *held)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return self.function(x, "ode")

    def published(self, publishes: Mapping[Any, Any] | None) -> dict[Any, Any]:
        functions = {}
        for name, value in _named(publishes, "publishes").items():
            if name in self.read_sizes:
                raise InputError(f"{name!r} is in both publishes and reads. Use x or u for it.")
            functions[name] = self.function(value, f"publishes[{name!r}]", without="reads")
        return functions

    def couplings(self, coupling: Mapping[Any, Any] | None) -> dict[Any, tuple[Rows, np.ndarray]]:
        """Return for each name its left side less its right, and which entries are ≤."""
        found = {}
        for name, value in _named(coupling, "coupling").items():
            what = f"coupling[{name!r}]"
            pieces = value if isinstance(value, list | tuple) else [value]
            if not all(isinstance(piece, self._kind) for piece in pieces):
                raise _no_comparison(what)
            if self._kind is casadi.SX:
                pieces = casadi.vertsplit(column(casadi.SX, pieces))
            differences, senses = [], []
            for piece in pieces:
                if not any(map(piece.is_op, (casadi.OP_LE, casadi.OP_LT, casadi.OP_EQ))):
                    raise _no_comparison(what)
                if any(map(_has_condition, sides := sides_of(piece))):
                    raise InputError(f"{what} compares a comparison. Give a range as a list.")
                differences.append(operator.sub(*sides))
                senses += [not piece.is_op(casadi.OP_EQ)] * piece.numel()
            found[name] = self.rows(differences, what), np.array(senses, bool)
        return found

    def _symbol(self, value: Any, name: str) -> Any:
        pieces = value if isinstance(value, list | tuple) else [value]
        if not all(isinstance(v, self._kind) for v in pieces):
            raise InputError(f"{name} must be a CasADi symbol, of x's kind {self._kind.__name__}.")
        if not all(v.is_valid_input() for v in pieces):
            raise InputError(
                f"{name} must be a CasADi symbol, not an expression. Make it with "
                f"casadi.{self._kind.__name__}.sym, and join several with casadi.vertcat."
            )
        return column(self._kind, value)

    def _expression(self, value: Any, name: str) -> Any:
        try:
            return column(self._kind, [] if value is None else value)
        except (RuntimeError, NotImplementedError, TypeError):
            remedy = " Call the function on the symbols, as in f(x, u)." * callable(value)
            raise InputError(
                f"{name} must be a CasADi expression, of x's kind {self._kind.__name__}.{remedy}"
            ) from None


def _named(given: Any, name: str) -> Mapping[Any, Any]:
    if not (given is None or isinstance(given, Mapping)):
        raise InputError(f"{name} must be a dict, from names to CasADi expressions.")
    return given or {}


def _has_condition(expression: Any) -> bool:
    """Whether any entry is a truth value. CasADi turns > into <, and >= into <=."""
    logic = casadi.OP_LE, casadi.OP_LT, casadi.OP_EQ, casadi.OP_NE, casadi.OP_AND, casadi.OP_OR
    is_sx = isinstance(expression, casadi.SX)
    pieces = expression.nonzeros() if is_sx else expression.primitives()
    return any(piece.op() in logic for piece in pieces)


def _has_stray_nan(function: Any) -> bool:
    """Where a model chooses between values, a NaN may mark the end of its domain on purpose."""
    if not function.is_a("SXFunction") or function.find_functions():
        return False
    if not np.isnan(function(0, 0, 0, 0).full()).any():  # far quicker than the search below
        return False
    operations = [function.instruction_id(k) for k in range(function.n_instructions())]
    if {casadi.OP_IF_ELSE_ZERO, casadi.OP_FMIN, casadi.OP_FMAX}.intersection(operations):
        return False
    constants = (k for k, operation in enumerate(operations) if operation == casadi.OP_CONST)
    return any(np.isnan(function.instruction_constant(k)) for k in constants)


def _no_comparison(what: str) -> InputError:
    return InputError(
        f"{what} must compare CasADi expressions with <=, >= or ==, as in u[0] <= 1. CasADi "
        "turns one that always holds into a number."
    )
