"""The inverse of the assembled diagonal."""

from typing import NamedTuple

import numpy as np

from dcg_net.solvers.collective import Collective
from dcg_net.solvers.preconditioners import Preconditioner
from dcg_net.solvers.preconditioners.factor import (
    positive_diagonal,
)
from dcg_net.solvers.preconditioners.steps import Steps
from dcg_net.solvers.reduction import Max, Min
from dcg_net.values.arrays import Matrix, Vector


class _Range(NamedTuple):
    least: Min[float]
    most: Max[float]


async def jacobi(net: Collective, steps: Steps, S: Matrix, magnitude: float) -> Preconditioner:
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
    own = _Range(diagonal.min(initial=np.inf), diagonal.max(initial=-np.inf))
    (swarm,) = await net.reduce(own)
    return swarm.most < 1.2 * swarm.least
