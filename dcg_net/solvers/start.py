"""Agreeing on where to start, from users' guesses or from the progress that outlived a fault."""

import struct

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from dcg_net.solvers.collective import Collective
from dcg_net.solvers.preconditioners.steps import Steps
from dcg_net.solvers.system import LocalMatrix
from dcg_net.values.arrays import Vector

_HEADWAY = struct.Struct("<q")


async def agree_on_start(net: Collective, x: Vector, headway: int) -> None:
    """Give each shared entry of `x` the value of the holder with the most `headway`.

    Among equals the last by name wins.
    """
    overlap = net.overlap
    parcels = await net.swap([_HEADWAY.pack(headway) + piece for piece in overlap.pieces(x)])
    offers = [(headway, overlap.name, overlap.shared, x[overlap.shared])]
    for name, where, parcel in zip(overlap.neighbors, overlap.positions, parcels, strict=True):
        values = np.frombuffer(parcel, offset=_HEADWAY.size)
        offers.append((_HEADWAY.unpack_from(parcel)[0], name, where, values))
    for _, _, where, values in sorted(offers, key=lambda offer: offer[:2]):
        x[where] = values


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
