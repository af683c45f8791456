"""The paper's Algorithm 2, line by line. The paper calls x λ.

With a preconditioner, z = Mr takes the place of r in η and in the update of p.
"""

import numpy as np

from dcg_net.solvers.basis import Basis
from dcg_net.solvers.preconditioners import Preconditioner
from dcg_net.solvers.restart_cycle import RestartCycle
from dcg_net.solvers.vectors import local_dot, updater, weighted_dot


async def classic(cycle: RestartCycle, M: Preconditioner | None, basis: Basis | None) -> None:
    """Iterate until the recursive ‖r‖ meets the cycle's target, or the method breaks down."""
    net, S = cycle.net, cycle.S
    dot, weighted, add = local_dot(net.overlap), weighted_dot(net.overlap), updater(net.overlap)
    x, r, u = cycle.x.copy(), cycle.r.copy(), np.empty(S.length)
    z = np.empty(S.length) if M else r

    async def eta_and_squared_norm() -> tuple[float, float]:
        if M:
            await M(net, r, z)
        terms = (weighted(r, z), weighted(r, r)) if M else (weighted(r, r),)
        *sums, cycle.late = await net.sum((*terms, cycle.progress.overdue))
        return sums[0], sums[-1]

    eta, _ = await eta_and_squared_norm()
    p, beta = z.copy(), 0.0
    cycle.follow(x, p)

    while True:
        await S.product(net, p, u)  # (a) local
        (sigma,) = await net.sum((dot(p, u),))  # (b) global sum
        if cycle.breaks_down(eta, sigma, beta):
            return
        if basis:
            basis.append(r, z, eta)
        await net.exchange(u)  # (c) neighbor to neighbor
        add(r, -eta / sigma, u)
        if basis:
            await basis.orthogonalize(net, r)
        eta_new, squared_norm = await eta_and_squared_norm()  # (d) local, (e) global sum
        add(x, eta / sigma, p)  # (f) local, x first since it takes the old p
        if cycle.stops(squared_norm):
            return
        beta, eta = eta_new / eta, eta_new
        p *= beta
        p += z
