"""Agreeing on where to start, from users' guesses or from the progress that outlived a fault."""

import struct
from bisect import bisect_left

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from dcg_net.solvers.collective import Collective
from dcg_net.solvers.folding import fold_wide
from dcg_net.solvers.preconditioners.steps import Steps
from dcg_net.solvers.system import LocalMatrix
from dcg_net.values.arrays import Vector

_HEADWAY = struct.Struct("<q")


async def agree_on_start(net: Collective, x: Vector, headway: int) -> None:
    """Give each shared entry of `x` the value of the holder with the most `headway`.

    Among equals the last by name wins.
    """
    overlap = net.overlap
    ours = {k: _HEADWAY.pack(headway) + x[where].tobytes() for k, where in overlap.direct.items()}
    offers = [(headway, overlap.name, overlap.shared, x[overlap.shared])]
    for k, parcel in (await net.swap(ours)).items():
        (theirs,) = _HEADWAY.unpack_from(parcel)
        values = np.frombuffer(parcel, offset=_HEADWAY.size)
        offers.append((theirs, overlap.neighbors[k], overlap.direct[k], values))
    for _, _, where, values in sorted(offers, key=lambda offer: offer[:2]):
        x[where] = values

    # A wide entry passes through other holders, so it takes its owner's headway and rank along.
    rows, wide = np.empty((3, x.size)), np.flatnonzero(overlap.is_wide)
    rows[0, wide], rows[1, wide] = headway, bisect_left(net.names, overlap.name)
    rows[2, wide] = x[wide]
    await fold_wide(net, rows, _further)
    x[wide] = rows[2, wide]


def _further(one: Vector, other: Vector) -> Vector:
    """Of two columns of headway, rank and value, the one that wins."""
    wins = np.where(one[0] == other[0], one[1] > other[1], one[0] > other[0])
    return np.where(wins, one, other)


async def rebuild_private(net: Collective, S: LocalMatrix, s: Vector, x: Vector) -> None:
    """Recompute the entries of `x` that were lost with a crashed daemon.

    Nobody else holds those rows, so given the shared entries they are a small system of their own.
    """
    private = np.flatnonzero(net.overlap.multiplicity == 1)

    def product(v: Vector) -> Vector:
        out = np.empty(S.length)
        S.multiply(v, out)
        return out[private]

    def private_product(v: Vector) -> Vector:
        padded = np.zeros(S.length)
        padded[private] = v
        return product(padded)

    def correction() -> Vector | None:
        r = s[private] - product(x)
        operator = LinearOperator((private.size, private.size), private_product, dtype=float)
        with np.errstate(all="ignore"):
            step: Vector = cg(operator, r, rtol=1e-10, maxiter=500)[0]
        if not np.isfinite(step).all():
            return None
        return step if np.linalg.norm(r - private_product(step)) < np.linalg.norm(r) else None

    if private.size:
        step = await (net.offload(correction, S.lane) if S.is_slow else Steps(net)(correction))
        if step is not None:
            x[private] += step
