"""The termination test at one point of an NLP, in the user's units. Nothing but that point decides.

It takes two sweeps: one for the range of the cost's gradient, which sets the units of the test, and
one for the residuals.
"""

from typing import NamedTuple

import numpy as np

from dcg_net.optimize.formulation.problem import Point, Problem
from dcg_net.optimize.nlp.evaluator import Evaluator
from dcg_net.optimize.nlp.sensitivity import (
    DIGITS,
    Sensitivity,
    sensitivity,
    with_noise_allowance,
)
from dcg_net.optimize.problems.part import Derivatives, Values
from dcg_net.optimize.run import Run
from dcg_net.optimize.termination.optimality import Report, Residuals, Units, residuals_at
from dcg_net.optimize.termination.units import Exponents
from dcg_net.solvers.reduction import Max
from dcg_net.values.arrays import Vector

Known = tuple[Values, Derivatives] | None
"""The functions at the point, if they have been evaluated there."""


class _GradientRange(NamedTuple):
    exponents: Exponents
    max_gradient: Max[float]


class TestedPoint(NamedTuple):
    point: Point
    residuals: Residuals
    """This agent's, until they are reduced."""
    sensitivity: Sensitivity
    max_gradient: float
    """The swarm's."""

    @property
    def report(self) -> Report:
        return self.residuals.report()


class TerminationTest:
    def __init__(self, run: Run, problem: Problem, functions: Evaluator) -> None:
        self._run, self._problem, self._functions = run, problem, functions

    async def at(
        self, point: Point, known: Known = None, allows_noise: bool = False, has_floor: bool = False
    ) -> TestedPoint:
        own = await self.begin(point, known, allows_noise, has_floor)
        return own._replace(residuals=(await self._run.comm.reduce(own.residuals))[0])

    async def begin(
        self, point: Point, known: Known, allows_noise: bool, has_floor: bool
    ) -> TestedPoint:
        """Make the first sweep. The residuals can then ride on one of the caller's.

        With `has_floor`, every variable's stationarity may be off by the rounding of the largest
        gradient. That is for a cost which is so flat in some that all their terms vanish together.
        """
        comm, problem, tolerance = self._run.comm, self._problem, self._run.tolerance
        at = await self.sensitivity(point.x, known, allows_noise)
        terms, least_cost = at.terms, 0.0
        (swarm,) = await comm.reduce(_GradientRange(Exponents.of([terms.linear]), at.max_gradient))
        (gradients,) = swarm.exponents.ranges()
        if has_floor:
            assert terms.noise_allowance is not None
            floor = DIGITS * swarm.max_gradient
            allowance = terms.noise_allowance + floor * problem.coupling.weights
            terms, least_cost = terms._replace(noise_allowance=allowance), floor / tolerance.rtol
        n, own = point.x.size, np.concatenate([terms.x, terms.rows])
        summed = np.empty((3, n + point.lam.size))
        summed[:, :n] = [[size or 1.0] for size in gradients]
        summed[:, n:] = problem.coupling.abs_A @ terms.x
        units = Units(np.array([own] * 3), summed, max(gradients.small or 1.0, least_cost))
        measured = at.values, at.slopes, terms
        point, residuals = await residuals_at(comm, problem, point, measured, units, tolerance)
        return TestedPoint(point, residuals, at, swarm.max_gradient)

    async def sensitivity(
        self, x: Vector, known: Known = None, allows_noise: bool = False
    ) -> Sensitivity:
        """Call the functions near x. This takes no round."""
        functions, run = self._functions, self._run

        def task() -> Sensitivity:
            where = functions, self._problem, x, run.tolerance.rtol
            at = sensitivity(*where, *(known or functions.at_start(x)))
            return with_noise_allowance(*where, at, run.record.steps) if allows_noise else at

        return await functions.run(run.comm, task)
