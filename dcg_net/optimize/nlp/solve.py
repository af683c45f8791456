"""One agent's side of an NLP: algorithm A of Wächter and Biegler (2006).

    A-1         `initialization`: the scaling and the first iterate
    A-2         the termination test
    A-3         the barrier parameter μ
    A-4 to A-8  Newton's direction (`barrier`), and the filter line search (`line_search`)
    A-9         `restoration`, if no step is acceptable

The scaled error E_μ comes with every iterate, and steers μ. The termination test is in the user's
units and costs further evaluations, so it runs only once E₀ is small or the method seems stuck.

Two things are not in the paper. The problem is scaled anew if its gradients change by orders of
magnitude, and a `ProgressMonitor` ends a run that diverges or stalls.
"""

import math
from typing import NamedTuple

import numpy as np

from dcg_net.errors import InputError
from dcg_net.optimize.communicator import Terminated
from dcg_net.optimize.formulation.problem import Point, Problem
from dcg_net.optimize.kkt.assembly import Assembly
from dcg_net.optimize.kkt.newton import Iterate
from dcg_net.optimize.nlp.barrier import BarrierMethod
from dcg_net.optimize.nlp.evaluator import Evaluator
from dcg_net.optimize.nlp.initialization import Initialization, NLPState
from dcg_net.optimize.nlp.line_search import search
from dcg_net.optimize.nlp.model import ScaledNLP
from dcg_net.optimize.nlp.restoration import Outcome, RestorationPhase, RestorationState
from dcg_net.optimize.nlp.scaling import ReferenceSizes, ScaleFactors
from dcg_net.optimize.nlp.starting_point import with_estimated_multipliers
from dcg_net.optimize.nlp.termination import TerminationTest, TestedPoint
from dcg_net.optimize.parameters import (
    Barrier,
    FiniteDifferences,
    NLPScaling,
    Optimality,
    ProgressRules,
    Restoration,
)
from dcg_net.optimize.problems.functions import Undefined
from dcg_net.optimize.run import Run
from dcg_net.optimize.termination import conflicts
from dcg_net.optimize.termination.optimality import Report
from dcg_net.optimize.warm_start import Start
from dcg_net.solvers.reduction import Flag, Max
from dcg_net.values.arrays import largest

_STUCK = "No step makes progress: check the derivatives, soften stiff terms, or start elsewhere."
_UNBOUNDED = "The problem seems unbounded: x runs off as its cost falls. Add the limit it lacks."
_INFEASIBLE = (
    "The problem is infeasible near this point: no step brings its constraints closer to holding. "
    "Check them, or start elsewhere."
)


class _NewtonNorms(NamedTuple):
    """The norms of the Newton steps for the current μ and for μ = 0, relative to x."""

    central: Max[float] = math.inf
    affine: Max[float] = math.inf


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
        delta_w_min: float,
    ) -> None:
        self._run, self._comm, self._problem, self._start = run, run.comm, problem, start
        self._initialization = Initialization(run, problem, functions, assembly, delta_w_min)
        self._test = TerminationTest(run, problem, functions)
        self.state: NLPState | None = None

    async def solve(self, how: Start, flags: None = None) -> None:
        """Return once a solution is accepted, and else raise `Terminated`."""
        record = self._run.record
        try:
            if state := await self._initialization.first_state(self._start, how):
                await self._start_from(state)
                await self._loop(state)
        except Undefined as error:
            raise InputError(f"at the starting point, {error}") from None
        except Terminated:
            if record.kept and not self._comm.late and not record.best.is_tested:
                best = await self._test.at(record.best.point)
                record.amend(best.point, best.report)
            raise

    async def measure(self) -> None:
        """Record the start with NaN residuals, as the deadline came before the first evaluation."""
        self._run.record.accept(self._start, Report(*[math.nan] * 4), None)

    async def _loop(self, state: NLPState) -> None:
        run = self._run
        while True:
            # the termination test, if it is due.
            (trial, at, *_), report = self._method.current, None
            state.last_evaluation = self._model.x_of(trial.it.u), at.evaluation.values
            if self._is_test_due(state):
                tested, norms, needs_rescaling = await self._test_iterate(state)
                run.record.consider(tested.point, report := tested.report)
                if run.is_met(report) and await self._is_accurate(state, norms):
                    run.record.accept(tested.point, report)
                    return
                if needs_rescaling and not run.is_met(report):
                    await self._rescale(state, tested)
                    continue
            else:
                run.record.consider(await self._point(), self._scaled_report(), is_tested=False)

            # a step, unless a restoration was interrupted.
            if not state.restoration:
                if await self._take_step(state, report):
                    continue
                # No step was taken. Test again, allowing for noise in the gradient, and go on to
                # restoration only if the point is infeasible.
                known = self._method.current.at.evaluation[:2]
                tested = await self._test.at(await self._point(), known, True, has_floor=True)
                if run.is_met(tested.report):
                    run.record.accept(tested.point, tested.report)
                    return
                if tested.report.primal <= run.tolerance.rtol:
                    raise Terminated("stagnated", _STUCK)

            # restoration.
            await self._restore(state)

    async def _take_step(self, state: NLPState, report: Report | None) -> bool:
        """Return whether a step was taken. `report` is the termination test's result, if it ran."""
        run, method, barrier, monitor = self._run, self._method, state.barrier, state.monitor
        errors, rtol = method.current.errors, run.tolerance.rtol

        # the barrier parameter.
        counts_primal = not report or report.primal > rtol
        method.lower_mu(counts_primal, counts_primal or not report or report.dual > rtol)
        run.count_step()

        # Stop if the run diverges or stalls. Ask for restoration if it seems infeasible.
        monitor.note(errors, barrier.mu, report.error if report else None)
        if monitor.is_diverging(errors):
            raise Terminated("stagnated", _UNBOUNDED, "unbounded")
        if monitor.stalled_steps > ProgressRules.MAX_STALLED_STEPS:
            raise Terminated("stagnated", _STUCK)
        assert barrier.filter is not None
        theta = method.current.trial.merit_terms.theta
        is_violated = errors.primal > Restoration.INFEASIBILITY_MARGIN * rtol
        monitor.note_violation(theta * is_violated, barrier.alpha)
        if monitor.seems_infeasible(errors, theta, barrier.filter.theta_min):
            return False

        # the direction.: the line search.
        direction = await method.direction()
        if not direction or (norm := await search(method, direction)) is None:
            return False
        state.step_norm = norm
        if method.current.errors.dual > Barrier.REESTIMATE_GROWTH * max(errors.dual, 1):
            await self._estimate_multipliers(barrier.it)
        return True

    def _is_test_due(self, state: NLPState) -> bool:
        errors, rtol = self._method.current.errors, self._run.tolerance.rtol
        ratio, gradient = NLPScaling.RESCALE_RATIO, errors.max_gradient
        return (
            errors.total(0) <= max(ProgressRules.NEAR * rtol, ProgressRules.SMALL_ERROR)
            or state.step_norm <= FiniteDifferences.SHORT * rtol
            or (gradient != 0 and not 1 / ratio < gradient < ratio * NLPScaling.G_MAX)
            or errors.may_need_rescaling
            or state.monitor.untested >= ProgressRules.PERIOD
        )

    async def _test_iterate(self, state: NLPState) -> tuple[TestedPoint, _NewtonNorms, bool]:
        """Run the termination test.

        Also return the Newton steps' norms and whether to rescale, which share its second sweep.
        """
        run, form, scales = self._run, self._model.form, state.scales
        is_short = state.step_norm <= FiniteDifferences.SHORT * run.tolerance.rtol
        known, has_floor = (
            self._method.current.at.evaluation[:2],
            state.monitor.needs_gradient_floor,
        )
        own = await self._test.begin(await self._point(), known, is_short, has_floor)
        differs = False
        if state.step_norm < math.inf and not state.restoration:
            now = ScaleFactors.at(form, self._problem, scales.sizes, *own[2:])
            differs = scales.differ_from(now, form.own_rows, own.max_gradient > 0)
            differs = differs or scales.has_outgrown(own.point.x)
        norms = await self._newton_norms(state) if run.shared.tree else _NewtonNorms()
        residuals, norms, flag = await self._comm.reduce(own.residuals, norms, Flag(differs))
        return own._replace(residuals=residuals), norms, flag.anywhere

    async def _is_accurate(self, state: NLPState, norms: _NewtonNorms) -> bool:
        """Whether the next Newton step is negligible, or the steps have stopped shrinking.

        Residuals can miss a small gradient beside large terms that cancel, but Newton's step does
        not. Without strict complementarity x's error is O(√μ), so the step to μ = 0 is compared
        with √rtol. On a very flat cost, the regularization shortens these unrefined steps, so there
        the last step that was taken must be short too.
        """
        rtol, error = self._run.tolerance.rtol, self._method.current.errors.total(0)
        if not self._run.shared.tree:  # iterative solves are made only when they are needed
            (norms,) = await self._comm.reduce(await self._newton_norms(state))
        remaining = max(norms.central, norms.affine * math.sqrt(rtol))
        if state.monitor.needs_gradient_floor and state.step_norm < math.inf:
            remaining = max(remaining, state.step_norm)
        is_negligible = remaining <= Optimality.STEP_TOLERANCE * rtol
        return is_negligible or not state.monitor.gains(remaining, error, rtol)

    async def _newton_norms(self, state: NLPState) -> _NewtonNorms:
        method = self._method
        return _NewtonNorms(await method.step_norm(state.barrier.mu), await method.step_norm(0.0))

    async def _rescale(self, state: NLPState, tested: TestedPoint) -> None:
        """Start again from this point, with scales that suit it."""
        self._run.debug("the gradients have changed so much that the problem is scaled anew")
        (point, _, at, max_gradient), problem = tested, self._problem
        size = await self._comm.max(max(state.scales.sizes.x, largest(point.x)))
        sizes = await ReferenceSizes.of(self._comm, problem, size)
        scales = ScaleFactors.at(self._model.form, problem, sizes, at, max_gradient)
        state.barrier = await self._initialization.barrier_state(scales, point, at.values, True)
        state.scales, state.step_norm = scales, math.inf
        await self._start_from(state)

    async def _restore(self, state: NLPState) -> None:
        """Run or resume restoration. Go on from its point, or else raise `Terminated`."""
        method, model, barrier, run = self._method, self._model, state.barrier, self._run
        assert barrier.filter is not None
        if not state.restoration:
            barrier.filter.add(method.current.trial.merit_terms.merit(barrier.mu))
            kappa = Restoration.KAPPA_RESTO
            if state.monitor.is_linearization_inconsistent:
                kappa = Restoration.KAPPA_RESTO_INFEASIBLE
            state.restoration = RestorationState(kappa)
        phase = RestorationPhase(method, model, state.restoration)
        outcome = await phase.run()
        it, state.restoration, state.step_norm = phase.iterate(), None, math.inf
        if outcome is not Outcome.RESTORED:
            tested = await self._test.at(await model.point(it.u, 0 * it.u))
            margin = Restoration.INFEASIBILITY_MARGIN * run.tolerance.rtol
            if outcome is Outcome.LOCALLY_INFEASIBLE and tested.report.primal > margin:
                run.record.accept(tested.point, tested.report, None)
                where = tested.point.x, *tested.sensitivity[:2]
                conflict = await conflicts.at_least_violation(
                    model, model.functions.nlp, phase.multipliers(), *where
                )
                raise Terminated("inconsistent", _INFEASIBLE, "infeasible", conflict)
            # Infeasibility is not established, so retry a few times with an empty filter.
            if state.monitor.perturbations == Restoration.MAX_PERTURBATIONS:
                raise Terminated("stagnated", _STUCK)
            state.monitor.perturbations += 1
            barrier.filter.clear()
            if outcome is Outcome.SADDLE:
                it = method.sides.perturbed(it, Restoration.PERTURBATION)
        await self._estimate_multipliers(it)

    async def _start_from(self, state: NLPState) -> None:
        self._model, self._method = await self._initialization.method(state.scales, state.barrier)
        self.state = state

    async def _estimate_multipliers(self, it: Iterate) -> None:
        method = self._method
        method.state.it = await with_estimated_multipliers(self._model, method.sides, it)
        await method.begin()

    async def _point(self) -> Point:
        it, sides = self._method.state.it, self._method.sides
        w = sides.multipliers(it.z)
        return await self._model.point(np.where(sides.inequalities, w, it.u), w)

    def _scaled_report(self) -> Report:
        """Return the method's own errors, for an iterate that gets no termination test."""
        trial, _, errors, *_ = self._method.current
        cost = trial.merit_terms.cost / self._model.scales.cost
        return Report(cost, errors.primal, errors.dual / errors.s_d, errors.complementarity(0))
