"""Deciding how a solve has ended. Only a true residual ever counts as convergence.

A method runs in cycles. After each, s − Sx is computed afresh. If that is too large, the next
cycle starts from the best iterate so far, until cycles stop paying or the last search direction
proves S indefinite or the system inconsistent.
"""

from collections.abc import Callable, Coroutine
from math import inf, isfinite
from typing import Any, NamedTuple

import numpy as np

from dcg_net.solvers.collective import Collective
from dcg_net.solvers.preconditioners import Preconditioner
from dcg_net.solvers.residuals import Iterate, Residuals
from dcg_net.solvers.restart_cycle import RestartCycle
from dcg_net.solvers.result import Status
from dcg_net.solvers.system import LocalMatrix
from dcg_net.solvers.task import MeasuredPoint, Progress
from dcg_net.values.arrays import Vector

EPSILON = float(np.finfo(float).eps)

IDLE_CYCLES = 2
"""After this many cycles in a row that each gain under a tenth, the solve has stagnated."""

ROW_SLACK = 100
"""With its rows scaled, the relative residual may be this many times the tolerance."""

DIRECT_GAIN = 100
"""While a pass along the tree cuts the residual this many times, CG has nothing to add to it."""


class GroupOutcome(NamedTuple):
    status: Status
    x: Vector
    norm: float
    rhs_norm: float
    longest: RestartCycle | None = None
    doubt: float = 0.0
    """The relative residual with scaled rows, if it has stayed too large."""


class ConvergenceMonitor:
    """Runs cycles on one group's system, and judges them. `open` comes first, and `ending` last."""

    def __init__(
        self, net: Collective, S: LocalMatrix, progress: Progress, length: int, limit: int
    ) -> None:
        self._net, self._S, self._progress, self._limit = net, S, progress, limit
        self._residuals = Residuals(net, S, progress, length)
        self._status: Status = "max_iterations"
        self._longest: RestartCycle | None = None
        self._is_direct = False
        self._guess: Vector | None = None
        self.drifts = False
        """Whether passes of the tree run off along the null space: s is not quite in the range."""
        self._zero: Iterate
        self._best: Iterate
        self._tolerance = self._row_tolerance = 0.0

    @property
    def is_done(self) -> bool:
        return self._is_good(self._best) or self._is_spent

    @property
    def _is_spent(self) -> bool:
        return self._progress.iterations >= self._limit or self._residuals.late

    async def open(
        self,
        s_local: Vector,
        x0: Vector | None,
        guess: Vector | None,
        singular: bool,
        by_rows: bool,
        rtol: float,
        atol: float,
    ) -> None:
        """Measure the start, and a `guess` from the tree. If that helps, it is an iteration."""
        progress, points = self._progress, [x for x in (x0, guess) if x is not None]
        zero, *measured = await self._residuals.open(s_local, points, by_rows, singular)
        self._zero = self._best = zero
        self._tolerance = max(rtol * zero.norm, atol)
        if zero.norm:
            self._row_tolerance = ROW_SLACK * zero.by_rows * (self._tolerance / zero.norm)
            if x0 is not None:
                self._best = measured[0] if isfinite(measured[0].norm) else zero
                x = np.ldexp(self._best.x, progress.exponent)
                progress.measured = MeasuredPoint(
                    progress.attempt, x, self._best.norm * progress.unit
                )
        progress.x = self._best.x
        progress.norms[progress.iterations :] = [self._best.norm]
        if guess is not None and progress.iterations < self._limit:
            self._is_direct = measured[-1].norm <= max(zero.norm / DIRECT_GAIN, self._tolerance)
            if self._residuals.singular:
                self._guess, self.drifts = guess if x0 is None else None, not self._is_direct
            elif self._is_direct and not self._is_good(self._best):
                self._step_to(measured[-1])

    async def refine(self, M: Preconditioner) -> None:
        """x += Mr, for as long as M is nearly S⁻¹. That takes half the rounds of a step of CG."""
        while self._is_direct and not self.is_done:
            start, step, self._guess = self._best, self._guess, None
            if step is None:
                await M(self._net, start.r, step := np.empty(self._S.length))
            if self._residuals.singular:
                step = await self._without_drift(M, step)
            following = await self._residuals.measure(start.x + step)
            self._step_to(following)
            self._is_direct = following.norm <= start.norm / DIRECT_GAIN

    async def run(self, method: Callable[[RestartCycle], Coroutine[Any, Any, None]]) -> None:
        progress, measure, idle = self._progress, self._residuals.measure, 0
        while not self.is_done:
            start = self._best
            cycle = RestartCycle(
                self._net, self._S, *start[:3], self._target(start), self._limit, progress
            )
            await self._net.repeat(method(cycle))
            if self._longest is None or len(cycle.alphas) > len(self._longest.alphas):
                self._longest = cycle
            self._consider(last := await measure(cycle.x))
            if cycle.late:
                progress.norms[-1] = last.norm
            if self._is_good(self._best):
                break
            # When time is short, the kept iterate is measured only if it promises to be better.
            promising = cycle.best_norm < 0.99 * self._best.norm
            if cycle.best is not None and (promising or not cycle.late):
                self._consider(await measure(cycle.best))
            best, met = self._best, self._best.norm <= self._tolerance
            if progress.iterations >= self._limit:
                # CG's residual is not monotone, and the last iterate has the least error.
                self._best = last if not met and last.norm <= 1e4 * best.norm else best
            if self.is_done:
                break
            by_rows = start.norm <= self._tolerance
            gained = (
                best.by_rows <= 0.9 * start.by_rows if by_rows else best.norm <= 0.9 * start.norm
            )
            idle = 0 if gained else idle + 1
            fault = None if met else await self._diagnose([cycle.direction, last.x - start.x])
            if fault or idle >= IDLE_CYCLES:
                self._status = fault or "stagnated"
                break

    def ending(self) -> GroupOutcome:
        best, zero, status = self._best, self._zero, self._status
        self._progress.norms[-1] = best.norm
        if best.norm <= self._tolerance:
            doubt = 0.0 if self._is_good(best) else best.by_rows / (zero.by_rows or 1)
            return GroupOutcome("converged", best.x, best.norm, zero.norm, self._longest, doubt)
        if status == "max_iterations" and self._progress.iterations < self._limit:
            status = "deadline"
        return GroupOutcome(status, best.x, best.norm, zero.norm, self._longest)

    def settle(self, known: MeasuredPoint | None) -> GroupOutcome:
        """With no time to iterate: the best of the start, a point that is `known`, and zero."""
        progress, zero = self._progress, self._zero
        self._consider(zero)
        if known:
            x = np.ldexp(known.x, -progress.exponent)
            self._consider(zero._replace(x=x, norm=known.norm / progress.unit))
        self._status = "deadline"
        return self.ending()

    async def _without_drift(self, M: Preconditioner, step: Vector) -> Vector:
        """M divides what s has outside the range of S by the tiny shift, and no residual shows it.

        MS keeps the rest of a step, and leaves a thousandth of that part.
        """
        length = await self._residuals.norm(step)
        while True:
            await M(self._net, await self._residuals.product(step), cleaned := np.empty(step.size))
            if not (shorter := await self._residuals.norm(cleaned)) < length / 2:
                return step
            step, length, self.drifts = cleaned, shorter, True

    def _is_good(self, iterate: Iterate) -> bool:
        return iterate.norm <= self._tolerance and iterate.by_rows <= self._row_tolerance

    def _consider(self, other: Iterate) -> None:
        def rank(iterate: Iterate) -> tuple[float, float]:
            return max(iterate.norm, self._tolerance), iterate.by_rows

        self._best = min(self._best, other, key=rank)

    def _step_to(self, following: Iterate) -> None:
        self._consider(following)
        progress = self._progress
        progress.x, progress.iterations = self._best.x, progress.iterations + 1
        progress.norms.append(self._best.norm)

    def _target(self, start: Iterate) -> float:
        aim = self._tolerance
        if start.norm <= aim:
            aim = start.norm * self._row_tolerance / start.by_rows / 2
        # Below the rounding of its own start, a recursive residual means nothing.
        return max(aim, EPSILON * start.norm)

    async def _diagnose(self, directions: list[Vector | None]) -> Status | None:
        """Look for a proof, in one of `directions`, that the system cannot be solved.

        With W the diagonal of S's absolute row sums, a semi-definite S has
        dᵀS W⁻¹ S d ≤ dᵀSd for every d. And no x removes the part of s along a d with Sd = 0.
        """
        net, S, residuals, best = self._net, self._S, self._residuals, self._best
        weighted, s = residuals.weighted, residuals.s
        w = await net.offload(S.row_bounds, S.lane) if S.is_slow else S.row_bounds()
        await net.exchange(w)
        (total, count) = await net.sum((weighted(w, np.ones(w.size)), float(w.size)))
        w[w == 0] = total / count or 1.0
        for direction in directions:
            length = 0.0 if direction is None else await residuals.norm(direction)
            if direction is None or not 0 < length < inf:
                continue
            d = direction / length
            Sd = await residuals.product(d)
            pairs = (d, Sd), (Sd, Sd / w), (d, w * d), (d, s), (d, best.r)
            curvature, bound, scale, along_s, along_r = await net.sum([weighted(*p) for p in pairs])
            if bound - curvature > 1e-10 * scale:
                return "indefinite"
            unreachable = min(abs(along_s), abs(along_r))
            floor = max(self._tolerance, 1e-4 * best.norm, 1e-11 * self._zero.norm)
            if curvature <= 1e-14 * scale and unreachable > floor:
                return "inconsistent"
        return None
