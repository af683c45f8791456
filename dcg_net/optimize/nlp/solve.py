"""One agent's side of an NLP: algorithm A of Wächter and Biegler (2006)."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dcg_net.errors import InputError
from dcg_net.optimize.communicator import Ended
from dcg_net.optimize.formulation.problem import Point, Problem
from dcg_net.optimize.kkt.assembly import Assembly
from dcg_net.optimize.kkt.newton import Iterate, Sides
from dcg_net.optimize.nlp.barrier import BarrierMethod, Course
from dcg_net.optimize.nlp.evaluator import Evaluator, inside
from dcg_net.optimize.nlp.line_search import search
from dcg_net.optimize.nlp.model import ScaledNLP
from dcg_net.optimize.nlp.restoration import Detour, Outcome, Restorer
from dcg_net.optimize.nlp.scaling import Scales, Sizes, distance_to_go
from dcg_net.optimize.nlp.starting_point import first_iterate, with_estimated_multipliers
from dcg_net.optimize.nlp.survey import Survey, excuse_noise, judge, survey
from dcg_net.optimize.nlp.watch import Signs
from dcg_net.optimize.parameters import Barrier, NLPScaling, Optimality, Probing, Restoration, Watch
from dcg_net.optimize.problems.functions import Undefined
from dcg_net.optimize.problems.part import Slopes, Values
from dcg_net.optimize.run import Run
from dcg_net.optimize.termination import conflicts
from dcg_net.optimize.termination.optimality import Report
from dcg_net.optimize.warm_start import Start
from dcg_net.solvers.reduction import Max
from dcg_net.values.arrays import Vector

_STUCK = "No step makes progress: check the derivatives, soften stiff terms, or start elsewhere."
_UNBOUNDED = "The problem seems unbounded: x runs off as its cost falls. Add the limit it lacks."
_INFEASIBLE = (
    "The problem is infeasible near this point: no step brings its constraints closer to holding. "
    "Check them, or start elsewhere."
)


class _Opening(NamedTuple):
    has_no_room: Max[bool]
    has_changed: Max[bool]
    """Whether the functions have other values where the last call was stopped."""


class _Lengths(NamedTuple):
    """Of Newton's steps to the present μ, and to zero."""

    central: Max[float]
    affine: Max[float]


class _Tested(NamedTuple):
    point: Point
    report: Report
    survey: Survey
    steepest: float


@dataclass
class State:
    """All that the loop knows. A call that was stopped goes on from here."""

    scales: Scales
    course: Course
    signs: Signs = field(default_factory=Signs)
    detour: Detour | None = None
    moved: float = math.inf
    """By the last step."""
    witness: tuple[Vector, Values] | None = None
    """An x, and the functions' values there."""


class NLPMethod:
    _model: ScaledNLP
    _method: BarrierMethod

    def __init__(
        self,
        run: Run,
        problem: Problem,
        functions: Evaluator,
        assembly: Assembly,
        start: Point,
        least_shift: float,
    ) -> None:
        self._run, self._comm, self._problem, self._functions = run, run.comm, problem, functions
        self._assembly, self._start, self._least_shift = assembly, start, least_shift
        self.state: State | None = None

    async def solve(self, how: Start, swarm: None = None) -> None:
        """Return once a solution is accepted, and else raise `Ended`."""
        comm, record = self._comm, self._run.record
        own = _Opening(self._problem.has_no_room, await self._has_changed(how.state))
        (opening,) = await comm.reduce(own)
        await conflicts.require_room(comm, self._functions.nlp, self._problem, opening.has_no_room)
        try:
            if not opening.has_changed:
                await self._take_up(how.state)
            elif not await self._begin(how):
                return
            await self._loop()
        except Undefined as error:
            raise InputError(f"at the starting point, {error}") from None
        except Ended:
            if record.kept and not comm.late and not record.best.is_tested:
                best = await self._test(record.best.point)
                record.amend(best.point, best.report)
            raise

    async def measure(self) -> None:
        """The call has ended before any point, and there is no time for the functions."""
        self._run.record.accept(self._start, Report(*[math.nan] * 4), None)

    async def _loop(self) -> None:
        run, state = self._run, self.state
        assert state is not None
        while True:
            # the termination test, once the method's own error is small.
            method, course, signs = self._method, state.course, state.signs
            errors, tested = method.here.errors, await self._record(state)
            if tested and run.is_met(tested.report) and await self._is_accurate(state):
                run.record.accept(tested.point, tested.report)
                return
            if tested and not state.detour and await self._rescale(state, tested):
                continue

            # the barrier parameter.
            if not state.detour:
                rtol, report = run.tolerance.rtol, tested.report if tested else None
                counts_primal = not report or report.primal > rtol
                method.lower_mu(counts_primal, counts_primal or not report or report.dual > rtol)
                run.count_step()
                signs.note(errors, course.mu, report.error if report else None)
                if signs.runs_off(errors):
                    raise Ended("stagnated", _UNBOUNDED, "unbounded")
                if signs.idle > Watch.IDLE_STEPS:
                    raise Ended("stagnated", _STUCK)

                # the direction, and the line search.
                assert course.filter is not None
                theta, moved = method.here.trial.height.theta, None
                signs.note_violation(
                    theta * (errors.primal > Restoration.CLEAR * rtol), course.length
                )
                if not signs.seems_infeasible(errors, theta, course.filter.nearly_feasible):
                    direction = await method.direction()
                    moved = await search(method, direction) if direction else None
                if moved is not None:
                    state.moved = moved
                    if method.here.errors.dual > Barrier.SPOILT * max(errors.dual, 1):
                        await self._estimate_multipliers(course.it)
                    continue

            # restoration, which is of use only at an infeasible point.
            if not state.detour:
                tested = await self._test_here(with_noise=True, with_floor=True)
                if run.is_met(tested.report):
                    run.record.accept(tested.point, tested.report)
                    return
                if tested.report.primal <= run.tolerance.rtol:
                    raise Ended("stagnated", _STUCK)
            await self._restore(state)

    async def _has_changed(self, state: State | None) -> bool:
        if not (state and state.witness):
            return True
        x, then = state.witness
        now = await self._functions.run(self._comm, lambda: self._functions.values(x))
        return not (now and now.cost == then.cost and np.array_equal(now.rows, then.rows))

    async def _begin(self, how: Start) -> bool:
        """A-1. Return False if a warm start is a solution as it stands."""
        comm, problem, start, record = self._comm, self._problem, self._start, self._run.record
        self.state, is_warm = None, how.is_warm

        def off_bounds(unit: float) -> Point:
            return start._replace(
                x=inside(start.x, problem.lb, problem.ub, Barrier.MARGIN[is_warm], unit)
            )

        if is_warm:
            # With other figures it is another problem, whose x the residuals alone do not settle.
            point, report, *_ = await self._test(start)
            record.consider(point, report)
            if self._run.is_met(report) and not await comm.any(not report.repeats(how.report)):
                record.accept(point, report)
                return False
        sizes = await Sizes.agree(comm, problem, self._functions.unit, start.x)
        if sizes.x < 1:  # a start near zero may also be just far from the answer
            distance = distance_to_go(problem, await self._survey(off_bounds(sizes.x).x))
            sizes = await Sizes.agree(comm, problem, max(sizes.x, distance), start.x)
        at = await self._survey((point := off_bounds(sizes.x)).x)
        scales = Scales.at(self._assembly.form, problem, sizes, at, await comm.max(at.steepest))
        await self._take_up(State(scales, await self._course(scales, point, at.values, is_warm)))
        return True

    async def _course(self, scales: Scales, point: Point, values: Values, is_warm: bool) -> Course:
        it = await first_iterate(*self._scaled(scales), point, values, is_warm)
        return Course(it, Barrier.FIRST_MU[is_warm])

    def _scaled(self, scales: Scales) -> tuple[ScaledNLP, Sides]:
        model = ScaledNLP(self._run, self._problem, self._functions, self._assembly, scales)
        return model, Sides(model.layout, model.lower, model.upper)

    async def _take_up(self, state: State) -> None:
        self._model, sides = self._scaled(state.scales)
        self._method = BarrierMethod(self._model, sides, state.course, self._least_shift)
        await self._method.begin()
        self.state = state

    async def _record(self, state: State) -> _Tested | None:
        """Record the present point: with the full test if that is due, or else the method's own."""
        run, model, (trial, at, errors, *_) = self._run, self._model, self._method.here
        rtol, drift = run.tolerance.rtol, NLPScaling.DRIFT
        state.witness = model.x_of(trial.it.u), at.evaluation.values
        is_short = state.moved <= Probing.SHORT * rtol
        is_near = errors.total(0) <= max(Watch.NEAR * rtol, Watch.SMALL_ERROR)
        has_drifted = errors.slope and not 1 / drift < errors.slope < drift * NLPScaling.STEEPEST
        if (
            is_short
            or is_near
            or has_drifted
            or errors.is_suspect
            or state.signs.untested >= Watch.PERIOD
        ):
            tested = await self._test_here(is_short, state.signs.needs_floor)
            run.record.consider(tested.point, tested.report)
            return tested
        own = errors.primal, errors.dual / errors.scale, errors.of_products(0)
        report = Report(trial.height.cost / state.scales.cost, *own)
        run.record.consider(await self._point(), report, is_tested=False)
        return None

    async def _point(self) -> Point:
        it = self._method.course.it
        w = self._method.sides.multipliers(it.z)
        return await self._model.point(np.where(self._method.sides.inequalities, w, it.u), w)

    async def _test_here(self, with_noise: bool, with_floor: bool) -> _Tested:
        known = self._method.here.at.evaluation[:2]
        return await self._test(await self._point(), known, with_noise, with_floor)

    async def _test(
        self,
        point: Point,
        known: tuple[Values, Slopes] | None = None,
        with_noise: bool = False,
        with_floor: bool = False,
    ) -> _Tested:
        at, tolerance = await self._survey(point.x, known, with_noise), self._run.tolerance
        point, report, steepest = await judge(
            self._comm, self._problem, point, at, tolerance, with_floor
        )
        return _Tested(point, report, at, steepest)

    async def _survey(
        self, x: Vector, known: tuple[Values, Slopes] | None = None, with_noise: bool = False
    ) -> Survey:
        functions, problem, run = self._functions, self._problem, self._run

        def task() -> Survey:
            where = functions, problem, x, run.tolerance.rtol
            at = survey(*where, *(known or functions.at_start(x)))
            return excuse_noise(*where, at, run.record.steps) if with_noise else at

        return await functions.run(self._comm, task)

    async def _is_accurate(self, state: State) -> bool:
        """Whether a further step would leave x where it is, or the last one has gained little.

        Steep slopes that cancel hide a gentle one from the residuals, but not from Newton's step.
        Where a limit is reached with no multiplier, x is only as exact as the root of μ.

        A cost so flat that it needs the floor may curve less than ρ, which damps a step that is
        not refined. So there the last real step counts too.
        """
        comm, here, rtol = self._comm, self._method.here, self._run.tolerance.rtol
        error, lengths = here.errors.total(0), []
        for mu in (state.course.mu, 0.0):
            du = await here.solve.finish(comm, [1, mu], Barrier.USABLE * error, limited=False)
            lengths.append(math.inf if du is None else self._model.length(here.trial.it.u, du))
        ((central, affine),) = await comm.reduce(_Lengths(*lengths))
        remaining = max(central, affine * math.sqrt(rtol))
        if state.signs.needs_floor and state.moved < math.inf:
            remaining = max(remaining, state.moved)
        return remaining <= Optimality.MOVE * rtol or not state.signs.gains(remaining, error, rtol)

    async def _rescale(self, state: State, tested: _Tested) -> bool:
        """Start again from this point if its scales are far from the present ones."""
        (point, report, at, steepest), form, scales = tested, self._assembly.form, state.scales
        if self._run.is_met(report) or state.moved == math.inf:
            return False
        now = Scales.at(form, self._problem, scales.sizes, at, steepest)
        differs = scales.differ_from(now, form.own_rows, steepest > 0)
        if not await self._comm.any(differs or scales.has_outgrown(point.x)):
            return False
        self._run.debug("the gradients have changed so much that the problem is scaled anew")
        sizes = await Sizes.agree(self._comm, self._problem, scales.sizes.x, point.x)
        scales = Scales.at(form, self._problem, sizes, at, steepest)
        state.course = await self._course(scales, point, at.values, is_warm=True)
        state.scales, state.moved = scales, math.inf
        await self._take_up(state)
        return True

    async def _restore(self, state: State) -> None:
        method, model, course, run = self._method, self._model, state.course, self._run
        assert course.filter is not None
        if not state.detour:
            course.filter.add(method.here.trial.height.merit(course.mu))
            is_contradiction = state.signs.rows_contradict
            state.detour = Detour(Restoration.FULL_GAIN if is_contradiction else Restoration.GAIN)
        restorer = Restorer(method, model, state.detour)
        outcome = await restorer.run()
        it, state.detour, state.moved = restorer.iterate(), None, math.inf
        if outcome is not Outcome.RESTORED:
            tested = await self._test(await model.point(it.u, 0 * it.u))
            is_clear = tested.report.primal > Restoration.CLEAR * run.tolerance.rtol
            if is_clear and outcome is Outcome.LEAST:
                run.record.accept(tested.point, tested.report, None)
                conflict = await conflicts.at_least_violation(
                    model,
                    self._functions.nlp,
                    restorer.multipliers(),
                    tested.point.x,
                    *tested.survey[:2],
                )
                raise Ended("inconsistent", _INFEASIBLE, "infeasible", conflict)
            if state.signs.nudges == Restoration.NUDGES:
                raise Ended("stagnated", _STUCK)
            state.signs.nudges += 1
            course.filter.clear()
            if outcome is Outcome.SADDLE:
                it = method.sides.nudged(it, Restoration.NUDGE)
        await self._estimate_multipliers(it)

    async def _estimate_multipliers(self, it: Iterate) -> None:
        method = self._method
        method.course.it = await with_estimated_multipliers(self._model, method.sides, it)
        await method.begin()
