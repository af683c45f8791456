"""The inverse of the assembled diagonal."""

import numpy as np

from dcg_net.solvers.collective import Collective, Tally
from dcg_net.solvers.preconditioners import Preconditioner
from dcg_net.solvers.preconditioners.factor import (
    positive_diagonal,
)
from dcg_net.solvers.preconditioners.steps import Steps
from dcg_net.values.arrays import Matrix, Vector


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
    ends = [float(diagonal.max(initial=-np.inf)), -float(diagonal.min(initial=np.inf))]
    most, minus_least = (await net.tally(Tally(ends, []))).highs
    return bool(most < -1.2 * minus_least)
