"""One agent's side of a QP. These are tried in turn, until one gives a solution:

    1. x = 0, if the cost has no linear term and zero is feasible
    2. the interior point, from where a stopped call left it
    3. the active set, from the start's working set, or from an empty one if the solves are direct
    4. the interior point, from a warm start
    5. the interior point, from a cold start and with a new scaling
    6. the diagnosis, which ends the call if the problem is infeasible or unbounded
    7. the interior point, from a cold start with larger slacks and multipliers

If 2 runs, 3 and 4 are skipped.

First, one reduction tells whether all agents can keep their last scaling. In a control loop
it shares the sweep of the job's agreement, and so does the first solve of 3.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from dcg_net.optimize.communicator import Terminated
from dcg_net.optimize.formulation.problem import Point, Problem
from dcg_net.optimize.kkt.newton import Sides
from dcg_net.optimize.kkt.system import Inertia
from dcg_net.optimize.parameters import ActiveSetRules, PredictorCorrector
from dcg_net.optimize.problems.qp import QPData
from dcg_net.optimize.qp.active_set import ActiveSet
from dcg_net.optimize.qp.certificates import InfeasibilityCertificate
from dcg_net.optimize.qp.convexity import is_convex, require_convex_sum
from dcg_net.optimize.qp.diagnosis import diagnose
from dcg_net.optimize.qp.mehrotra import Mehrotra, MehrotraState
from dcg_net.optimize.qp.model import Matrices, ScaledQP, UnscaledQP, prepare
from dcg_net.optimize.qp.starting_point import cold_start, resumed_start, warm_start
from dcg_net.optimize.run import Run
from dcg_net.optimize.termination.conflicts import require_consistent_bounds
from dcg_net.optimize.termination.units import Exponents, no_sample
from dcg_net.optimize.warm_start import Start, WarmStart
from dcg_net.solvers.collective import Rider
from dcg_net.solvers.reduction import Max, Same

_STAGNATED = "The KKT residuals stopped falling: raise rtol, or allow a relay if there is none."


class SetupFlags(NamedTuple):
    """What the agents must know before the first step. A warm start's first solve rides along."""

    prepared: Same = 0
    """The attempt whose scaling every agent can reuse, or 0."""
    has_crossed_bounds: Max[bool] = False
    has_inequalities: Max[bool] = False
    start_is_infeasible: Max[bool] = False
    """Whether the start clearly violates a row, as is usual in MPC. Then it is not tested."""
    has_new_matrices: Max[bool] = False
    is_not_convex: Max[bool] = False
    """Whether any agent's own Hessian is indefinite."""
    sample: Exponents = no_sample()
    inertia: Inertia = Inertia(False)


class QPMethod:
    def __init__(
        self, run: Run, problem: Problem, qp: QPData, kept: WarmStart, start: Point
    ) -> None:
        self._run, self._problem, self._data = run, problem, qp
        self._kept, self._start = kept, start
        self._model: ScaledQP | None = None
        self._active_set: ActiveSet | None = None
        self.rider: Rider | None = None
        self.state: MehrotraState | None = None
        """The interior-point state, from which a later call resumes if this one is stopped."""

    async def open(self, is_warm: bool) -> SetupFlags:
        """Do the local set-up, and make a warm start's first solve the `rider` of the reduction."""
        problem, kept, x = self._problem, self._kept, self._start.x
        matrices, earlier = (await self._quadratic()).matrices, kept.prepared
        is_new = not earlier or earlier.matrices is not matrices
        if earlier and is_new:
            earlier = earlier.with_matrices(self._qp) if is_warm else None
        plain = np.sqrt(self._run.tolerance.rtol) * (matrices.abs_J @ abs(x))
        flags = SetupFlags(
            has_crossed_bounds=problem.has_crossed_bounds,
            has_inequalities=problem.has_inequalities,
            start_is_infeasible=bool((problem.misses(matrices.J @ x) > plain).any()),
            has_new_matrices=is_new,
            is_not_convex=not matrices.is_convex,
        )
        if not earlier or flags.has_crossed_bounds or earlier.is_stale(self._qp):
            return flags
        self._model = model = ScaledQP(self._qp, earlier)
        flags = flags._replace(
            prepared=earlier.attempt, sample=model.qp.sample(earlier.equilibration)
        )
        if not is_warm:
            return flags
        self._active_set = self._first_working_set(model)
        solve = await self._active_set.condense()
        self.rider = solve.rider
        return flags._replace(inertia=solve.inertia)

    async def solve(self, how: Start, flags: SetupFlags | None) -> None:
        """Return once a solution is accepted, and else raise `Terminated`.

        `flags` is the result of `open`, if that has been through a sweep already.
        """
        run, kept = self._run, self._kept
        if not flags:
            own = await self.open(how.is_warm)
            (flags,) = await run.comm.reduce(own, rider=self.rider)
        await require_consistent_bounds(
            run.comm, self._data, self._problem, flags.has_crossed_bounds
        )
        has_guess = how.is_warm or not flags.has_inequalities
        reuses_scaling = (
            flags.prepared and has_guess and not (flags.has_new_matrices and flags.is_not_convex)
        )
        if reuses_scaling and (model := self._model):
            model.sizes = model.qp.magnitudes(model.prepared.equilibration, flags.sample)
            kept.prepared = model.prepared
            if self._active_set and how.is_warm:
                self._active_set.conclude(flags.inertia)
        else:
            model, how = await self._prepare(flags), how._replace(steps=0, state=None)
        if not (self._active_set and reuses_scaling and how.is_warm):
            self._active_set = self._first_working_set(model)

        # Attempts 1 to 4 of the module's docstring.
        self.state = how.state
        if await self._try_shortcuts(model, how, flags):
            return

        # Attempts 5 to 7.
        if reuses_scaling:  # the old scaling was made for another cost and other limits
            model = await self._prepare(flags)
        certificate = await self._interior_point(model)
        if not run.record.is_solved:
            await diagnose(model, self._data, certificate)
            await self._interior_point(model, reach=PredictorCorrector.FAR_START)
        if not run.record.is_solved:
            raise Terminated("stagnated", _STAGNATED)

    async def measure(self) -> None:
        """Record the start, if the deadline came before any other point. Nothing is analyzed."""
        assert self._kept.assembly is not None
        matrices, comm = Matrices(self._data, self._kept.assembly.form), self._run.comm
        qp = UnscaledQP(self._run, self._problem, matrices, self._data)
        ones = np.ones(qp.form.size)
        units = qp.magnitudes(ones, (await comm.reduce(qp.sample(ones)))[0]).units
        point, own = await qp.residuals(self._start, units)
        self._run.record.accept(point, (await comm.reduce(own))[0].report(), None)

    async def _try_shortcuts(self, model: ScaledQP, how: Start, flags: SetupFlags) -> bool:
        """Make attempts 1 to 4. Return whether one of them has found a solution."""
        run, start, active_set, record = self._run, self._start, self._active_set, self._run.record
        assert active_set is not None
        has_guess = how.is_warm or not flags.has_inequalities
        # 1. x = 0.
        if model.sizes.is_zero:
            point, report = await model.judge(Point(*map(np.zeros_like, start)))
            if run.is_met(report):
                record.accept(point, report)
                return True
        # Rebuild a stopped call's state from its point, if it was not kept.
        state = how.state
        if how.is_unfinished and not (state or how.steps):
            state = await resumed_start(model, _sides(model), *await model.complete_nodes(start))
        if state or not has_guess:
            await model.judge(start)
        if state:  # 2. Resume the interior point.
            await self._interior_point(model, state)
        elif has_guess:  # 3 and 4. The start gives a working set, or there are no inequalities.
            updates = ActiveSetRules.WARM_UPDATES - how.steps
            await active_set.run(
                updates, None if how.is_warm and flags.start_is_infeasible else start, how.is_warm
            )
            if how.is_warm and flags.has_inequalities and not record.is_solved:
                nodes = await model.complete_nodes(start)
                await self._interior_point(model, await warm_start(model, _sides(model), *nodes))
        elif run.shared.tree:  # 3, from an empty working set. Iterative solves would cost too much.
            zero = np.zeros(model.form.size)
            await ActiveSet(model, zero, zero).run(ActiveSetRules.COLD_UPDATES)
        return record.is_solved

    async def _interior_point(
        self, model: ScaledQP, state: MehrotraState | None = None, reach: float = 1.0
    ) -> InfeasibilityCertificate | None:
        sides = _sides(model)
        self.state = state = state or await cold_start(model, sides, reach)
        certificate = await Mehrotra(model, sides, state).run()
        self.state = None
        return certificate

    async def _quadratic(self) -> UnscaledQP:
        kept, qp, assembly = self._kept, self._data, self._kept.assembly
        assert assembly is not None
        if not (kept.matrices and kept.matrices.key == qp.matrices):
            work = qp.B.nnz + qp.J.nnz + qp.A.nnz
            task = partial(
                Matrices.analyzed, qp, assembly, is_convex if qp.linearized_at is None else None
            )
            kept.matrices = await self._run.comm.local(task, work)
        self._qp = UnscaledQP(self._run, self._problem, kept.matrices, qp)
        return self._qp

    async def _prepare(self, flags: SetupFlags) -> ScaledQP:
        self._kept.prepared, model = None, await prepare(self._qp)
        if flags.is_not_convex:
            await require_convex_sum(model, self._data, self._qp.matrices.is_convex)
        self._kept.prepared = model.prepared
        return model

    def _first_working_set(self, model: ScaledQP) -> ActiveSet:
        u, w = model.nodes(self._start)
        return ActiveSet(model, u, np.sign(w) * (abs(w) > ActiveSetRules.ZERO_MULTIPLIER))


def _sides(model: ScaledQP) -> Sides:
    return Sides(model.layout, model.lower, model.upper)
