"""What an NLP needs before its first step: step A-1 of Wächter and Biegler (2006).

One sweep tells whether the bounds are consistent and whether a stopped solve can be resumed. It
usually settles the scaling too. A warm start whose cost is unchanged is then tested as a solution.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dcg_net.optimize.formulation.problem import Point, Problem
from dcg_net.optimize.kkt.assembly import Assembly
from dcg_net.optimize.kkt.newton import Sides
from dcg_net.optimize.nlp.barrier import BarrierMethod, BarrierState
from dcg_net.optimize.nlp.evaluator import Evaluator, inside
from dcg_net.optimize.nlp.model import ScaledNLP
from dcg_net.optimize.nlp.progress import ProgressMonitor
from dcg_net.optimize.nlp.restoration import RestorationState
from dcg_net.optimize.nlp.scaling import ReferenceSizes, ScaleFactors, distance_to_go
from dcg_net.optimize.nlp.sensitivity import Sensitivity
from dcg_net.optimize.nlp.starting_point import cold_iterate, warm_iterate
from dcg_net.optimize.nlp.termination import TerminationTest
from dcg_net.optimize.parameters import Barrier, NLPScaling, Optimality
from dcg_net.optimize.problems.part import Values
from dcg_net.optimize.run import Run
from dcg_net.optimize.termination.conflicts import require_consistent_bounds
from dcg_net.optimize.termination.optimality import Report, is_same_cost
from dcg_net.optimize.warm_start import Start
from dcg_net.solvers.reduction import Max, Min, Sum
from dcg_net.values.arrays import Vector, largest


@dataclass
class NLPState:
    """The main loop's state, from which a stopped call resumes."""

    scales: ScaleFactors
    barrier: BarrierState
    monitor: ProgressMonitor = field(default_factory=ProgressMonitor)
    restoration: RestorationState | None = None
    step_norm: float = math.inf
    """The norm of the last step, relative to x. It is infinite after a start or a restart."""
    last_evaluation: tuple[Vector, Values] | None = None
    """An x and the functions' values there, by which a later call sees that they are unchanged."""


class _SetupFlags(NamedTuple):
    has_crossed_bounds: Max[bool]
    can_resume: Min[bool]
    x_size: Max[float]
    is_evaluated: Min[bool]
    """Whether the functions were called near the start, for variables of unit size."""
    max_gradient: Max[float]
    cost: Sum[float]
    """A warm start's cost in the current problem."""
    stated_cost: Max[float]
    """The cost that was reported with the warm start."""


class Initialization:
    def __init__(
        self,
        run: Run,
        problem: Problem,
        functions: Evaluator,
        assembly: Assembly,
        delta_w_min: float,
    ) -> None:
        self._run, self._comm, self._problem, self._functions = run, run.comm, problem, functions
        self._assembly, self._delta_w_min = assembly, delta_w_min
        self._test = TerminationTest(run, problem, functions)

    async def first_state(self, start: Point, how: Start) -> NLPState | None:
        """Return the state to iterate from, or None if the start is accepted as the solution."""
        comm, problem, functions = self._comm, self._problem, self._functions
        is_crossed, can_resume = problem.has_crossed_bounds, await self._can_resume(how.state)
        size, at, cost = max(functions.unit, largest(start.x)), None, math.nan
        if not (is_crossed or can_resume):
            if size >= NLPScaling.SMALL:  # so the swarm's unit for x will be 1
                at = await self._test.sensitivity(self._pushed(start, how, 1.0).x)
            if how.is_warm and math.isfinite(how.report.cost):
                cost = values.cost if (values := await self._values(start.x)) else math.nan
        gradient = at.max_gradient if at else 0.0
        own = _SetupFlags(is_crossed, can_resume, size, bool(at), gradient, cost, how.report.cost)
        (flags,) = await comm.reduce(own)
        await require_consistent_bounds(comm, functions.nlp, problem, flags.has_crossed_bounds)
        if flags.can_resume:
            return how.state  # type: ignore[no-any-return]

        sizes, gradient = await ReferenceSizes.of(comm, problem, flags.x_size), flags.max_gradient
        if not (at and flags.is_evaluated):
            sizes, at = await self._evaluate_in_units(start, how, sizes)
            gradient = await comm.max(at.max_gradient)
        scales = ScaleFactors.at(self._assembly.form, problem, sizes, at, gradient)
        is_unchanged = is_same_cost(flags.cost, flags.stated_cost)
        if is_unchanged and await self._accept_as_it_stands(start, how.report, scales):
            return None
        point = self._pushed(start, how, sizes.x)
        return NLPState(scales, await self.barrier_state(scales, point, at.values, how.is_warm))

    async def barrier_state(
        self, scales: ScaleFactors, point: Point, values: Values, is_warm: bool
    ) -> BarrierState:
        mu, where = Barrier.MU_INIT[is_warm], (*self._scaled(scales), point, values)
        if is_warm:
            return BarrierState(await warm_iterate(*where, Barrier.BOUND_PUSH[True], mu), mu)
        return BarrierState(await cold_iterate(*where), mu)

    async def method(
        self, scales: ScaleFactors, state: BarrierState
    ) -> tuple[ScaledNLP, BarrierMethod]:
        """Return the scaled problem, and the method linearized at the state's iterate."""
        model, sides = self._scaled(scales)
        method = BarrierMethod(model, sides, state, self._delta_w_min)
        await method.begin()
        return model, method

    async def _accept_as_it_stands(
        self, start: Point, stated: Report, scales: ScaleFactors
    ) -> bool:
        """Accept the start if it passes the test as before and its Newton step is negligible.

        The cost and residuals are not enough, as large curvature can hide a change in the problem.
        """
        run, problem = self._run, self._problem
        tested = await self._test.at(start)
        run.record.consider(tested.point, tested.report)
        if not run.is_met(tested.report):
            return False
        x = inside(start.x, problem.lb, problem.ub, Barrier.LEAST_PUSH, scales.sizes.x)
        where = *self._scaled(scales), start._replace(x=x), tested.sensitivity.values
        it = await warm_iterate(*where, Barrier.LEAST_PUSH, Barrier.MU_MIN)
        _, method = await self.method(scales, BarrierState(it, Barrier.MU_MIN))
        is_short = await method.centered_norm() <= Optimality.STEP_TOLERANCE * run.tolerance.rtol
        if await self._comm.any(not (is_short and tested.report.repeats(stated))):
            return False
        run.record.accept(tested.point, tested.report)
        return True

    async def _evaluate_in_units(
        self, start: Point, how: Start, sizes: ReferenceSizes
    ) -> tuple[ReferenceSizes, Sensitivity]:
        comm, problem = self._comm, self._problem
        if sizes.x < 1:  # a small start does not imply a small solution
            near = await self._test.sensitivity(self._pushed(start, how, sizes.x).x)
            size = await comm.max(max(sizes.x, distance_to_go(problem, near), largest(start.x)))
            sizes = await ReferenceSizes.of(comm, problem, size)
        return sizes, await self._test.sensitivity(self._pushed(start, how, sizes.x).x)

    async def _can_resume(self, state: NLPState | None) -> bool:
        if not (state and state.last_evaluation):
            return False
        x, then = state.last_evaluation
        now = await self._values(x)
        return bool(now and now.cost == then.cost and np.array_equal(now.rows, then.rows))

    async def _values(self, x: Vector) -> Values | None:
        return await self._functions.run(self._comm, lambda: self._functions.values(x))

    def _pushed(self, start: Point, how: Start, unit: float) -> Point:
        """Return the start, moved off its bounds."""
        push, problem = Barrier.BOUND_PUSH[how.is_warm], self._problem
        return start._replace(x=inside(start.x, problem.lb, problem.ub, push, unit))

    def _scaled(self, scales: ScaleFactors) -> tuple[ScaledNLP, Sides]:
        model = ScaledNLP(self._run, self._problem, self._functions, self._assembly, scales)
        return model, Sides(model.layout, model.lower, model.upper)
