"""The paper's Algorithm 3: decentralized ADMM. Here x is the paper's λ̄.

The paper's stop test is local and says nothing of ‖Sx − s‖. So Ŝᵢx rides along with each
exchange, which gives every iterate's true residual, and the agents add up a batch of those norms
now and then. They return the first iterate that met the target.
"""

import numpy as np

from dcg_net.problem.arrays import Matrix, Vector
from dcg_net.solvers.collective import Collective
from dcg_net.solvers.factor import Factor
from dcg_net.solvers.sweep import Sweep
from dcg_net.solvers.vectors import weighted_dot

BATCH = 25
"""Iterations between two global sums."""

STALL = 2000
"""Iterations with no new least residual after which, at the earliest, ADMM has stalled."""


async def admm(
    sweep: Sweep, factor: Factor, rho: float, s_local: Vector, s: Vector, warm: bool
) -> None:
    """Iterate until the true ‖r‖ meets the sweep's target, or stalls. `factor` is of Ŝᵢ + ρI."""
    net, S, progress = sweep.net, sweep.S, sweep.progress
    multiplicity, weighted = net.overlap.multiplicity, weighted_dot(net.overlap)
    x, gamma, lam = sweep.x.copy(), np.zeros(S.length), np.empty(S.length)
    traded = np.empty((2, S.length))
    sweep.follow(x, step := np.zeros(S.length))
    if warm:  # the γ that sums to zero over the holders, and leaves a solution where it is
        await S.product(net, x, gamma)
        gamma = s_local - gamma - sweep.r / multiplicity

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
    least, least_at = np.inf, progress.iterations
    while True:
        iterates, terms = [], []
        for _ in range(min(BATCH, sweep.limit - progress.iterations)):
            iterates.append(newest)
            newest, term = await advance(newest)
            terms.append(term)
        squared_norms = await net.sum(terms)
        for iterate, squared_norm in zip(iterates, squared_norms, strict=True):
            step[:], x[:] = iterate - x, iterate
            if sweep.stops(squared_norm):
                return
        low, high = min(squared_norms), max(squared_norms)
        if low < least:
            least, least_at = low, progress.iterations
        if high - low <= 1e-13 * high or progress.iterations - least_at > max(STALL, least_at):
            return


async def typical_diagonal(net: Collective, S: Matrix) -> float:
    """The default ρ: the geometric mean of the blocks' positive diagonal entries, or 0."""
    diagonal = S.diagonal()
    positive = diagonal[diagonal > 0]
    total, count = await net.sum((float(np.log(positive).sum()), float(positive.size)))
    # Rounded coarsely, since exp may differ in its last bit from machine to machine.
    return float(np.float32(np.exp(total / count))) if count else 0.0
