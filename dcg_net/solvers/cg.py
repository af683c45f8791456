"""Conjugate gradients with one global sum an iteration (Chronopoulos and Gear, 1989).

Algorithm 2 needs pᵀSp before it can update r, and rᵀr after: two sums. Here the product is taken
with u = Mr, not with p. Then q = Sp and σ = pᵀSp follow by recurrence, and all scalars are known
at the same moment as the neighbors' vectors: uᵀSu = Σ uᵢᵀŜᵢuᵢ needs no exchange first. So they
travel together. In exact arithmetic the iterates are those of Algorithm 2.

With η = rᵀu and δ = uᵀSu from the one sum, the recurrence in plain form is

    β = η / η_old       σ = δ − β²σ       α = η / σ
    p = u + βp          q = Su + βq       x = x + αp       r = r − αq

The four vector updates are two, on vectors laid end to end: (p, q) += (u, w), and
(x, −r) += α(p, q). To that end r, u and w are kept negated. And (p, q) is kept divided by the
product of all β so far, which saves the pass that would multiply it by β.
"""

import numpy as np

from dcg_net.solvers.basis import Basis
from dcg_net.solvers.preconditioners import Preconditioner
from dcg_net.solvers.restart_cycle import RestartCycle
from dcg_net.solvers.vectors import local_dot, updater, weighted_dot


async def cg(cycle: RestartCycle, M: Preconditioner | None, basis: Basis | None) -> None:
    """Iterate until the recursive ‖r‖ meets the cycle's target, or the method breaks down."""
    net, S, n, progress = cycle.net, cycle.S, cycle.S.length, cycle.progress
    dot, weighted = local_dot(net.overlap), weighted_dot(net.overlap)
    add = updater(net.overlap, stack=2)

    rows = np.empty((4 if M else 3, n))  # with no preconditioner, u is r
    x, r, u, w = rows[0], rows[1], rows[-2], rows[-1]
    x_r, u_w, p_q = rows[:2].reshape(-1), rows[-2:].reshape(-1), np.zeros(2 * n)
    x[:], r[:] = cycle.x, -cycle.r
    cycle.follow(x, p_q[:n])
    eta_old = sigma = 0.0
    scale = 1.0
    multiply = None if S.is_slow else S.multiply  # saves a coroutine an iteration

    while True:
        if basis:
            await basis.orthogonalize(net, r)
        if M:
            await M(net, r, u)
        if multiply:
            multiply(u, w)
        else:
            await S.product(net, u, w)
        if M:
            terms = weighted(r, u), dot(u, w), weighted(r, r), progress.overdue
            eta, delta, squared_norm, late = await net.exchange_and_sum(w, terms)
        else:
            fewer = weighted(r, r), dot(r, w), progress.overdue
            eta, delta, late = await net.exchange_and_sum(w, fewer)
            squared_norm = eta
        if eta_old and cycle.stops(squared_norm):
            return

        beta = eta / eta_old if eta_old else 0.0
        sigma = delta - beta * beta * sigma
        if beta:
            scale *= beta
            if not 1e-50 < scale < 1e50:
                p_q *= scale
                scale = 1.0
        add(p_q, -1 / scale, u_w)  # p = u + βp and q = w + βq
        if cycle.breaks_down(eta, sigma, beta):
            return
        if basis:
            basis.append(r, u, eta)
        add(x_r, scale * eta / sigma, p_q)  # x += αp and r −= αq
        eta_old = eta
        if late:  # the step needed no further round, but its residual would
            cycle.ends_late()
            return
