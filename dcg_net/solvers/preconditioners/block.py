"""Block Jacobi, over the sets of indices that have the same holders."""

from collections.abc import Iterable
from functools import partial
from typing import TypeAlias

import numpy as np

from dcg_net.problem.overlap import Overlap
from dcg_net.solvers.collective import Collective, Parcels
from dcg_net.solvers.preconditioners import Preconditioner
from dcg_net.solvers.preconditioners.factor import (
    Factor,
    NotDefinite,
    approximate,
    approximate_inverse,
)
from dcg_net.solvers.preconditioners.parcels import part
from dcg_net.solvers.preconditioners.steps import Steps
from dcg_net.values.arrays import Indices, Matrix, Vector, as_dense

MAX_SHARED_BLOCK = 128
"""`block` cuts a longer set of shared indices into pieces of this size."""


Numbers: TypeAlias = dict[int, list[int]]
"""By neighbor: the numbers of the blocks that go to it, or come from it."""


async def block(net: Collective, steps: Steps, S: Matrix, magnitude: float) -> Preconditioner:
    """The inverse of the assembled block of each set of indices held by the same agents.

    One holder inverts a block and hands it to the others, and all apply it term by term in one
    order: LAPACK and BLAS would round differently from machine to machine. That holder is the first
    by name, or for wide indices the root of their tree.
    """
    overlap = net.overlap
    sets = await steps(partial(_index_sets, overlap))
    wide = [(where, tree) for tree in overlap.trees for where in _cut(tree.entries)]
    every = [where for where, _ in (*sets, *wide)]
    pieces = list(await steps(lambda: [as_dense(part(S, where)) for where in every]))
    failed = False

    def pack(numbers: Numbers) -> Parcels:
        return {k: b"".join(pieces[n].tobytes() for n in ns) for k, ns in numbers.items()}

    def take(numbers: Numbers, parcels: Parcels, adding: bool) -> None:
        for k, ns in numbers.items():
            values = np.split(np.frombuffer(parcels[k]), np.cumsum([pieces[n].size for n in ns]))
            for n, flat in zip(ns, values, strict=False):
                piece = flat.reshape(pieces[n].shape)
                pieces[n] = pieces[n] + piece if adding else piece

    async def invert(numbers: Iterable[int]) -> None:
        nonlocal failed
        inverses = await steps(partial(_inverses, {n: pieces[n] for n in numbers}, magnitude))
        failed = failed or inverses is None
        for n, inverse in (inverses or {}).items():
            pieces[n] = inverse

    # The blocks that each neighbor inverts for this agent, and this agent for each.
    theirs: Numbers = {k: [] for k in overlap.direct}
    mine: Numbers = {k: [] for k in overlap.direct}
    for n, (_, holders) in enumerate(sets):
        if overlap.neighbors[holders[0]] < overlap.name:
            theirs[holders[0]].append(n)
        else:
            for holder in holders:
                mine[holder].append(n)
    take(mine, await net.swap(pack(theirs)), adding=True)
    await invert(set().union(*mine.values()))
    take(theirs, await net.swap(pack(mine)), adding=False)

    trees = {n: tree for n, (_, tree) in enumerate(wide, len(sets))}
    above = {k: [n for n in trees if k == trees[n].parent] for k in overlap.above}
    below = {k: [n for n in trees if k in trees[n].children] for k in overlap.below}

    async def up(sums: Parcels) -> Parcels:
        take(below, sums, adding=True)
        return pack(above)

    async def down(inverses: Parcels) -> Parcels:
        take(above, inverses, adding=False)
        await invert(n for n in trees if trees[n].parent is None)
        return pack(below)

    await net.fold(up, down)
    if failed:
        raise NotDefinite
    private = np.flatnonzero(overlap.multiplicity == 1)
    factor = await steps(lambda: approximate(part(S, private), magnitude))
    return _block_diagonal(every, pieces, private, factor)


def _inverses(blocks: dict[int, Matrix], magnitude: float) -> dict[int, Matrix] | None:
    try:
        return {n: approximate_inverse(piece, magnitude) for n, piece in blocks.items()}
    except NotDefinite:
        return None


def _block_diagonal(
    sets: list[Indices], inverses: list[Matrix], private: Indices, factor: Factor
) -> Preconditioner:
    shared = np.concatenate([np.empty(0, np.int64), *sets])
    shape = max((where.size for where in sets), default=0), shared.size
    columns, values = np.zeros(shape, np.int64), np.zeros(shape)
    start = 0
    for where, inverse in zip(sets, inverses, strict=True):
        columns[: where.size, start : start + where.size] = where[:, None]
        values[: where.size, start : start + where.size] = inverse
        start += where.size

    async def apply(net: Collective, r: Vector, out: Vector) -> None:
        out[shared] = np.add.reduce(values * r[columns], axis=0, initial=0.0)
        if private.size:
            solution = np.empty(private.size)
            await factor.apply(net, r[private], solution)
            out[private] = solution

    return apply


def _index_sets(overlap: Overlap) -> list[tuple[Indices, list[int]]]:
    """Sets of direct positions with their other holders, in an order that all holders find."""
    holders: dict[int, list[int]] = {}
    for neighbor, positions in overlap.direct.items():
        for position in positions.tolist():
            holders.setdefault(position, []).append(neighbor)
    sets: dict[tuple[int, ...], list[int]] = {}
    for position, neighbors in holders.items():  # each set fills in the order of global indices
        sets.setdefault(tuple(neighbors), []).append(position)

    def all_holders(neighbors: tuple[int, ...]) -> list[str]:
        return sorted([overlap.name, *(overlap.neighbors[k] for k in neighbors)])

    return [
        (where, list(neighbors))
        for neighbors in sorted(sets, key=all_holders)
        for where in _cut(np.array(sets[neighbors]))
    ]


def _cut(positions: Indices) -> list[Indices]:
    return np.split(positions, range(MAX_SHARED_BLOCK, positions.size, MAX_SHARED_BLOCK))
