"""How far an NLP's step is taken: steps A-5 to A-8 of Wächter and Biegler (2006)."""

import math

import numpy as np

from dcg_net.optimize.kkt.newton import Iterate
from dcg_net.optimize.nlp.barrier import BarrierMethod, Direction, Trial, Visit
from dcg_net.optimize.parameters import Barrier, LineSearch, Probing


async def search(method: BarrierMethod, direction: Direction) -> float | None:
    """Move the method to an acceptable point. Return how far x has gone, or else None."""
    course, run, reach, length = method.course, method.run, direction.reach, direction.primal
    filter = course.filter
    assert filter is not None
    here, noise = method.here.trial.height.merit(course.mu), LineSearch.NOISE * reach.terms
    shortest = filter.shortest(here.theta * (here.theta > noise), reach.slope)

    async def accept(trial: Trial, visit: Visit | None = None) -> bool:
        objection = filter.objection(
            here, trial.height.merit(course.mu), length, reach.slope, noise
        )
        if not objection:
            visit = visit or await method.visit(trial.it)
            if math.isfinite(visit.trial.height.theta):
                method.move_to(visit)
                course.length = length
                return True
        run.debug("a step of %.2g is rejected: %s", length, objection or "it has no derivatives")
        run.comm.check_time()
        return False

    # The longest step, with its Newton system in the same sweep.
    first = await method.visit(_advanced(method, direction, length))
    if await accept(first.trial, first):
        return length * reach.length

    # The rows' curvature may be all that spoils it, which a second-order correction mends, (27).
    trial, worst, share, rows = first.trial, math.inf, length, method.here.trial.infeasibility
    for _ in range(LineSearch.CORRECTIONS if trial.height.theta >= here.theta else 0):
        if not 0 < trial.height.theta < LineSearch.CORRECTION_GAIN * worst:
            break
        worst, rows = trial.height.theta, share * rows + trial.infeasibility
        newton, goal = method.here.newton, Barrier.FORCING * method.here.errors.total(course.mu)
        rhs = newton.affine_rhs(method.here.gradient, rows) + newton.centering_rhs(course.mu)
        solve, _ = await direction.system.begin(run.comm, [rhs])
        if not (corrected := (await method.finish(solve, [1], rhs, goal))[0]):
            break
        trial = await _measured(method, _advanced(method, corrected, share := corrected.primal))
        if await accept(trial):
            return share * corrected.reach.length

    # Backtracking.
    for _ in range(LineSearch.HALVINGS):
        if (length := length / 2) < shortest:
            break
        if await accept(await _measured(method, _advanced(method, direction, length))):
            return length * reach.length

    # A very short step is taken even if the cost rises, since the gradient may have noise.
    is_short = reach.length <= Probing.SHORT * run.tolerance.rtol
    if is_short and first.trial.height.theta <= filter.nearly_feasible:
        method.move_to(first)
        return direction.primal * reach.length
    return None


def _advanced(method: BarrierMethod, direction: Direction, length: float) -> Iterate:
    """(14), with the safeguard (16)."""
    (u, v, s, z), step, mu = method.course.it, direction.step, method.course.mu
    s, z, spread = s + length * step.s, z + direction.dual * step.z, Barrier.MULTIPLIER_RANGE
    z = np.minimum(np.maximum(z, mu / spread / s), mu * spread / s)
    return Iterate(u + length * step.u, v + length * step.v, s, z)


async def _measured(method: BarrierMethod, it: Iterate) -> Trial:
    own = method.own_trial(it, await method.model.values(it.u))
    return own._replace(height=(await method.run.comm.reduce(own.height))[0])
