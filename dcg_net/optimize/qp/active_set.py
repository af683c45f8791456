"""The primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002).

The limits that are guessed to be reached count as equalities and the others are left out, which
leaves one linear system. The guess is then mended from the multipliers' signs and from violations.
That is how a warm start goes on, and how an interior point is made exact.

Each agent mends its share of the guess by itself and solves again at once, so the check of one
guess rides on the solve for the next. If nothing has changed, that solve is a refinement.
"""

from typing import Any, NamedTuple

import numpy as np

from dcg_net.optimize.formulation.problem import Point
from dcg_net.optimize.kkt.refinement import Anderson, InnerProducts
from dcg_net.optimize.kkt.system import Accuracy, Inertia, KKTSystem, Solve
from dcg_net.optimize.parameters import Factorization, Guessing, Optimality, Refinement
from dcg_net.optimize.qp.model import ScaledQP
from dcg_net.optimize.termination.accuracy import Move
from dcg_net.optimize.termination.optimality import Report
from dcg_net.solvers.collective import RiderStatus
from dcg_net.solvers.reduction import Max, Sum
from dcg_net.solvers.stopping import EPSILON
from dcg_net.values.arrays import Vector, largest

Judged = tuple[Point, Report]


class _Check(NamedTuple):
    changes: Sum[int]
    rounding: Max[float]
    """Of the residual."""
    dual: Max[float]
    """The residual at the free variables."""
    is_sparse: Max[bool]

    def is_stuck_since(self, last: "_Check") -> bool:
        """Whether a solve has left a residual that is more than rounding as it was.

        Then its step is short only because the factors are blind to that direction.
        """
        return self.dual > max(Refinement.GAIN * last.dual, Guessing.ROUNDING * self.rounding)


class ActiveSet:
    """`active` is +1 at an upper limit and −1 at a lower one. Making this takes no round."""

    def __init__(self, model: ScaledQP, u: Vector, active: Vector) -> None:
        self._model, self._run, self._comm = model, model.run, model.run.comm
        self._is_row, self._is_equal = model.layout.is_row, model.lower == model.upper
        exists = np.isfinite(np.where(active > 0, model.upper, model.lower))
        self._previous, self._rung, self._accuracy = u, 0, Accuracy.STATIC
        self._take(u, active * (exists & ~self._is_equal))
        self._anderson, self._products = Anderson(model.layout.weights), InnerProducts([], [])
        self._rounding = 0.0
        self._solve: Solve | None = None

    async def condense(self) -> Solve:
        """Return the first solve, for the caller to take through a sweep and to `conclude`."""
        self._solve = await (await self._system()).condense(self._comm, [self._rhs()])
        return self._solve

    def conclude(self, swarm: Inertia) -> None:
        assert self._solve is not None
        self._solve.conclude(swarm)
        if self._solve.rider and self._solve.rider.trouble is RiderStatus.DECLINED:
            self._solve = None

    async def run(self, guesses: int, start: Point | None = None, is_trusted: bool = False) -> bool:
        """Say whether a solution has been accepted.

        A `start` that proves to be one takes no step. A guess that `is_trusted` to be nearly right
        is mended even while the changes do not get fewer, and wrong ones are left unjudged.
        """
        run, comm, model = self._run, self._comm, self._model
        solves, fewest, was_short, watch = 0, np.inf, False, _Watch()
        earlier: Judged | None = None
        last: _Check | None = None
        untried: list[Accuracy] | None = None
        if guesses > 0 and not start:
            run.count_step()
        while guesses > 0:
            # Solve.
            if not (move := await self._step(solves)):
                return False
            solves += 1

            # Mend the guess, and measure the point. Once both are in order, no solve need ride.
            u, (w, rounding), guess = self._u, await self._multipliers(), self._active
            self._take(u, self._mended(w, rounding))
            changes = int(np.count_nonzero(guess != self._active))
            dual = largest(self._residual * ~(self._is_row | self._pinned))
            check = _Check(changes, largest(rounding), dual, bool(model.matrix.pattern.bordered))
            wrong = guess * w < 0
            nodes = np.where(wrong & self._is_row, 0, u), np.where(wrong, 0, w)
            points = [start] if start else []
            if is_judged := solves > 1 or not is_trusted:
                points.append(await model.point(*nodes))
            measured = [await model.residuals(point) for point in points]
            records = check, move, *(own for _, own in measured)
            check, move, *swarm = await self._sweep(solves, *records)
            judged = [(p, r.report()) for (p, _), r in zip(measured, swarm, strict=True)]

            # Accept a point that meets the conditions, if x no longer moves.
            is_stuck, last = bool(last and solves > 1 and check.is_stuck_since(last)), check
            is_short = move.is_short(run.tolerance) and not is_stuck
            is_settled, was_short = is_short and (was_short or not check.changes), is_short
            if start:
                run.record.consider(*(earlier := judged.pop(0)))
                if is_settled and run.is_met(earlier[1]):
                    run.record.accept(*earlier, move.uncertainty)
                    return True
                start = None
                run.count_step()
            for point, report in judged:
                run.record.consider(point, report, is_guess=True)
            for point, report in (*judged, *filter(None, [earlier])) if is_settled else ():
                if run.is_met(report):
                    run.record.accept(point, report, move.uncertainty)
                    return True
            earlier = judged[0] if judged else None
            if not is_judged and (comm.late or (check.changes and run.is_last_step)):
                await model.judge(await model.point(*nodes), is_guess=True)
            comm.check_time()

            # Go on with the new guess, or else refine.
            self._rounding = check.rounding
            if check.changes:
                run.debug("%d limits change sides", check.changes)
                most = max(Guessing.GAIN * fewest, min(fewest - 1, Guessing.FEW))
                if (guesses := guesses - 1) == 0 or (check.changes > most and not is_trusted):
                    return False
                run.count_step()
                solves, fewest, watch = 0, check.changes, _Watch()
                self._forget()
            elif earlier and watch.has_stalled(earlier[1], move):
                if untried is None:
                    untried = self._accuracy.others(check.is_sparse, run.shared)
                if not (untried and run.is_near(earlier[1])):
                    return False
                run.debug("refinement has stalled, so the matrix is regularized otherwise")
                self._accuracy = untried.pop(0)
                self._solve, solves, watch = None, 0, _Watch()
                self._forget()
        return False

    def _take(self, u: Vector, active: Vector) -> None:
        model, self._active = self._model, active
        self._held = self._is_equal | (active != 0)
        limits = np.where(self._held, np.where(active > 0, model.upper, model.lower), 0)
        self._pinned, self._targets = self._held != self._is_row, limits * self._is_row
        self._u = np.where(self._pinned, limits, u)

    def _forget(self) -> None:
        self._anderson, self._products = Anderson(self._model.layout.weights), InnerProducts([], [])

    def _rhs(self) -> Vector:
        return self._targets - self._model.kkt_residual(self._u)  # type: ignore[no-any-return]

    async def _system(self) -> KKTSystem:
        return await self._model.factor_for(self._pinned, self._rung, self._accuracy)

    async def _step(self, solves: int) -> Move | None:
        """Finish the solve. Return None if no regularization makes it succeed."""
        comm, blur, goal = self._comm, None, self._rounding if solves else 0.0
        while True:
            if not self._solve:
                columns = self._columns() if solves else [self._rhs()]
                self._solve, _ = await (await self._system()).begin(comm, columns)
            if (step := await self._solve.finish(comm, [1], goal)) is not None:
                break
            self._solve, self._rung = None, self._rung + 1
            if self._rung == len(Factorization.SHIFTS):
                return None
            self._run.debug("a factorization has failed, so it is regularized more")
            self._forget()
        if solves:
            blur = await self._solve.finish(comm, [0, 1], Guessing.PROBE_ACCURACY * goal)
        damped = self._may_be_damped(self._solve.system, blur)
        previous, self._u = self._previous, self._u + step
        if self._anderson.is_waiting:
            self._u = self._anderson.next_iterate(self._products, self._u)
        self._previous = self._u
        move = self._model.move(self._u, np.maximum(abs(self._u - previous), abs(step)), blur)
        return move._replace(may_be_damped=damped)

    def _may_be_damped(self, system: KKTSystem, blur: Vector | None) -> bool:
        """`blur` is the step for the rounding's column, which has a share of every direction."""
        if blur is None:
            return True
        taken = abs(system.regularization.diagonal * blur)
        return bool(taken @ abs(blur) > Optimality.DAMPED * self._noise @ abs(blur))

    async def _multipliers(self) -> tuple[Vector, Vector]:
        """Return those of the limits that are held, and the rounding in each node's equation."""
        model, u = self._model, self._u
        self._values = model.kkt_residual(u)
        self._residual = self._targets - self._values
        terms = model.matrix.magnitudes @ abs(u) + abs(model.linear) + abs(self._targets)
        await self._comm.add_up(model.layout.links, self._residual, terms)
        self._noise = EPSILON * terms
        return np.where(self._is_row, u, self._residual) * self._held, self._noise

    def _mended(self, w: Vector, rounding: Vector) -> Vector:
        model, active, u = self._model, self._active, self._u
        values = np.where(self._is_row, self._values, u)
        noise = Guessing.ROUNDING * np.where(self._is_row, rounding, EPSILON * abs(u))
        violated = 1.0 * (values - noise > model.upper) - (values + noise < model.lower)
        stays = active * w >= -Guessing.ROUNDING * rounding * ~self._is_row
        return np.where(active != 0, active * stays, violated * ~self._is_equal)  # type: ignore[no-any-return]

    def _columns(self) -> list[Vector]:
        """The second stands for rounding."""
        layout = self._model.layout
        return [self._rhs(), self._noise * layout.weights * layout.signs]

    async def _sweep(self, solves: int, *records: Any) -> list[Any]:
        """Reduce the records, and begin the next solve unless this is likely to be the end."""
        comm, own = self._comm, self._anderson.inner_products(self._residual * ~self._pinned)
        if solves == Refinement.PLAIN and self._run.shared.tree:
            self._solve, (self._products, *swarm) = None, await comm.reduce(own, *records)
        else:
            system, columns = await self._system(), self._columns()
            self._solve, (self._products, *swarm) = await system.begin(comm, columns, own, *records)
        return swarm


class _Watch:
    """Tells when refinement no longer pays."""

    def __init__(self) -> None:
        self._error = self._length = np.inf
        self._turns = self._strikes = 0

    def has_stalled(self, report: Report, move: Move) -> bool:
        gain = Refinement.GAIN
        self._strikes += not (
            report.error < gain * self._error or move.length < gain * self._length
        )
        self._error, self._length = min(self._error, report.error), min(self._length, move.length)
        self._turns += 1
        return self._strikes >= Guessing.STRIKES or self._turns >= Guessing.TURNS
