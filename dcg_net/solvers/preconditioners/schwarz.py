"""Additive Schwarz: M = Σ Iᵢᵀ S[Cᵢ, Cᵢ]⁻¹ Iᵢ, at one more exchange an iteration.

An entry of S whose row and column are both wide is added up along their holders' trees. That
reaches all who hold both if the two have the same tree, or both trees lie in the spanning tree. So
the indices of any other tree are a subdomain of their own, and S[Cᵢ, Cᵢ] is block diagonal there.
"""

from collections.abc import Awaitable
from functools import partial

import numpy as np

from dcg_net.problem.overlap import Overlap
from dcg_net.solvers.collective import Collective, Parcels
from dcg_net.solvers.preconditioners import Preconditioner
from dcg_net.solvers.preconditioners.factor import (
    approximate,
)
from dcg_net.solvers.preconditioners.parcels import add_up, masked, pack, part
from dcg_net.solvers.preconditioners.steps import Steps
from dcg_net.values.arrays import Indices, Matrix, Vector


async def schwarz(net: Collective, steps: Steps, S: Matrix, magnitude: float) -> Preconditioner:
    overlap, W = net.overlap, None
    if overlap.trees:
        S, W = await steps(partial(_take_apart, overlap, S))
    shared = {k: overlap.positions[k] for k in overlap.direct}
    theirs = await net.swap(await steps(partial(_pack_each, S, shared)))
    positions, parcels = list(shared.values()), list(theirs.values())
    W = await _assemble_wide(net, steps, W)
    if W is not None:
        positions.append(np.flatnonzero(overlap.is_wide))
        parcels.append(await steps(partial(pack, W, np.arange(W.shape[0]))))
    factor = await steps(lambda: approximate(add_up(S, positions, parcels), magnitude))

    async def apply(net: Collective, r: Vector, out: Vector) -> None:
        await factor.apply(net, r, out)
        await net.exchange(out)

    def apply_at_once(net: Collective, r: Vector, out: Vector) -> Awaitable[object]:
        solve(r, out)
        return net.exchange(out)

    solve = factor.solve
    return apply if factor.is_slow else apply_at_once


def _take_apart(overlap: Overlap, S: Matrix) -> tuple[Matrix, Matrix]:
    """Of Ŝᵢ within its subdomains: all but the part that is wide both ways, and that part."""
    subdomain, is_wide = np.zeros(overlap.length, np.int64), overlap.is_wide
    for number, tree in enumerate(overlap.trees, 1):
        subdomain[tree.entries] = 0 if tree.in_spanning_tree else number
    S = masked(S, lambda rows, columns: subdomain[rows] == subdomain[columns])
    return _without(S, is_wide), part(S, np.flatnonzero(is_wide))


async def _assemble_wide(net: Collective, steps: Steps, W: Matrix | None) -> Matrix | None:
    """Add `W`, which is this agent's term over its wide positions, up over the holders."""
    in_W = np.cumsum(net.overlap.is_wide) - 1 if net.overlap.trees else np.empty(0, np.int64)
    below = {k: in_W[where] for k, where in net.overlap.below.items()}
    above = {k: in_W[where] for k, where in net.overlap.above.items()}

    async def up(sums: Parcels) -> Parcels:
        nonlocal W
        W = await steps(partial(add_up, W, list(below.values()), list(sums.values())))
        return await steps(partial(_pack_each, W, above))

    async def down(totals: Parcels) -> Parcels:
        nonlocal W
        W = await steps(partial(_replace, W, list(above.values()), list(totals.values())))
        return await steps(partial(_pack_each, W, below))

    await net.fold(up, down)
    return W


def _replace(W: Matrix, positions: list[Indices], parcels: list[bytes]) -> Matrix:
    for where in positions:
        W = _without(W, np.isin(np.arange(W.shape[0]), where))
    return add_up(W, positions, parcels)


def _without(S: Matrix, chosen: np.ndarray) -> Matrix:
    return masked(S, lambda rows, columns: ~(chosen[rows] & chosen[columns]))


def _pack_each(S: Matrix, positions: dict[int, Indices]) -> Parcels:
    return {k: pack(S, where) for k, where in positions.items()}
