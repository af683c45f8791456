"""A CasADi model as the functions of an `NLP`."""

import copy
import logging
import threading
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.optimize.problems import inputs
from dcg_net.optimize.problems.functions import Box, Call, Undefined
from dcg_net.optimize.problems.part import Derivatives, Values
from dcg_net.values.arrays import Matrix, Vector, as_numbers
from dcg_net.values.names import counted


class _Absent:
    """Stands in for CasADi, so that only its use fails, and not `from dcg_net.apps import *`."""

    def __getattr__(self, name: str) -> Any:
        raise InputError(
            "MPC, solve_opti and from_casadi need CasADi: pip install 'dcg-net[casadi]'"
        )


try:
    casadi: Any = import_module("casadi")
except ImportError:
    casadi = _Absent()

SHORT = 1_000_000
"""Instructions, which take a few milliseconds. A function with fewer needs no thread."""

_log = logging.getLogger("dcg_net")

_FIELDS = {"x0": "x0", "lbx": "lb", "ubx": "ub", "lbg": "lower", "ubg": "upper"}


class Model:
    """The compiled functions, which all values of the parameters share."""

    def __init__(self, model: Mapping[str, Any]) -> None:
        if not (isinstance(model, Mapping) and "x" in model and set(model) <= set("xfgp")):
            raise InputError('from_casadi takes a dict such as {"x": x, "f": f, "g": g, "p": p}.')
        kind = type(_unwrapped(model["x"]))
        if kind not in (casadi.SX, casadi.MX):
            raise InputError(f"The model's x must be an SX or MX symbol, not a {kind.__name__}.")
        try:
            x, p, f, g = (column(kind, model.get(key, [])) for key in "xpfg")
            if f.numel() > 1:
                raise InputError(f"The model's f has {f.numel()} entries, but must be one number.")
            f, kappa = f if f.numel() else kind(0), kind.sym("kappa", g.numel())
            gradient, J = casadi.densify(casadi.gradient(f, x)), casadi.jacobian(g, x).T
            H = casadi.hessian(f + casadi.dot(kappa, g), x)[0]
            self.values = Compiled([x, p], [f, g])
            self.probe = Compiled([x, p], [casadi.vertcat(gradient, g)])
            self.slopes = Compiled([x, p], [gradient, J])
            self.derivatives = Compiled([x, p, kappa], [gradient, J, H])
        except (RuntimeError, NotImplementedError) as error:
            raise InputError(
                "CasADi cannot compile the model. x and p must be symbols, and f and g may depend "
                f"on no others. It says: {cause_of(error)}"
            ) from None
        self.n, self.m, self._parameters = x.numel(), g.numel(), p.numel()
        if not self.n:
            raise InputError("The model's x is empty. Give every agent at least one variable.")

    def at(self, p: Any) -> "_Functions":
        values = numbers(p, "p", self._parameters)
        if values is None and self._parameters:
            raise InputError(f"The model has {counted(self._parameters, 'parameter')}. Give p.")
        if values is not None and np.isnan(values).any():
            raise InputError(f"p[{np.isnan(values).argmax()}] is NaN. Give it a number.")
        return _Functions(self, np.zeros(0) if values is None else values)

    def vectors(self, **given: Any) -> dict[str, Any]:
        """Check `nlpsol`'s arguments, and return those that are given as an `NLP`'s fields."""
        fields = {}
        for name, value in given.items():
            size = self.m if name.endswith("g") else self.n
            if (values := numbers(value, name, size)) is not None:
                fields[_FIELDS[name]] = (
                    inputs.vector(values, name, size) if name == "x0" else values
                )
        return fields


class _Functions:
    """An integrator, a root finder or an assertion that fails marks the end of the domain."""

    def __init__(self, model: Model, p: Vector) -> None:
        self._model, self._p, self.key = model, p, p.tobytes()
        self.rows: int | None = model.m
        self.is_short = model.derivatives.is_short

    def values(self, call: Call, x: Vector) -> Values:
        cost, rows = self._model.values(x, self._p)
        return Values(float(cost[0]), rows)

    def probe(self, call: Call, x: Vector) -> Vector:
        return self._model.probe(x, self._p)[0]

    def slopes(self, call: Call, x: Vector) -> Derivatives:
        gradient, J = _finite(self._model.slopes(x, self._p))
        return Derivatives(gradient, self._model.slopes.transposed(1, J))

    def derivatives(
        self, call: Call, x: Vector, kappa: Vector, box: Box
    ) -> tuple[Derivatives, Matrix]:
        function = self._model.derivatives
        gradient, J, H = _finite(function(x, self._p, kappa))
        return Derivatives(gradient, function.transposed(1, J)), function.transposed(2, H)


class Compiled:
    """Evaluates in NumPy's memory, since converting CasADi's own matrices costs far more."""

    def __init__(self, arguments: list[Any], results: list[Any]) -> None:
        self._function = function = casadi.Function("f", arguments, results)
        self.is_short = _is_short(function)
        self._buffer, self._evaluate = function.buffer()
        self._arguments = [np.zeros(function.nnz_in(k)) for k in range(len(arguments))]
        self._results = [np.zeros(function.nnz_out(k)) for k in range(len(results))]
        _attach(self._buffer.set_arg, self._arguments)
        _attach(self._buffer.set_res, self._results)
        self._templates = [_transposed(function.sparsity_out(k)) for k in range(len(results))]
        self._lock = threading.Lock()  # agents in one process may share a model

    def __call__(self, *arguments: Vector) -> list[Vector]:
        """Return each result's structural non-zeros."""
        with self._lock:
            for kept, argument in zip(self._arguments, arguments, strict=True):
                kept[:] = argument
            try:
                self._evaluate()
            except RuntimeError as error:
                raise Undefined(f"CasADi says: {cause_of(error)}") from None
            if self._buffer.ret():
                raise Undefined("CasADi says that the evaluation has failed")
            return [result.copy() for result in self._results]

    def transposed(self, result: int, entries: Vector) -> Matrix:
        """CasADi keeps columns together, and SciPy here rows."""
        matrix = copy.copy(self._templates[result])
        matrix.data = entries
        return matrix


def column(kind: Any, value: Any) -> Any:
    pieces = map(_unwrapped, value if isinstance(value, list | tuple) else [value])
    return casadi.densify(casadi.vertcat(kind(0, 1), *(casadi.vec(kind(v)) for v in pieces)))


def sides_of(comparison: Any) -> tuple[Any, Any]:
    """Return the left and the right side. CasADi has turned a >= b into b <= a.

    It has also turned an MX's x == 3 into 3 == x, which matters where sides are summed over agents.
    """
    left, right = comparison.dep(0), comparison.dep(1)
    return (right, left) if comparison.is_op(casadi.OP_EQ) and left.is_constant() else (left, right)


def numbers(value: Any, name: str, size: int) -> Vector | None:
    """Read a vector as `nlpsol` does: a matrix by columns, one number for all, empty for zeros."""
    if isinstance(value := _unwrapped(value), casadi.SX | casadi.MX):
        if not value.is_constant():
            raise InputError(
                f"{name} must hold numbers, not CasADi symbols. For an Opti model, use solve_opti."
            )
        value = casadi.evalf(value)
    if value is None:
        return None
    flat = as_numbers(value.full() if isinstance(value, casadi.DM) else value, name).ravel("F")
    if size and not flat.size:
        _log.warning("%s is empty, which nlpsol takes as zeros. For none, leave it out.", name)
    return inputs.limit(flat, name, size).copy() if flat.size else np.zeros(size)


def cause_of(error: Exception) -> str:
    return str(error).strip().splitlines()[-1]


def _unwrapped(value: Any) -> Any:
    """A struct of `casadi.tools` stands for its entries."""
    return value.cat if type(value).__module__.startswith("casadi.tools") else value


def _finite(results: list[Vector]) -> list[Vector]:
    for values, what in zip(results, ("gradient", "Jacobian", "Hessian"), strict=False):
        if not np.isfinite(values).all():
            raise Undefined(f"the {what} is not finite")
    return results


def _attach(to_buffer: Any, arrays: list[Any]) -> None:
    for k, array in enumerate(arrays):
        if array.size:
            to_buffer(k, array.data)


def _is_short(function: Any) -> bool:
    """Only plain arithmetic takes a known time."""
    if not function.is_a("SXFunction") or function.find_functions():
        return False
    return bool(function.n_instructions() <= SHORT)


def _transposed(pattern: Any) -> Matrix:
    arrays = np.zeros(pattern.nnz()), np.array(pattern.row(), int), np.array(pattern.colind())
    return sparse.csr_array(arrays, pattern.shape[::-1])
