"""What an NLP does when no step along Newton's direction is acceptable.

It takes Levenberg-Marquardt steps on the violation alone, with a barrier for the limits. They use
the same system, with no Hessian and with δ = 1.
"""

import numpy as np

from dcg_net.optimize.communicator import Ended
from dcg_net.optimize.kkt.newton import Iterate, Newton, Residuals, longest_steps
from dcg_net.optimize.nlp.evaluation import Evaluation
from dcg_net.optimize.nlp.line_search import LineSearch, Trial

STUCK = "No step makes progress: check the derivatives, soften stiff terms, or start elsewhere."
_INFEASIBLE = (
    "The problem is infeasible near this point: no step brings its constraints closer to holding. "
    "Check them, or start elsewhere."
)


async def restore(search: LineSearch, here: Trial, at: Evaluation, violation: float) -> Trial:
    """A point with half the violation that passes the filter. `violation` is the verdict's."""
    model, sides, run, theta = search.model, search.sides, search.model.run, here.theta
    if violation <= run.tolerance.rtol:
        raise Ended("stagnated", STUCK)
    search.leave(here)
    (count,) = await run.comm.sum(sides.weights.sum())

    def centered(it: Iterate, mu: float) -> Iterate:
        return sides.iterate(np.where(model.form.is_row, 0, it.u), it.s, mu / it.s)

    damping, barrier = 1e-4, 1e-2
    while True:
        it = centered(here.it, mu := barrier * here.squares / max(count, 1))
        nodes = sides.residuals(it, model.kkt_residual(it.u, at, with_cost=False)).nodes
        pieces = await model.pieces(it.u, at, with_cost=False)
        newton = await Newton.at(model, sides, it, pieces, damping, 1)
        residuals, products = Residuals(nodes, here.residuals.sides), np.full(it.s.size, mu)
        step, _ = await newton.direction(residuals, products, 1e-9 * theta, 1)
        longest = min(1, 0.99 * (await longest_steps(model, it, step))[0])
        for tries in range(30):
            trial = await search.attempt(it, step, longest / 3**tries, 0)
            gain = (here.squares - trial.squares) / 2 + mu * (here.barrier - trial.barrier)
            if gain > 0 and trial.theta < np.inf:
                break
        else:
            trial, gain = here, 0.0
        damping = damping * 10 if tries else max(damping / 10, 1e-10)
        if trial.theta < 1e-4 * theta:
            search.aim_at(search.mu)
        if trial.theta < theta / 2 and search.passes_filter(trial):
            return trial._replace(it=centered(trial.it, search.mu))
        if gain < 1e-3 * here.squares:
            barrier /= 10
        if barrier < 1e-9 and gain < 1e-6 * here.squares:
            is_clear = violation > 1e3 * run.tolerance.rtol
            raise Ended("inconsistent", _INFEASIBLE) if is_clear else Ended("stagnated", STUCK)
        run.count_step()
        here, at = trial, await model.survey(trial.it.u, trial.values)
