"""Additive Schwarz: M = Σ Iᵢᵀ S[Cᵢ, Cᵢ]⁻¹ Iᵢ, at one more exchange an iteration.

An entry of S whose row and column are both wide is added up along their holders' trees. That
reaches all who hold both if the two indices are of one *family*: they have the same tree, or both
trees lie in the spanning tree. Between two families the assembled entries are not known. So only
an agent's largest family stays with its other indices, and each of the rest is a subdomain apart.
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

    def assembled() -> Matrix:
        if W is None:
            return add_up(S, positions, parcels)
        wide, parcel = np.flatnonzero(overlap.is_wide), pack(W, np.arange(W.shape[0]))
        return _within_families(overlap, add_up(S, [*positions, wide], [*parcels, parcel]))

    factor = await steps(lambda: approximate(assembled(), magnitude))

    async def apply(net: Collective, r: Vector, out: Vector) -> None:
        await factor.apply(net, r, out)
        await net.exchange(out)

    def apply_at_once(net: Collective, r: Vector, out: Vector) -> Awaitable[object]:
        solve(r, out)
        return net.exchange(out)

    solve = factor.solve
    return apply if factor.is_slow else apply_at_once


def _families(overlap: Overlap) -> Indices:
    """A label for each position. Those that are not wide have that of the largest family."""
    family = np.zeros(overlap.length, np.int64)
    for number, tree in enumerate(overlap.trees, 1):
        family[tree.entries] = 0 if tree.in_spanning_tree else number
    family[~overlap.is_wide] = np.bincount(family[overlap.is_wide]).argmax()
    return family


def _within_families(overlap: Overlap, S: Matrix) -> Matrix:
    family = _families(overlap)
    return masked(S, lambda rows, columns: family[rows] == family[columns])


def _take_apart(overlap: Overlap, S: Matrix) -> tuple[Matrix, Matrix]:
    """Ŝᵢ without the entries that are wide both ways, and those of them that can be added up."""
    wide = np.flatnonzero(overlap.is_wide)
    return _without(S, overlap.is_wide), part(_within_families(overlap, S), wide)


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
