"""Block Jacobi, over the sets of indices that have the same holders."""

from functools import partial

import numpy as np

from dcg_net.problem.overlap import Overlap
from dcg_net.solvers.collective import Collective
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


async def block(net: Collective, steps: Steps, S: Matrix, magnitude: float) -> Preconditioner:
    """The inverse of the assembled block of each set of indices held by the same agents.

    The first holder by name inverts a block and hands it to the others, and all apply it term by
    term in one order: LAPACK and BLAS would round differently from machine to machine.
    """
    overlap = net.overlap
    sets = await steps(partial(_index_sets, overlap))
    pieces = list(await steps(lambda: [as_dense(part(S, where)) for where, _ in sets]))
    # The sets, by number, that each neighbor inverts for this agent, and this agent for each.
    theirs: list[list[int]] = [[] for _ in overlap.neighbors]
    mine: list[list[int]] = [[] for _ in overlap.neighbors]
    for k, (_, holders) in enumerate(sets):
        if overlap.neighbors[holders[0]] < overlap.name:
            theirs[holders[0]].append(k)
        else:
            for holder in holders:
                mine[holder].append(k)

    async def trade(give: list[list[int]], take: list[list[int]]) -> list[tuple[int, Matrix]]:
        parcels = await net.swap([b"".join(pieces[k].tobytes() for k in ks) for ks in give])
        received = []
        for ks, parcel in zip(take, parcels, strict=True):
            values = np.split(np.frombuffer(parcel), np.cumsum([pieces[k].size for k in ks]))
            received += [(k, v.reshape(pieces[k].shape)) for k, v in zip(ks, values, strict=False)]
        return received

    def invert() -> dict[int, Matrix] | None:
        try:
            return {k: approximate_inverse(pieces[k], magnitude) for k in set().union(*mine)}
        except NotDefinite:
            return None

    for k, piece in await trade(theirs, mine):
        pieces[k] = pieces[k] + piece
    inverses = await steps(invert)
    for k, inverse in (inverses or {}).items():
        pieces[k] = inverse
    for k, piece in await trade(mine, theirs):
        pieces[k] = piece
    if inverses is None:
        raise NotDefinite
    private = np.flatnonzero(overlap.multiplicity == 1)
    factor = await steps(lambda: approximate(part(S, private), magnitude))
    return _block_diagonal([where for where, _ in sets], pieces, private, factor)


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
    """Sets of shared positions with their other holders, in an order that all holders find."""
    holders: dict[int, list[int]] = {}
    for neighbor, positions in enumerate(overlap.positions):
        for position in positions.tolist():
            holders.setdefault(position, []).append(neighbor)
    sets: dict[tuple[int, ...], list[int]] = {}
    for position, neighbors in holders.items():  # each set fills in the order of global indices
        sets.setdefault(tuple(neighbors), []).append(position)

    def all_holders(neighbors: tuple[int, ...]) -> list[str]:
        return sorted([overlap.name, *(overlap.neighbors[k] for k in neighbors)])

    return [
        (np.array(sets[neighbors][start : start + MAX_SHARED_BLOCK]), list(neighbors))
        for neighbors in sorted(sets, key=all_holders)
        for start in range(0, len(sets[neighbors]), MAX_SHARED_BLOCK)
    ]
