"""Preconditioners M ≈ S⁻¹, built and applied with neighbor-to-neighbor traffic alone.

A builder makes all of its rounds before it raises NotDefinite, so that agents stay in step.
"""

from collections.abc import Awaitable
from functools import partial
from typing import Protocol

import numpy as np
from scipy import sparse

from dcg_net.problem.overlap import Overlap
from dcg_net.solvers.collective import Collective, Tally
from dcg_net.solvers.factor import (
    Factor,
    NotDefinite,
    approximate,
    approximate_inverse,
    positive_diagonal,
)
from dcg_net.solvers.steps import Steps
from dcg_net.values.arrays import Indices, Matrix, Vector, as_dense

MAX_SHARED_BLOCK = 128
"""`block` cuts a longer set of shared indices into pieces of this size."""

_ENTRY = np.dtype([("row", "<u4"), ("column", "<u4"), ("value", "<f8")])
_DENSE, _SPARSE = b"dense...", b"sparse.."  # eight bytes, to keep what follows aligned


class Preconditioner(Protocol):
    def __call__(self, net: Collective, r: Vector, out: Vector) -> Awaitable[object]:
        """out = Iᵢ M r, with the same bits at every holder of an entry."""


async def jacobi(net: Collective, steps: Steps, S: Matrix, magnitude: float) -> Preconditioner:
    """The inverse of the assembled diagonal."""
    diagonal = np.array(S.diagonal())
    await net.exchange(diagonal)
    inverse = 1 / positive_diagonal(diagonal, magnitude)

    async def apply(net: Collective, r: Vector, out: Vector) -> None:
        np.multiply(inverse, r, out)

    return apply


async def has_even_diagonal(net: Collective, S: Matrix) -> bool:
    """Is the assembled diagonal so even that `jacobi` would cost more than it saves?"""
    diagonal = np.array(S.diagonal())
    await net.exchange(diagonal)
    ends = [float(diagonal.max(initial=-np.inf)), -float(diagonal.min(initial=np.inf))]
    most, minus_least = (await net.tally(Tally(ends, []))).highs
    return bool(most < -1.2 * minus_least)


async def schwarz(net: Collective, steps: Steps, S: Matrix, magnitude: float) -> Preconditioner:
    """Additive Schwarz: M = Σ Iᵢᵀ S[Cᵢ, Cᵢ]⁻¹ Iᵢ, at one more exchange an iteration."""
    positions = net.overlap.positions
    parcels = await net.swap(await steps(lambda: [_pack(S, p) for p in positions]))
    factor = await steps(lambda: approximate(_add_up(S, positions, parcels), magnitude))

    async def apply(net: Collective, r: Vector, out: Vector) -> None:
        await factor.apply(net, r, out)
        await net.exchange(out)

    def apply_at_once(net: Collective, r: Vector, out: Vector) -> Awaitable[object]:
        solve(r, out)
        return net.exchange(out)

    solve = factor.solve
    return apply if factor.is_slow else apply_at_once


async def block(net: Collective, steps: Steps, S: Matrix, magnitude: float) -> Preconditioner:
    """The inverse of the assembled block of each set of indices held by the same agents.

    The first holder by name inverts a block and hands it to the others, and all apply it term by
    term in one order: LAPACK and BLAS would round differently from machine to machine.
    """
    overlap = net.overlap
    sets = await steps(partial(_index_sets, overlap))
    pieces = list(await steps(lambda: [as_dense(_part(S, where)) for where, _ in sets]))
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
    factor = await steps(lambda: approximate(_part(S, private), magnitude))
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


def _part(S: Matrix, where: Indices) -> Matrix:
    return S[where][:, where] if sparse.issparse(S) else S[where[:, None], where]


def _pack(S: Matrix, where: Indices) -> bytes:
    part = _part(S, where)
    if not sparse.issparse(part):
        return _DENSE + bytes(part.tobytes())
    part = part.tocoo()
    entries = np.empty(part.nnz, _ENTRY)
    entries["row"], entries["column"], entries["value"] = part.row, part.col, part.data
    return _SPARSE + entries.tobytes()


def _unpack(parcel: bytes, size: int) -> Matrix:
    if parcel.startswith(_DENSE):
        return np.frombuffer(parcel, offset=len(_DENSE)).reshape(size, size)
    entries = np.frombuffer(parcel, _ENTRY, offset=len(_SPARSE))
    return sparse.coo_array((entries["value"], (entries["row"], entries["column"])), (size, size))


def _add_up(S: Matrix, positions: list[Indices], parcels: list[bytes]) -> Matrix:
    """S[Cᵢ, Cᵢ], from Ŝᵢ and the neighbors' overlapping entries."""
    parts = [(p, _unpack(parcel, p.size)) for p, parcel in zip(positions, parcels, strict=True)]
    if not sparse.issparse(S):
        total = S.copy()
        for where, part in parts:
            total[where[:, None], where] += as_dense(part)
        return total
    if not parts:
        return S
    entries = [(where, sparse.coo_array(part)) for where, part in parts]
    rows = np.concatenate([where[part.row] for where, part in entries])
    columns = np.concatenate([where[part.col] for where, part in entries])
    values = np.concatenate([part.data for _, part in entries])
    return S + sparse.csr_array((values, (rows, columns)), shape=S.shape)
