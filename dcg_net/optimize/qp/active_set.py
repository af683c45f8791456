"""The primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002).

The limits in the *working set* count as equalities and the others are left out, which leaves one
linear system. The working set is then updated from the multipliers' signs and from violations.
The method is tried before the interior point, and also polishes that method's iterates.

Each agent updates its share by itself and solves again at once, so the check of one working set
rides on the solve for the next. If nothing has changed, that solve is an iterative refinement.

A point is accepted if it passes the termination test, and the step to or from it is negligible.
"""

from typing import Any, NamedTuple

import numpy as np

from dcg_net.optimize.formulation.problem import Point
from dcg_net.optimize.kkt.refinement import Anderson, InnerProducts
from dcg_net.optimize.kkt.system import Inertia, KKTSystem, PendingSolve, RegularizationMode
from dcg_net.optimize.parameters import ActiveSetRules as Rules
from dcg_net.optimize.parameters import Factorization, Optimality, Refinement
from dcg_net.optimize.qp.model import ScaledQP
from dcg_net.optimize.qp.refinement_monitor import RefinementMonitor, SolveResiduals
from dcg_net.optimize.termination.accuracy import StepNorms
from dcg_net.optimize.termination.optimality import Report
from dcg_net.solvers.collective import RiderStatus
from dcg_net.solvers.reduction import Max, Sum
from dcg_net.solvers.stopping import EPSILON
from dcg_net.values.arrays import Vector, largest

TestedPoint = tuple[Point, Report]


class _Update(NamedTuple):
    changes: Sum[int]
    is_sparse: Max[bool]


class _Checked(NamedTuple):
    """The results of one solve, reduced over all agents."""

    update: _Update
    residuals: SolveResiduals
    norms: StepNorms
    tested: list[TestedPoint]
    """The start if it was given, and then the new point unless its test was skipped."""


class ActiveSet:
    """`active` is +1 at an upper limit, −1 at a lower one, else 0. Construction is local."""

    _u: Vector
    _residual: Vector
    _noise: Vector
    """The swarm's residual at `_u`, and the size of its rounding."""
    _products: InnerProducts

    def __init__(self, model: ScaledQP, u: Vector, active: Vector) -> None:
        self._model, self._run, self._comm = model, model.run, model.run.comm
        self._is_row, self._is_equal = model.layout.is_row, model.lower == model.upper
        exists = np.isfinite(np.where(active > 0, model.upper, model.lower))
        self._previous, self._level, self._mode = u, 0, RegularizationMode.STATIC
        self._untried: list[RegularizationMode] | None = None
        self._set_working_set(u, np.where(exists & ~self._is_equal, active, 0.0))
        self._restart_acceleration()
        self._rounding = 0.0
        self.sigma = np.inf
        """If the method has stalled on nearly dependent rows: their least singular value."""
        self._solve: PendingSolve | None = None

    async def condense(self) -> PendingSolve:
        """Return the first solve, for the caller to take through a sweep and to `conclude`."""
        self._solve = await (await self._system()).condense(self._comm, [self._rhs()])
        return self._solve

    def conclude(self, swarm: Inertia) -> None:
        assert self._solve is not None
        self._solve.conclude(swarm)
        if self._solve.rider and self._solve.rider.trouble is RiderStatus.DECLINED:
            self._solve = None

    async def run(self, updates: int, start: Point | None = None, is_warm: bool = False) -> bool:
        """Try at most `updates` working sets. Return whether a solution has been accepted.

        If `start` is already a solution, no step is counted. With `is_warm`, the working set is
        taken to be nearly right: the method gives up later, and does not test a set's first solve.
        """
        run, record, monitor = self._run, self._run.record, RefinementMonitor()
        may_be_far = is_warm
        changes: list[int] = []
        earlier: list[TestedPoint] = []
        if updates > 0 and not start:
            run.count_step()
        while len(changes) < updates:
            # 1. Finish the solve.
            if not (own := await self._step(monitor.solves)):
                return False

            # 2. Update the working set, test the point, and begin the next solve, in one sweep.
            is_tested = monitor.solves > 0 or not is_warm
            update, residuals, norms, tested = await self._check(own, monitor, start, is_tested)
            if may_be_far and self._model.is_far(norms.size[0]):
                self._start_from_zero()
                may_be_far = False
                continue
            may_be_far = False
            is_settled = monitor.is_settled(residuals, norms, update.changes, run.tolerance)

            # 3. Accept a point that passes the test, if x no longer moves.
            if start:
                earlier, start = [tested.pop(0)], None
                record.consider(*earlier[0])
                if is_settled and self._accept(earlier, monitor):
                    return True
                run.count_step()
            for point, report in tested:
                record.consider(point, report, is_guess=True)
            if is_settled and self._accept(tested + earlier, monitor):
                return True
            earlier = tested
            if not is_tested and (self._comm.late or (update.changes and run.is_last_step)):
                await self._model.judge(await self._point(), is_guess=True)
            self._comm.check_time()

            # 4. Go on with the new working set, or else refine. If refinement stalls near a
            # solution, try another regularization before giving up.
            if update.changes:
                run.debug("%d limits change sides", update.changes)
                changes.append(update.changes)
                if len(changes) == updates or not _is_converging(changes, is_warm):
                    return False
                run.count_step()
                monitor.restart(is_new_matrix=True)
                self._restart_acceleration()
            elif tested and monitor.has_stalled(tested[0][1]):
                if not (run.is_near(tested[0][1]) and self._regularize_otherwise(update.is_sparse)):
                    self.sigma = monitor.sigma
                    return monitor.only_rows_stall and self._accept(tested, monitor)
                monitor.restart(is_new_matrix=False)
        return False

    def _start_from_zero(self) -> None:
        """Where the solution is not unique, x stays near the start, and so would its rounding."""
        self._run.debug("x is far larger than the constants, so only the working set is kept")
        self._previous, self._solve = np.zeros(self._u.size), None
        self._set_working_set(self._previous, self._solved[2])
        self._restart_acceleration()

    def _accept(self, candidates: list[TestedPoint], monitor: RefinementMonitor) -> bool:
        for point, report in candidates:
            if self._run.is_met(report):
                self._run.record.accept(point, report, monitor.uncertainty)
                return True
        return False

    async def _step(self, solves: int) -> StepNorms | None:
        """Finish the solve. Return None if no regularization makes it succeed."""
        comm, rounding_step, goal = self._comm, None, self._rounding if solves else 0.0
        while True:
            if not self._solve:
                columns = self._columns() if solves else [self._rhs()]
                self._solve, _ = await (await self._system()).begin(comm, columns)
            if (step := await self._solve.finish(comm, [1], goal)) is not None:
                break
            self._solve, self._level = None, self._level + 1
            if self._level == len(Factorization.SHIFTS):
                return None
            self._run.debug("a factorization has failed, so it is regularized more")
            self._restart_acceleration()
        if solves:
            rounding_step = await self._solve.finish(comm, [0, 1], Rules.PROBE_ACCURACY * goal)
        damped = self._may_be_damped(self._solve.system, rounding_step)
        previous, self._u, self._plain_step = self._previous, self._u + step, abs(step)
        if self._anderson.is_waiting:
            self._u = self._anderson.next_iterate(self._products, self._u)
        self._previous, moved = self._u, np.maximum(abs(self._u - previous), self._plain_step)
        return self._model.step_norms(self._u, moved, rounding_step, damped)

    def _may_be_damped(self, system: KKTSystem, rounding_step: Vector | None) -> bool:
        """Whether the regularization takes up much of a pseudo-random right-hand side.

        That reveals a direction whose curvature is below ρ.
        """
        if rounding_step is None:
            return True
        size = abs(rounding_step)
        taken = abs(system.regularization.diagonal * rounding_step)
        return bool(taken @ size > Optimality.DAMPED * (self._noise @ size))

    async def _check(
        self, norms: StepNorms, monitor: RefinementMonitor, start: Point | None, is_tested: bool
    ) -> _Checked:
        model, rows, before = self._model, self._model.form.variables, self._active
        w = await self._multipliers()
        self._solved = self._u, w, before
        residual, step = np.where(self._pinned, 0, self._residual), self._plain_step
        residuals = SolveResiduals(
            *map(largest, (self._noise, residual[:rows], residual[rows:], step[:rows], step[rows:]))
        )
        active = self._updated_working_set(w)
        if changes := int(np.count_nonzero(active != before)):
            self._set_working_set(self._u, active)
            residual = np.where(self._pinned, 0, self._residual)
        points = [start] * bool(start) + ([await self._point()] if is_tested else [])
        measured = [await model.residuals(point) for point in points if point]
        update = _Update(changes, model.matrix.pattern.is_sparse)
        records = self._anderson.inner_products(residual), update, residuals, norms
        swarm = await self._sweep(monitor.solves + 1, *records, *(own for _, own in measured))
        self._products, update, residuals, norms, *reports = swarm
        self._rounding = residuals.rounding
        tested = [(point, r.report()) for (point, _), r in zip(measured, reports, strict=True)]
        return _Checked(update, residuals, norms, tested)

    async def _sweep(self, solves: int, *records: Any) -> tuple[Any, ...]:
        """Reduce the records, and begin the next solve unless this is likely to be the end."""
        if solves == Refinement.PLAIN and self._run.shared.tree:
            self._solve = None
            return await self._comm.reduce(*records)
        system = await self._system()
        self._solve, swarm = await system.begin(self._comm, self._columns(), *records)
        return swarm

    async def _multipliers(self) -> Vector:
        """Return the working set's multipliers. Store the residual and its rounding error."""
        model, u = self._model, self._u
        self._values = model.kkt_residual(u)
        self._residual = self._targets - self._values
        terms = model.matrix.magnitudes @ abs(u) + abs(model.linear) + abs(self._targets)
        await self._comm.add_up(model.layout.links, self._residual, terms)
        self._noise = EPSILON * terms
        return np.where(self._is_active, np.where(self._is_row, u, self._residual), 0)

    def _updated_working_set(self, w: Vector) -> Vector:
        """Drop the limits whose multipliers have the wrong sign, and add the violated ones."""
        model, active, u, is_row = self._model, self._active, self._u, self._is_row
        values, noise = np.where(is_row, self._values, u), Rules.ROUNDING * self._noise
        margin = np.where(is_row, noise, Rules.ROUNDING * EPSILON * abs(u))
        updated = np.where(active * w >= np.where(is_row, 0, -noise), active, 0)
        is_inactive = ~self._is_active
        updated[is_inactive & (values - margin > model.upper)] = 1
        updated[is_inactive & (values + margin < model.lower)] = -1
        return updated

    def _set_working_set(self, u: Vector, active: Vector) -> None:
        model, self._active = self._model, active
        self._is_active = self._is_equal | (active != 0)
        limits = np.where(self._is_active, np.where(active > 0, model.upper, model.lower), 0)
        self._pinned = self._is_active != self._is_row
        self._targets = np.where(self._is_row, limits, 0)
        self._u = np.where(self._pinned, limits, u)

    async def _point(self) -> Point:
        """Return the latest solve's point, with multipliers of the wrong sign set to zero."""
        u, w, active = self._solved
        is_wrong = active * w < 0
        u = np.where(is_wrong & self._is_row, 0, u)
        return await self._model.point(u, np.where(is_wrong, 0, w))

    def _regularize_otherwise(self, any_is_sparse: bool) -> bool:
        """Switch to the next untried regularization mode. Return False if none is left."""
        if self._untried is None:
            self._untried = self._mode.others(any_is_sparse, self._run.shared)
        if not self._untried:
            return False
        self._run.debug("refinement has stalled, so the matrix is regularized otherwise")
        self._mode, self._solve = self._untried.pop(0), None
        self._restart_acceleration()
        return True

    def _restart_acceleration(self) -> None:
        self._anderson, self._products = Anderson(self._model.layout.weights), InnerProducts([], [])

    def _rhs(self) -> Vector:
        return self._targets - self._model.kkt_residual(self._u)

    def _columns(self) -> list[Vector]:
        """Return the residual, and a probe as large as its rounding, with pseudo-random signs."""
        layout, is_unchanged = self._model.layout, self._u is self._solved[0]
        rhs = self._targets - self._values if is_unchanged else self._rhs()
        return [rhs, self._noise * layout.weights * layout.signs]

    async def _system(self) -> KKTSystem:
        return await self._model.factor_for(self._pinned, self._level, self._mode)


def _is_converging(changes: list[int], is_warm: bool) -> bool:
    """Return whether the number of working-set changes per update is falling fast enough."""
    if is_warm:
        return len(changes) < 3 or changes[-1] < max(changes[-3], Rules.FEW)
    if len(changes) < 2:
        return True
    return changes[-1] <= max(Rules.GAIN * changes[-2], min(changes[-2] - 1, Rules.FEW))
