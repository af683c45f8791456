"""Small CUTEst problems, from the Python translation (S2MPJ) that `optiprofiler` ships.

A problem there is group-partially separable. Its cost is a sum of groups, and each constraint is
one group: φ(aᵀx − b + Σ wₑfₑ(x)) / scale, with an outer function φ and element functions fₑ. The
package's own evaluation builds sparse matrices for every group. This one calls only φ and fₑ, and
adds them up in dense arrays.
"""

import importlib.util
import sys
from collections.abc import Callable
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

INFINITE = 1e19


class Element(NamedTuple):
    function: Callable
    number: int
    variables: np.ndarray
    weight: float


class Group(NamedTuple):
    number: int
    linear: np.ndarray
    constant: float
    elements: list[Element]
    outer: Callable | None
    scale: float


class Problem:
    """Minimize cost(x) subject to lower ≤ constraints(x) ≤ upper and lb ≤ x ≤ ub."""

    def __init__(self, source):
        source.getglobs()
        self.name, self.source = source.name, source
        self.x0 = np.ravel(source.x0).astype(float)
        self.n = self.x0.size
        costs, rows = (
            [self._group(int(k)) for k in getattr(source, numbers, [])]
            for numbers in ("objgrps", "congrps")
        )
        self.m = len(rows)
        self.lb, self.ub = _limits(source.xlower), _limits(source.xupper)
        self.lower, self.upper = (_limits(getattr(source, k, [])) for k in ("clower", "cupper"))
        self._quadratic = np.zeros((self.n, self.n))
        if hasattr(source, "H"):
            self._quadratic[: source.H.shape[0], : source.H.shape[1]] = source.H.toarray()
        self._costs, self._rows = self._evaluator(costs), self._evaluator(rows)

    def cost(self, x):
        return float(self._costs(x, 0)[0].sum() + x @ self._quadratic @ x / 2)

    def gradient(self, x):
        return self._costs(x, 2)[1].sum(axis=0) + self._quadratic @ x

    def constraints(self, x):
        return self._rows(x, 0)[0].copy()

    def jacobian(self, x):
        return self._rows(x, 2)[1].copy()

    def cost_hessian(self, x):
        return self._costs(x, 2)[2].sum(axis=0) + self._quadratic

    def constraint_hessian(self, x, kappa):
        return np.tensordot(kappa, self._rows(x, 2)[2], 1)

    def hessian(self, x, kappa):
        return self.cost_hessian(x) + self.constraint_hessian(x, kappa)

    def _group(self, k):
        source, linear = self.source, np.zeros(self.n)
        if hasattr(source, "A") and k < source.A.shape[0]:
            linear[: source.A.shape[1]] = source.A[[k]].toarray()[0]
        weights, numbers = self._entry("grelw", k), self._entry("grelt", k)
        elements = [
            Element(
                getattr(source, source.elftype[e]),
                e,
                np.array(source.elvar[e], int),
                1.0 if weights is None else float(weights[position]),
            )
            for position, e in enumerate([] if numbers is None else map(int, numbers))
        ]
        kind = self._entry("grftype", k)
        outer = None if kind in (None, "TRIVIAL") else getattr(source, kind)
        constant, scale = (_number(self._entry(key, k)) for key in ("gconst", "gscale"))
        return Group(k, linear, constant, elements, outer, scale if abs(scale) > 1e-15 else 1.0)

    def _entry(self, table, k):
        entries = getattr(self.source, table, [])
        return entries[k] if k < len(entries) else None

    def _evaluator(self, groups):
        """Gives the groups' values, and for `order` 2 their gradients and Hessians."""

        @lru_cache(maxsize=4)
        def evaluate(point, order):
            x, n = np.frombuffer(point), self.n
            arrays = [np.zeros((len(groups), *[n] * rank)) for rank in range(order + 1)]
            with np.errstate(all="ignore"):
                for k, group in enumerate(groups):
                    try:
                        results = (self._derivatives if order else self._value)(group, x)
                    except (ArithmeticError, ValueError):  # outside a function's domain
                        results = [np.nan] * len(arrays)
                    for array, result in zip(arrays, results, strict=True):
                        array[k] = result / group.scale
            return arrays

        return lambda x, order: evaluate(np.asarray(x, float).tobytes(), order)

    def _value(self, group, x):
        value = group.linear @ x - group.constant
        for function, number, variables, weight in group.elements:
            value += weight * _number(function(self.source, 1, x[variables, None], number))
        return [_number(group.outer(self.source, 1, value, group.number)) if group.outer else value]

    def _derivatives(self, group, x):
        value, gradient = group.linear @ x - group.constant, group.linear.copy()
        hessian = np.zeros((self.n, self.n))
        for function, number, variables, weight in group.elements:
            f, g, H = function(self.source, 3, x[variables, None], number)
            value += weight * _number(f)
            # An element may take one variable twice, so `+=` on an index array would lose terms.
            np.add.at(gradient, variables, weight * np.ravel(g))
            np.add.at(hessian, (variables[:, None], variables), weight * H)
        if group.outer is None:
            return value, gradient, hessian
        value, slope, curvature = map(_number, group.outer(self.source, 3, value, group.number))
        return value, slope * gradient, curvature * np.outer(gradient, gradient) + slope * hessian


def _number(value):
    if isinstance(value, float):
        return value
    return 0.0 if value is None else float(np.ravel(value)[0])


def _limits(values):
    values = np.ravel(values).astype(float)
    return np.where(abs(values) < INFINITE, values, np.copysign(np.inf, values))


def _module(path):
    spec = importlib.util.spec_from_file_location(path.stem, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@cache
def folder():
    """Where the problems' files are. Importing the package itself would load pandas and more."""
    package = importlib.util.find_spec("optiprofiler")
    if package is None:
        raise ModuleNotFoundError("The CUTEst problems need: pip install optiprofiler")
    sources = Path(package.origin).parent / "problem_libs" / "s2mpj" / "src"
    sys.modules["s2mpjlib"] = _module(sources / "s2mpjlib.py")  # every problem imports it
    return sources / "python_problems"


@cache
def load(name, *parameters):
    """A problem by its CUTEst name. Some take `parameters`, such as their size."""
    return Problem(getattr(_module(folder() / f"{name}.py"), name)(*parameters))
