"""The feasibility restoration phase: section 3.3 of Wächter and Biegler (2006).

When no step along Newton's direction is acceptable, the same method runs on the elastic problem

    minimize  ρ Σ (p + n) + ½ζ ‖D(x − x_R)‖²    subject to  g(x) − p + n = v,  p ≥ 0,  n ≥ 0

until the violation has fallen enough and the original filter admits the point. `Outcome` lists the
other ways to end. Here ρ is the paper's penalty parameter, not the regularization.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial

import numpy as np

from dcg_net.optimize.kkt.newton import Iterate, Sides
from dcg_net.optimize.kkt.pattern import KKTMatrix, Pattern
from dcg_net.optimize.nlp.barrier import BarrierMethod, BarrierState
from dcg_net.optimize.nlp.line_search import search
from dcg_net.optimize.nlp.model import Linearization, ScaledNLP
from dcg_net.optimize.parameters import Restoration
from dcg_net.optimize.problems.part import Values
from dcg_net.values.arrays import Indices, Vector


class Outcome(Enum):
    RESTORED = auto()
    LOCALLY_INFEASIBLE = auto()
    """The violation has a local minimum."""
    SADDLE = auto()
    """The violation is stationary, but has negative curvature."""
    LINE_SEARCH_FAILED = auto()


class ElasticNLP:
    """The elastic problem. Its nodes are the original problem's, then p, then n."""

    def __init__(self, base: ScaledNLP, sides: Sides, reference: Vector) -> None:
        self._base, self.run, self._size, is_row = (
            base,
            base.run,
            base.layout.size,
            base.layout.is_row,
        )
        self.rows = np.flatnonzero(is_row & ~sides.pinned)
        added = 2 * self.rows.size
        self.layout = base.layout.with_variables(added)
        self.lower = np.append(base.lower, np.zeros(added))
        self.upper = np.append(base.upper, np.full(added, np.inf))
        self._reference, self.zeta = reference, 0.0
        self._metric = base.layout.weights * ~is_row / np.maximum(abs(reference), 1) ** 2
        self._patterns: tuple[Pattern, Pattern, Indices | None] | None = None

    async def values(self, u: Vector) -> Values | None:
        values = await self._base.values(u[: self._size])
        return values and self._relaxed(u, values)

    async def linearize(self, u: Vector) -> Linearization:
        x, m = u[: self._size], self.rows.size
        at = await self._base.linearize(x, with_cost=False)
        if not (self._patterns and self._patterns[0] is at.matrix.pattern):
            pattern = at.matrix.pattern
            self._patterns = await self.run.comm.local(
                partial(self._extended, pattern), pattern.work
            )
        values, signs = at.matrix.values.copy(), np.repeat([-1.0, 1], m)
        values[at.matrix.pattern.diagonal] += self.zeta * self._metric
        matrix = KKTMatrix.from_entries(*self._patterns[1:], np.concatenate([values, signs, signs]))
        pull = self.zeta * self._metric * (x - self._reference)
        gradient = np.append(pull, np.full(2 * m, Restoration.PENALTY))
        return Linearization(self._relaxed(u, at.values), gradient, matrix, at.evaluation)

    def step_norm(self, u: Vector, step: Vector) -> float:
        return self._base.step_norm(u, step)

    def may_be_badly_scaled(self, u: Vector, at: Linearization) -> bool:
        return False

    def _relaxed(self, u: Vector, values: Values) -> Values:
        x, (p, n) = u[: self._size], u[self._size :].reshape(2, -1)
        rows = np.append(values.rows, np.zeros(2 * p.size))
        rows[self.rows] += n - p
        distance = self._metric @ (x - self._reference) ** 2
        return Values(Restoration.PENALTY * (p + n).sum() + self.zeta / 2 * distance, rows)

    def _extended(self, base: Pattern) -> tuple[Pattern, Pattern, Indices | None]:
        rows, added = np.tile(self.rows, 2), np.arange(self._size, self.layout.size)
        where = (
            np.concatenate([base.rows, rows, added]),
            np.concatenate([base.columns, added, rows]),
        )
        pattern = Pattern(self.layout.size, *where, base.linked)
        return base, pattern, pattern.positions(*where)


@dataclass
class RestorationState:
    """The restoration phase's state, from which a stopped call resumes."""

    gain: float
    """κ_resto: the fraction of the initial violation that may remain."""
    state: BarrierState | None = None


class RestorationPhase:
    def __init__(
        self, outer: BarrierMethod, base: ScaledNLP, restoration: RestorationState
    ) -> None:
        self._outer, self._base, self._restoration, self._run = outer, base, restoration, outer.run
        self._model = ElasticNLP(base, outer.sides, outer.state.it.u)
        self._sides = Sides(self._model.layout, self._model.lower, self._model.upper)
        restoration.state = self._state = restoration.state or self._first_state()

    async def run(self) -> Outcome:
        outer, state, model, run = self._outer, self._state, self._model, self._run
        assert outer.state.filter is not None
        method = BarrierMethod(model, self._sides, state, outer.delta_w_min)
        enough, model.zeta = (
            self._restoration.gain * outer.current.trial.merit_terms.theta,
            math.sqrt(state.mu),
        )
        await method.begin()
        while True:
            # Succeed once θ has fallen by κ_resto and the original filter admits the point.
            it = self.iterate()
            values = self._base.scaled(it.u, method.current.at.evaluation.values)
            (merit_terms,) = await run.comm.reduce(outer.own_trial(it, values).merit_terms)
            if merit_terms.theta < enough and outer.state.filter.admits(
                merit_terms.merit(outer.state.mu)
            ):
                return Outcome.RESTORED
            # If the elastic problem is solved, the inertia tells a minimum from a saddle point.
            errors = method.current.errors
            is_stationary = errors.dual <= Restoration.SOLVED * Restoration.PENALTY * errors.s_d
            if (
                is_stationary
                and max(errors.primal, errors.complementarity(0)) <= Restoration.SOLVED
            ):
                slight = Restoration.NEGLIGIBLE * Restoration.PENALTY
                return (
                    Outcome.LOCALLY_INFEASIBLE if await method.is_convex(slight) else Outcome.SADDLE
                )
            # Otherwise take a barrier step. The cost depends on μ by ζ = √μ, so relinearize.
            if method.lower_mu(counts_dual=not is_stationary):
                model.zeta = math.sqrt(state.mu)
                await method.begin()
            run.count_step()
            run.debug("restoring feasibility, from a violation of %.2g", merit_terms.theta)
            direction = await method.direction()
            if not direction or await search(method, direction) is None:
                is_near = method.current.errors.total(0) <= math.sqrt(Restoration.SOLVED)
                return (
                    Outcome.LOCALLY_INFEASIBLE
                    if is_near and not method.needed_delta_w
                    else Outcome.LINE_SEARCH_FAILED
                )

    def iterate(self) -> Iterate:
        """Return the original problem's iterate: without p and n, with y = 0 and z = μ/s."""
        (u, v, s, _), size, sides = self._state.it, self._base.layout.size, self._outer.sides
        s = s[self._sides.at < size]
        z = np.minimum(self._outer.state.mu / s, Restoration.PENALTY)
        return Iterate(u[:size] * ~sides.layout.is_row, v[:size], s, z)

    def multipliers(self) -> Vector:
        """Return the multipliers of the active constraints and bounds, which name the conflict."""
        (u, _, s, z), sides = self._state.it, self._sides
        is_equality = sides.layout.is_row & ~sides.inequalities
        w = np.where(is_equality, u, sides.multipliers(z * (z > s)))[: self._base.layout.size]
        pull = self._outer.current.at.matrix @ (w * self._base.layout.is_row)
        w = np.where(self._outer.sides.pinned & ~self._base.layout.is_row, -pull, w)
        return w * (abs(w) > Restoration.NEGLIGIBLE * Restoration.PENALTY)

    def _first_state(self) -> BarrierState:
        """Start p and n at their minimizers for this x, (33) and (34), without cancellation."""
        (u, v, s, z), current, rho = self._outer.state.it, self._outer.current, Restoration.PENALTY
        mu, c = (
            max(self._outer.state.mu, current.errors.primal),
            current.trial.infeasibility[self._model.rows],
        )
        root = np.hypot(c, mu / rho)
        least = (mu / rho + (mu / rho) ** 2 / (root + abs(c))) / 2
        added = np.append(least + np.maximum(c, 0), least + np.maximum(-c, 0))
        is_own = self._sides.at < u.size
        slacks, multipliers = np.empty((2, is_own.size))
        slacks[is_own], slacks[~is_own] = s, added
        multipliers[is_own], multipliers[~is_own] = np.minimum(z, rho), mu / added
        u = np.append(u * ~self._base.layout.is_row, added)
        return BarrierState(Iterate(u, np.append(v, added), slacks, multipliers), mu)
