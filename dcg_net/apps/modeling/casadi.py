"""A CasADi model as the callbacks of an `NLP`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.optimize.problems import inputs
from dcg_net.values.arrays import Vector
from dcg_net.values.names import counted

try:
    import casadi
except ImportError:
    raise InputError("from_casadi needs CasADi: pip install 'dcg-net[casadi]'") from None


class Model:
    """The compiled functions, which all values of the parameters share."""

    def __init__(self, model: Mapping[str, Any]) -> None:
        if not (isinstance(model, Mapping) and "x" in model and set(model) <= set("xfgp")):
            raise InputError('from_casadi takes a dict such as {"x": x, "f": f, "g": g, "p": p}.')
        kind = type(model["x"])
        if kind not in (casadi.SX, casadi.MX):
            raise InputError(f"The model's x must be an SX or MX symbol, not a {kind.__name__}.")
        try:
            x, p, f, g = (_column(kind, model.get(key, [])) for key in "xpfg")
            if f.numel() > 1:
                raise InputError(f"The model's f has {f.numel()} entries, but must be one number.")
            f, kappa = f if f.numel() else kind(0), kind.sym("kappa", g.numel())
            lagrangian = f + casadi.dot(kappa, g)
            self._cost = _Compiled([x, p], f)
            self._gradient = _Compiled([x, p], casadi.densify(casadi.gradient(f, x)))
            self._constraints = _Compiled([x, p], g)
            self._jacobian = _Compiled([x, p], casadi.jacobian(g, x).T)
            self._hessian = _Compiled([x, kappa, p], casadi.hessian(lagrangian, x)[0])
        except (RuntimeError, NotImplementedError) as error:
            cause = str(error).strip().splitlines()[-1]
            raise InputError(
                "CasADi cannot compile the model. x and p must be symbols, and f and g may depend "
                f"on no others. It says: {cause}"
            ) from None
        self.n, self.m, self._parameters = x.numel(), g.numel(), p.numel()

    def callbacks(self, p: Any) -> dict[str, Any]:
        if p is None and self._parameters:
            raise InputError(f"The model has {counted(self._parameters, 'parameter')}. Give p.")
        values = inputs.vector(p, "p", self._parameters)

        def given(function: Callable[..., Any]) -> Callable[..., Any]:
            return lambda *arguments: function(*arguments, values)

        return {
            "cost": given(self._cost.entries),
            "gradient": given(self._gradient.entries),
            "constraints": given(self._constraints.entries),
            "jacobian": given(self._jacobian.transposed),
            "hessian": given(self._hessian.transposed),
        }


class _Compiled:
    """Evaluates into NumPy's memory, since converting CasADi's own matrices costs far more."""

    def __init__(self, arguments: list[Any], result: Any) -> None:
        self._function: Any = casadi.Function("f", arguments, [result])
        pattern = self._function.sparsity_out(0)
        self._indices, self._pointers = np.array(pattern.row(), int), np.array(pattern.colind())
        self._shape = pattern.shape[::-1]

    def entries(self, *arguments: Vector) -> Vector:
        (buffer, evaluate), out = self._function.buffer(), np.zeros(self._indices.size)
        for k, argument in enumerate(arguments):
            if argument.size:
                buffer.set_arg(k, argument.data)
        if out.size:
            buffer.set_res(0, out.data)
            evaluate()
        return out

    def transposed(self, *arguments: Vector) -> Any:
        """CasADi keeps columns together, and SciPy here rows."""
        arrays = self.entries(*arguments), self._indices, self._pointers
        return sparse.csr_array(arrays, self._shape)


def _column(kind: Any, value: Any) -> Any:
    pieces = value if isinstance(value, list | tuple) else [value]
    return casadi.densify(casadi.vertcat(kind(0, 1), *(casadi.vec(kind(v)) for v in pieces)))
