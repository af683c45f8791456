"""How far an NLP's step is taken.

It is halved until it lowers either the violation θ or the barrier cost φ, against the present point
and against a *filter* of earlier ones. Near feasibility a step that promises to lower φ must do so.
Every decision follows from global sums, so all agents take the same one.
"""

from typing import NamedTuple

import numpy as np

from dcg_net.optimize.kkt.newton import Iterate, Newton, Residuals, Sides, longest_steps
from dcg_net.optimize.nlp.evaluation import Evaluation
from dcg_net.optimize.nlp.model import ScaledNLP
from dcg_net.optimize.problems.part import Values

_HALVINGS, _CORRECTIONS = 60, 4
_AT_BOUND = 1e-10


class Trial(NamedTuple):
    it: Iterate
    values: Values
    residuals: Residuals
    """Of the rows and their sides."""
    theta: float
    """The swarm's sum of their magnitudes; NaN outside the callbacks' domain."""
    squares: float
    cost: float
    barrier: float

    def phi(self, mu: float) -> float:
        return self.cost + mu * self.barrier


class LineSearch:
    def __init__(self, model: ScaledNLP, sides: Sides, mu: float) -> None:
        self.model, self.sides, self.mu, self._comm = model, sides, mu, model.run.comm
        self.nearly_feasible = self._too_infeasible = 0.0
        self._filter: list[tuple[float, float]] = []

    async def begin(self, it: Iterate, at: Evaluation) -> Trial:
        here = await self._measure(it, at.values)
        self.nearly_feasible, self._too_infeasible = (k * max(1, here.theta) for k in (1e-4, 1e4))
        return here

    def aim_at(self, mu: float) -> None:
        self.mu, self._filter = mu, []

    def passes_filter(self, trial: Trial) -> bool:
        theta, phi = trial.theta, trial.phi(self.mu)
        is_better = all(theta < its_theta or phi < its_phi for its_theta, its_phi in self._filter)
        return bool(theta < self._too_infeasible and np.isfinite(phi) and is_better)

    def leave(self, here: Trial) -> None:
        """No later point may be as bad as this in both respects."""
        self._filter.append(((1 - 1e-5) * here.theta, here.phi(self.mu) - 1e-8 * here.theta))

    async def attempt(self, it: Iterate, step: Iterate, primal: float, dual: float) -> Trial:
        u, s, z = it.u + primal * step.u, it.s + primal * step.s, it.z + dual * step.z
        z = np.clip(z, 1e-10 * self.mu / s, 1e10 * self.mu / s)
        # The rounding of earlier steps would else keep a variable from its bound for good.
        sides, near = self.sides, ~self.sides.on_row & (s < _AT_BOUND)
        u[sides.at[near]] = (sides.limit - sides.sign * s)[near]
        trial = await self._measure(sides.iterate(u, s, z))
        self._comm.check_time()
        return trial

    async def along(
        self, here: Trial, at: Evaluation, newton: Newton, residuals: Residuals, step: Iterate
    ) -> Trial | None:
        model, it = self.model, here.it
        descent = (
            model.scaling.cost * at.slopes.gradient @ (step.u * model.scaling.nodes)[model.form.x]
        )
        slope, size = await self._comm.sum(
            descent - self.mu * self.sides.weights @ (step.s / it.s),
            model.scaling.cost * at.terms.cost + abs(model.rows(it.u, here.values)).sum(),
        )
        (length, dual), noise = await self._lengths(it, step), 1e-14 * size
        shortest = 1e-5 * min(1, here.theta / max(-slope, 1e-300)) * (here.theta > noise)
        for halvings in range(_HALVINGS):
            trial = await self.attempt(it, step, length, dual)
            if self._accepts(here, trial, length, slope, noise):
                return trial
            # The rows' curvature may be all that spoils a full step: correct it for that.
            worst, share, rows = np.inf, length, here.residuals
            for _ in range(_CORRECTIONS * (not halvings and trial.theta >= here.theta)):
                if not trial.theta < 0.99 * worst:
                    break
                worst, (nodes, sides) = trial.theta, trial.residuals
                rows = Residuals(share * rows.nodes + nodes, share * rows.sides + sides)
                wanted = rows._replace(
                    nodes=np.where(model.form.is_row, rows.nodes, residuals.nodes)
                )
                products = np.full(it.s.size, self.mu)
                corrected, _ = await newton.direction(wanted, products, 1e-6 * worst, 1)
                share, its_dual = await self._lengths(it, corrected)
                trial = await self.attempt(it, corrected, share, its_dual)
                if self._accepts(here, trial, length, slope, noise):
                    return trial
            if (length := length / 2) < shortest:
                break
        return await self._despite_noise(here, at, step)

    async def _despite_noise(self, here: Trial, at: Evaluation, step: Iterate) -> Trial | None:
        """A very short step is taken even if the cost rises, since the gradient may have noise."""
        length = self.model.length(step.u, at)
        if (await self._comm.max(not self.model.is_short(length)))[0]:
            return None
        trial = await self.attempt(here.it, step, *await self._lengths(here.it, step))
        return trial if trial.theta <= self.nearly_feasible else None

    def _accepts(
        self, here: Trial, trial: Trial, length: float, slope: float, noise: float
    ) -> bool:
        theta, gain = here.theta, here.phi(self.mu) - trial.phi(self.mu)
        hidden = noise if length > 0.5 else 0.0  # a short step could always hide in rounding
        if hidden and trial.theta <= 100 * hidden and gain >= -hidden and -slope <= 10 * hidden:
            return True
        if not self.passes_filter(trial):
            return False
        promises = slope < 0 and length * np.float64(slope) ** 2 > theta
        if promises and theta <= self.nearly_feasible:
            return gain + hidden > -1e-8 * length * slope
        if better := trial.theta < (1 - 1e-5) * theta or gain > 1e-8 * theta:
            self.leave(here)
        return better

    async def _lengths(self, it: Iterate, step: Iterate) -> tuple[float, float]:
        fraction = max(0.99, 1 - max(self.mu, 1e-10))
        primal, dual = await longest_steps(self.model, it, step)
        return min(1, fraction * primal), min(1, fraction * dual)

    async def _measure(self, it: Iterate, values: Values | None = None) -> Trial:
        model, sides = self.model, self.sides
        values = values or await model.evaluate(it.u)
        nodes, slack = sides.residuals(it, model.rows(it.u, values))
        residuals = Residuals(np.where(model.form.is_row, nodes, 0), slack * sides.on_row)
        violations, cost = np.concatenate(residuals), values.cost * model.scaling.cost
        theta = abs(violations).sum() if np.isfinite(np.append(values.rows, cost)).all() else np.nan
        sums = theta, violations @ violations, cost, -sides.weights @ np.log(it.s)
        return Trial(it, values, residuals, *await self._comm.sum(*sums))
