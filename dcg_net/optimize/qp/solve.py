"""One agent's side of a QP. These are tried in turn, until one gives a solution:

    1. x = 0, if the cost has no linear term and zero is feasible
    2. the active set, from the start's working set or from an empty one if the solves are direct
    3. the interior point, from a warm start that is not too far off
    4. the interior point, from a cold start and with a new scaling
    5. the diagnosis, which ends the call if the problem is infeasible or unbounded
    6. the interior point, from a cold start with larger slacks and multipliers

Before them, one reduction tells whether all agents can keep their last scaling. In a control loop
it shares the sweep of the job's agreement, and so does the first solve of 2.
"""

from dataclasses import dataclass
from enum import Enum, auto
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


class Stage(Enum):
    """From which start the interior point runs."""

    WARM = auto()
    COLD = auto()
    FAR = auto()


@dataclass
class QPState:
    stage: Stage
    interior: MehrotraState | None = None


class QPMethod:
    def __init__(
        self, run: Run, problem: Problem, qp: QPData, kept: WarmStart, start: Point
    ) -> None:
        self._run, self._problem, self._data = run, problem, qp
        self._kept, self._start = kept, start
        self._model: ScaledQP | None = None
        self._active_set: ActiveSet | None = None
        self.rider: Rider | None = None
        self.state: QPState | None = None
        """What a later call needs, to go on where this one is stopped."""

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
        run = self._run
        if not flags:
            own = await self.open(how.is_warm)
            (flags,) = await run.comm.reduce(own, rider=self.rider)
        await require_consistent_bounds(
            run.comm, self._data, self._problem, flags.has_crossed_bounds
        )
        if reused := self._model_with_last_scaling(how, flags):
            model = reused
        else:
            model, how = await self._prepare(flags), how._replace(steps=0, state=None)
            self._active_set = None

        # 1 and 2, unless a stopped call had got further.
        self.state = how.state
        if self.state:
            await model.judge(self._start)
        elif await self._try_without_interior_point(model, how, flags):
            return

        # 3. The interior point, from a warm start.
        self.state = state = self.state or await self._first_state(model, how, flags)
        if state.stage is Stage.WARM:
            await self._interior_point(model, state)
            if run.record.is_solved:
                return
            self.state = state = QPState(Stage.COLD)

        # 4 and 5. From a cold start, and then the diagnosis.
        if state.stage is Stage.COLD:
            if reused and not state.interior:  # its scaling was for another cost and other limits
                model = await self._prepare(flags)
            certificate = await self._interior_point(model, state)
            if run.record.is_solved:
                return
            await diagnose(model, self._data, certificate)
            self.state = state = QPState(Stage.FAR)

        # 6. From further inside.
        await self._interior_point(model, state)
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

    def _model_with_last_scaling(self, how: Start, flags: SetupFlags) -> ScaledQP | None:
        """Return None if the problem must be scaled anew, or its convexity checked."""
        model, starts_cold = self._model, flags.has_inequalities and not how.is_warm
        may_not_be_convex = flags.has_new_matrices and flags.is_not_convex
        if not (model and flags.prepared) or starts_cold or may_not_be_convex:
            return None
        model.sizes = model.qp.magnitudes(model.prepared.equilibration, flags.sample)
        self._kept.prepared = model.prepared
        if self._active_set and how.is_warm:
            self._active_set.conclude(flags.inertia)
        else:
            self._active_set = None
        return model

    async def _try_without_interior_point(
        self, model: ScaledQP, how: Start, flags: SetupFlags
    ) -> bool:
        """1 and 2. Say whether a solution has been accepted."""
        run, start = self._run, self._start
        if model.sizes.is_zero:
            point, report = await model.judge(Point(*map(np.zeros_like, start)))
            if run.is_met(report):
                run.record.accept(point, report)
                return True
        if how.is_unfinished and not how.steps:  # the point of a call that no agent remembers
            nodes = await model.complete_nodes(start)
            if interior := await resumed_start(model, _sides(model), *nodes):
                self.state = QPState(Stage.WARM, interior)
                await model.judge(start)
                return False
        if how.is_warm or not flags.has_inequalities:
            candidate = None if how.is_warm and flags.start_is_infeasible else start
            updates = ActiveSetRules.WARM_UPDATES - how.steps
            active_set = self._active_set or self._first_working_set(model)
            return await active_set.run(updates, candidate, how.is_warm)
        await model.judge(start)
        if not run.shared.tree:  # iterative solves cost too much for a cold active set
            return False
        zero = np.zeros(model.form.size)
        return await ActiveSet(model, zero, zero).run(ActiveSetRules.COLD_UPDATES)

    async def _first_state(self, model: ScaledQP, how: Start, flags: SetupFlags) -> QPState:
        if how.is_warm and flags.has_inequalities and model.keeps_its_units:
            nodes = await model.complete_nodes(self._start)
            if interior := await warm_start(model, _sides(model), *nodes):
                return QPState(Stage.WARM, interior)
        return QPState(Stage.COLD)

    async def _interior_point(
        self, model: ScaledQP, state: QPState
    ) -> InfeasibilityCertificate | None:
        sides = _sides(model)
        reach = PredictorCorrector.FAR_START if state.stage is Stage.FAR else 1.0
        state.interior = state.interior or await cold_start(model, sides, reach)
        return await Mehrotra(model, sides, state.interior).run()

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
