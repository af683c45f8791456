"""Checked calls of an NLP's functions."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from dcg_net.errors import InputError
from dcg_net.optimize.communicator import Communicator
from dcg_net.optimize.parameters import Barrier
from dcg_net.optimize.problems.functions import Box, Undefined
from dcg_net.optimize.problems.nlp import NLPData
from dcg_net.optimize.problems.part import Derivatives, Values
from dcg_net.values.arrays import Matrix, Vector, largest

T = TypeVar("T")


class Evaluation(NamedTuple):
    """Of one point, in the user's units."""

    values: Values
    slopes: Derivatives
    hessian: Matrix


class Evaluator:
    """Each callback gets a copy of x, since it may write to its argument."""

    def __init__(self, nlp: NLPData) -> None:
        self.nlp, self._functions = nlp, nlp.functions
        self.raised: Exception | None = None
        self.abandoned = False
        """The caller has its answer, so its callbacks must not be called any more."""
        self.unit = min(largest(nlp.x0), 1.0) or 1.0
        """Variables are taken to be of this size. Only a small x0 makes it less than 1."""

    async def run(self, comm: Communicator, task: Callable[[], T]) -> T:
        """Run a task that calls the functions, beside the event loop unless they are short."""
        return task() if self._functions.is_short else await comm.net.offload(task, "operator")

    async def count_rows(self, comm: Communicator, x: Vector) -> None:
        x = inside(x, *self.nlp.bounds(), Barrier.BOUND_PUSH[0], self.unit)
        await self.run(comm, lambda: self._functions.values(self._call, x))

    def at_start(self, x: Vector) -> tuple[Values, Derivatives]:
        """Here there is no point to back away to."""
        try:
            if not _is_finite(values := self._functions.values(self._call, x)):
                raise InputError("the cost or a constraint is not finite at the starting point.")
            return values, self._functions.slopes(self._call, x)
        except Undefined as error:
            raise InputError(f"at the starting point, {error}") from None

    def values(self, x: Vector) -> Values | None:
        """Return None outside the functions' domain."""
        try:
            return values if _is_finite(values := self._functions.values(self._call, x)) else None
        except Undefined:
            return None

    def evaluate(self, x: Vector, kappa: Vector, box: Box) -> Evaluation:
        """Raise `Undefined` outside the functions' domain."""
        if not _is_finite(values := self._functions.values(self._call, x)):
            raise Undefined("the cost or a constraint is not finite")
        return Evaluation(values, *self._functions.derivatives(self._call, x, kappa, box))

    def probe(self, x: Vector) -> Vector:
        """Return the gradient and the rows, at a point that may lie outside their domain."""
        try:
            return self._functions.probe(self._call, x)
        except (ArithmeticError, ValueError, Undefined):
            self.raised = None
            return np.full(x.size + (self._functions.rows or 0), np.nan)

    def _call(self, callback: Callable[..., T], *arguments: Vector) -> T:
        if self.abandoned:
            raise InputError("its call is over")
        try:
            with np.errstate(all="ignore"):
                return callback(*(argument.copy() for argument in arguments))
        except Exception as error:
            self.raised = error
            raise


def _is_finite(values: Values) -> bool:
    return bool(np.isfinite(values.cost) and np.isfinite(values.rows).all())


def inside(x: Vector, lower: Vector, upper: Vector, margin: float, unit: float = 1.0) -> Vector:
    """Away from each bound by `margin` of its size or of the distance between the two, WB 3.6."""
    width = upper - lower

    def room(limit: Vector) -> Vector:
        reach = np.minimum(np.maximum(abs(limit), unit), width)
        return np.where(np.isfinite(limit), margin * reach, 0)

    return np.minimum(np.maximum(x, lower + room(lower)), upper - room(upper))
