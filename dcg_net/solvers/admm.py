"""The paper's Algorithm 3: decentralized ADMM. Here x is the paper's λ̄.

The paper's stop test is local and says nothing of ‖Sx − s‖. So Ŝᵢx rides along with each
exchange, which gives every iterate's residual, and the agents add up a batch of those norms
now and then. They return the first iterate that met the target.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dcg_net.solvers.collective import Collective
from dcg_net.solvers.preconditioners.factor import SMALL, Factor
from dcg_net.solvers.restart_cycle import RestartCycle
from dcg_net.solvers.vectors import weighted_dot
from dcg_net.values.arrays import Matrix, Vector, as_dense

BATCH = 25
"""Iterations between two global sums."""

TIMED_BATCH = 4
"""The same under a deadline, which only a global sum can make known to all at once."""

WINDOW = 1000
"""ADMM has stalled if its greatest residual in so many iterations is no less than in those before.

Its least residual says nothing: an early dip may take thousands of sound iterations to match.
"""

TRIAL = 500
"""Iterations with one default ρ, after which the other is tried if they were slow."""


class Penalty(NamedTuple):
    rho: float
    factor: Factor
    """Of Ŝᵢ + ρI."""


async def admm(
    cycle: RestartCycle, penalties: Sequence[Penalty], s_local: Vector, timed: bool
) -> None:
    """Iterate until ‖r‖ meets the cycle's target, or stalls.

    It solves for the correction to the cycle's start, so γ⁰ = 0 suits a warm start too. `s_local`
    is this agent's term of the start's residual: for a start at zero, the paper's ŝᵢ.
    """
    net, S, progress, s = cycle.net, cycle.S, cycle.progress, cycle.r
    multiplicity, weighted = net.overlap.multiplicity, weighted_dot(net.overlap)
    (rho, factor), began = penalties[0], progress.iterations
    rates: list[float] = []
    start, total = cycle.x, cycle.x.copy()
    x, gamma, lam, step = np.zeros((4, S.length))
    traded = np.empty((2, S.length))
    cycle.follow(total, step)

    async def advance(x: Vector) -> tuple[Vector, float]:
        """The next iterate, and this agent's term of ‖s − Sx‖² for the given one."""
        await factor.apply(net, s_local - gamma + rho * x, lam)  # (a) local
        traded[0] = lam
        await S.product(net, x, traded[1])
        await net.exchange(traded)
        x_new = traded[0] / multiplicity  # (b) neighbor to neighbor
        gamma[:] += rho * (lam - x_new)  # (c) local
        r = s - traded[1]
        return x_new, weighted(r, r)

    newest, _ = await advance(x)
    peak, earlier_peak, moved_at, window_at = 0.0, np.inf, progress.iterations, progress.iterations
    while True:
        iterates, terms = [], []
        for _ in range(min(TIMED_BATCH if timed else BATCH, cycle.limit - progress.iterations)):
            iterates.append(newest)
            newest, term = await advance(newest)
            terms.append(term)
        *squared_norms, late = await net.sum([*terms, progress.overdue])
        for iterate, squared_norm in zip(iterates, squared_norms, strict=True):
            step[:], total[:], x = iterate - x, start + iterate, iterate
            if cycle.stops(squared_norm):
                return
        if late:
            cycle.late = late
            return
        if (
            penalties[1:]
            and len(rates) < 2
            and progress.iterations - began >= TRIAL * (len(rates) + 1)
        ):
            rates.append(max(progress.norms[-100:]) / max(progress.norms[-300:-200]))
            other = rates[0] > 0.1 and (len(rates) == 1 or rates[1] < rates[0])
            rho, factor = penalties[other]
        low, high = min(squared_norms), max(squared_norms)
        peak = max(peak, high)
        if high - low > 1e-9 * high:
            moved_at = progress.iterations
        # A residual stands still well before the steps have settled on a null vector, if they do.
        if progress.iterations > 3 * moved_at:
            return
        if progress.iterations - window_at >= max(WINDOW, window_at // 4):
            if peak >= earlier_peak:
                return
            peak, earlier_peak, window_at = 0.0, peak, progress.iterations


async def default_rhos(net: Collective, S: Matrix) -> list[float]:
    """The geometric mean of the blocks' positive diagonal entries, and perhaps a second choice.

    A diagonal can hide the small eigenvalues, which decide ADMM's speed unless other blocks cover
    them. So if all blocks are small and semi-definite, the second is the geometric mean over the
    blocks of the harmonic mean of their positive eigenvalues.
    """
    diagonal = S.diagonal()
    positive, harmonic, rank, unfit = diagonal[diagonal > 0], 1.0, 0, diagonal.size > SMALL
    if positive.size and not unfit:
        values = np.linalg.eigvalsh(as_dense(S))
        unfit, values = values[0] < -1e-12 * values[-1], values[values > 1e-10 * values[-1]]
        harmonic, rank = values.size / (1 / values).sum(), values.size
    terms = np.log(positive).sum(), positive.size, rank * np.log(harmonic), rank, unfit
    *sums, any_unfit = await net.sum([float(term) for term in terms])
    means = [sums[:2]] if any_unfit else [sums[:2], sums[2:]]
    # Rounded coarsely, since exp may differ in its last bit from machine to machine.
    return [float(np.float32(np.exp(total / count))) for total, count in means if count]
