"""The filter line search: steps A-5 to A-8 of Wächter and Biegler (2006)."""

import math

import numpy as np

from dcg_net.optimize.kkt.newton import Iterate
from dcg_net.optimize.nlp.barrier import BarrierMethod, Direction, LinearizedIterate, TrialPoint
from dcg_net.optimize.parameters import Barrier, FiniteDifferences, LineSearch


async def search(method: BarrierMethod, direction: Direction) -> float | None:
    """Move the method to an acceptable point. Return the norm of that step, or else None."""
    state, run, current, measures = method.state, method.run, method.current, direction.measures
    filter, alpha = state.filter, direction.alpha_max
    assert filter is not None
    merit, noise = current.trial.merit_terms.merit(state.mu), LineSearch.NOISE * measures.terms
    alpha_min = filter.alpha_min(merit.theta * (merit.theta > noise), measures.slope)

    async def accept(alpha: float, trial: TrialPoint, at: LinearizedIterate | None = None) -> bool:
        tried = trial.merit_terms.merit(state.mu)
        if not (reason := filter.rejection_reason(merit, tried, alpha, measures.slope, noise)):
            at = at or await method.linearize_at(trial.it)
            if math.isfinite(at.trial.merit_terms.theta):
                method.move_to(at)
                state.alpha = alpha
                return True
        run.debug("a step of %.2g is rejected: %s", alpha, reason or "it has no derivatives")
        run.comm.check_time()
        return False

    # try the longest step. The trial point's Newton system shares the sweep.
    first = await method.linearize_at(_advanced(method, direction, alpha))
    if await accept(alpha, first.trial, first):
        return alpha * measures.norm

    # second-order corrections against the Maratos effect, (27).
    trial, theta_old, alpha_soc, c_soc = first.trial, math.inf, alpha, current.trial.infeasibility
    for _ in range(LineSearch.MAX_SOC if trial.merit_terms.theta >= merit.theta else 0):
        if not 0 < trial.merit_terms.theta < LineSearch.KAPPA_SOC * theta_old:
            break
        theta_old, c_soc = trial.merit_terms.theta, alpha_soc * c_soc + trial.infeasibility
        rhs, goal = current.rhs(state.mu, c_soc), Barrier.FORCING * current.errors.total(state.mu)
        solve, _ = await direction.system.begin(run.comm, [rhs])
        if not (corrected := (await method.refined_direction(solve, [1], rhs, goal))[0]):
            break
        alpha_soc = corrected.alpha_max
        trial = await _measured(method, _advanced(method, corrected, alpha_soc))
        # The acceptance test uses the original α, as in.
        if await accept(alpha, trial):
            return alpha_soc * corrected.measures.norm

    # backtracking.
    for _ in range(LineSearch.MAX_BACKTRACKS):
        if (alpha := alpha / 2) < alpha_min:
            break
        if await accept(alpha, await _measured(method, _advanced(method, direction, alpha))):
            return alpha * measures.norm

    # Near feasibility, a very short step is taken even if φ rises, as the gradient may be noisy.
    is_short = measures.norm <= FiniteDifferences.SHORT * run.tolerance.rtol
    if is_short and first.trial.merit_terms.theta <= filter.theta_min:
        method.move_to(first)
        state.alpha = direction.alpha_max
        return direction.alpha_max * measures.norm
    return None


def _advanced(method: BarrierMethod, direction: Direction, alpha: float) -> Iterate:
    """Return the iterate after a step of length α, (14), with z safeguarded by (16)."""
    (u, v, s, z), step, mu = method.state.it, direction.step, method.state.mu
    s, z, kappa = s + alpha * step.s, z + direction.alpha_z * step.z, Barrier.KAPPA_SIGMA
    z = np.minimum(np.maximum(z, mu / kappa / s), mu * kappa / s)
    return Iterate(u + alpha * step.u, v + alpha * step.v, s, z)


async def _measured(method: BarrierMethod, it: Iterate) -> TrialPoint:
    own = method.own_trial(it, await method.model.values(it.u))
    return own._replace(merit_terms=(await method.run.comm.reduce(own.merit_terms))[0])
