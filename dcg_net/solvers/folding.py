"""Combining entries over their holders by any rule. The hot path has its own code for sums."""

from collections.abc import Callable

import numpy as np

from dcg_net.solvers.collective import Collective, Parcels
from dcg_net.values.arrays import Indices, Vector


async def fold_wide(
    net: Collective, rows: Vector, combine: Callable[[Vector, Vector], Vector]
) -> None:
    """Combine the wide columns of `rows` over their holders, in place.

    An agent combines its own with each child's in turn, and all get the root's outcome.
    """
    overlap = net.overlap

    async def up(parcels: Parcels) -> Parcels:
        for k, where in overlap.below.items():
            rows[:, where] = combine(rows[:, where], _columns(parcels[k], where))
        return _parcels(rows, overlap.above)

    async def down(parcels: Parcels) -> Parcels:
        for k, where in overlap.above.items():
            rows[:, where] = _columns(parcels[k], where)
        return _parcels(rows, overlap.below)

    await net.fold(up, down)


async def maximize(net: Collective, v: Vector) -> None:
    """Carries out `Collective.exchange_max`."""
    rows, direct = np.atleast_2d(v), net.overlap.direct
    parcels = await net.swap(_parcels(rows, direct))
    for k, where in direct.items():
        rows[:, where] = np.maximum(rows[:, where], _columns(parcels[k], where))
    await fold_wide(net, rows, np.maximum)
    # Which of two zeros or of two NaNs is taken depends on their order.
    rows[:] = np.where(np.isnan(rows), np.nan, rows + 0.0)


def _parcels(rows: Vector, positions: dict[int, Indices]) -> Parcels:
    return {k: rows[:, where].tobytes() for k, where in positions.items()}


def _columns(parcel: bytes, where: Indices) -> Vector:
    return np.frombuffer(parcel).reshape(-1, where.size)
