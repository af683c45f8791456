"""Deciding how a solve has ended. Only a true residual ever counts as convergence.

A method runs in sweeps. After each, s − Sx is computed afresh. If that is too large, the next
sweep starts from the best iterate so far, until sweeps stop paying or the last search direction
proves S indefinite or the system inconsistent.
"""

from collections.abc import Callable, Coroutine
from math import inf, isfinite, sqrt
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from dcg_net.solvers.collective import Collective
from dcg_net.solvers.result import Status
from dcg_net.solvers.sweep import Sweep
from dcg_net.solvers.system import LocalMatrix
from dcg_net.solvers.task import Measured, Progress
from dcg_net.solvers.vectors import weighted_dot
from dcg_net.values.arrays import Vector

EPSILON = float(np.finfo(float).eps)

IDLE_SWEEPS = 2
"""After this many sweeps in a row that each gain under a tenth, the solve has stagnated."""


class Iterate(NamedTuple):
    x: Vector
    r: Vector
    norm: float


class Ending(NamedTuple):
    status: Status
    x: Vector
    norm: float
    rhs_norm: float
    longest: Sweep | None = None


class Referee:
    """Runs sweeps on one group's system, and judges them."""

    def __init__(
        self,
        net: Collective,
        S: LocalMatrix,
        s_local: Vector,
        progress: Progress,
        rtol: float,
        atol: float,
    ) -> None:
        self._net, self._S, self._progress = net, S, progress
        self._weighted = weighted_dot(net.overlap)
        self._s, self._rtol, self._atol = s_local.copy(), rtol, atol

    async def settle(self, x: Vector | None, known: Measured | None) -> Ending:
        """With no time to iterate: the best of `x`, a point that is `known`, and zero."""
        progress, (zero, tolerance) = self._progress, await self._open()
        points = [(zero.norm, zero.x)]
        if known:
            points.append((known.norm / progress.unit, np.ldexp(known.x, -progress.exponent)))
        if x is not None:
            points.append(((await self._measure(x)).norm, x))
        norm, x = min(reversed(points), key=itemgetter(0))
        progress.norms[progress.iterations :] = [norm]
        return Ending("converged" if norm <= tolerance else "deadline", x, norm, zero.norm)

    async def run(
        self, method: Callable[[Sweep], Coroutine[Any, Any, None]], x0: Vector | None, limit: int
    ) -> Ending:
        net, progress = self._net, self._progress
        best, tolerance = await self._open()
        rhs_norm = best.norm
        if x0 is not None and rhs_norm:
            start = await self._measure(x0)
            best = start if isfinite(start.norm) else best
            x = np.ldexp(best.x, progress.exponent)
            progress.measured = Measured(progress.attempt, x, best.norm * progress.unit)
        progress.x = best.x
        progress.norms[progress.iterations :] = [best.norm]
        longest, idle = None, 0
        status: Status = "max_iterations"

        while best.norm > tolerance and progress.iterations < limit:
            # Below the rounding of its own start, a recursive residual means nothing.
            target = max(tolerance, EPSILON * best.norm)
            sweep = Sweep(net, self._S, best.x, best.r, best.norm, target, limit, progress)
            await net.repeat(method(sweep))
            if longest is None or len(sweep.alphas) > len(longest.alphas):
                longest = sweep
            start, last = best, await self._measure(sweep.x)
            best = min(start, last, key=_by_norm)
            if best.norm <= tolerance:
                break
            if sweep.late and progress.iterations < limit:
                # Time is short, so the kept iterate is measured only if it promises to be better.
                if sweep.best is not None and sweep.best_norm < 0.99 * best.norm:
                    best = min(best, await self._measure(sweep.best), key=_by_norm)
                status = "deadline"
                break
            if sweep.best is not None:
                best = min(best, await self._measure(sweep.best), key=_by_norm)
            if progress.iterations >= limit:
                # CG's residual is not monotone, and the last iterate has the least error.
                if best.norm > tolerance and last.norm <= 1e4 * best.norm:
                    best = last
                break
            idle = idle + 1 if best.norm > 0.9 * start.norm else 0
            fault = await self._diagnose([sweep.direction, last.x - start.x], best, tolerance)
            if fault or idle >= IDLE_SWEEPS:
                status = fault or "stagnated"
                break

        progress.norms[-1] = best.norm
        status = "converged" if best.norm <= tolerance else status
        return Ending(status, best.x, best.norm, rhs_norm, longest)

    async def _open(self) -> tuple[Iterate, float]:
        """Assemble s. Returns the iterate zero, and the tolerance."""
        await self._net.exchange(self._s)
        zero = Iterate(np.zeros(self._S.length), self._s, await self._norm(self._s))
        return zero, max(self._rtol * zero.norm, self._atol)

    async def _norm(self, v: Vector) -> float:
        (squared,) = await self._net.sum((self._weighted(v, v),))
        return sqrt(squared) if squared >= 0 else inf

    async def _product(self, v: Vector) -> Vector:
        product = np.empty(v.size)
        await self._S.product(self._net, v, product)
        await self._net.exchange(product)
        return product

    async def _measure(self, x: Vector) -> Iterate:
        # Sx is assembled before s is subtracted: a huge Ŝᵢx would swallow sᵢ, then cancel.
        r = self._s - await self._product(x)
        return Iterate(x, r, await self._norm(r))

    async def _diagnose(
        self, directions: list[Vector | None], best: Iterate, tolerance: float
    ) -> Status | None:
        """Look for a proof, in one of `directions`, that the system cannot be solved.

        With W the diagonal of S's absolute row sums, a semi-definite S has
        dᵀS W⁻¹ S d ≤ dᵀSd for every d. And no x removes the part of s along a d with Sd = 0.
        """
        net, S, weighted = self._net, self._S, self._weighted
        w = await net.offload(S.row_bounds, S.lane) if S.is_slow else S.row_bounds()
        await net.exchange(w)
        (total, count) = await net.sum((weighted(w, np.ones(w.size)), float(w.size)))
        w[w == 0] = total / count or 1.0
        for direction in directions:
            length = 0.0 if direction is None else await self._norm(direction)
            if direction is None or not 0 < length < inf:
                continue
            d = direction / length
            Sd = await self._product(d)
            curvature, bound, scale, along_s, along_r = await net.sum(
                [
                    weighted(a, b)
                    for a, b in ((d, Sd), (Sd, Sd / w), (d, w * d), (d, self._s), (d, best.r))
                ]
            )
            if bound - curvature > 1e-10 * scale:
                return "indefinite"
            unreachable = min(abs(along_s), abs(along_r))
            floor = max(tolerance, 1e-4 * best.norm, 1e-11 * await self._norm(self._s))
            if curvature <= 1e-14 * scale and unreachable > floor:
                return "inconsistent"
        return None


def _by_norm(iterate: Iterate) -> float:
    return iterate.norm
