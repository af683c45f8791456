"""Reorthogonalization, which keeps CG's finite-step guarantee in floating point.

CG's residuals are orthogonal in exact arithmetic, and so it ends within m − n₀ steps. Rounding
loses that orthogonality. Here each new residual is made orthogonal again to the stored earlier
ones, in the preconditioner's inner product, at one more sum and one more exchange an iteration.
"""

from math import sqrt

import numpy as np

from dcg_net.problem.overlap import Overlap
from dcg_net.solvers.collective import Collective
from dcg_net.values.arrays import Vector

MAX_BYTES = 256 * 2**20
"""Of stored residuals at one agent. Once that is full, no more are stored."""

MAX_VECTORS = 4096
"""So that the coefficients stay a short global sum."""


class Basis:
    def __init__(self, overlap: Overlap, longest_block: int) -> None:
        self._weights = 1 / overlap.multiplicity
        # Every agent must stop storing at the same iteration, so the longest block decides.
        capacity = min(MAX_VECTORS, MAX_BYTES // (16 * max(longest_block, 1)))
        self._r, self._z = np.empty((2, capacity, overlap.length))  # takes memory only as it fills
        self._count = 0

    def append(self, r: Vector, z: Vector, eta: float) -> None:
        """Store a residual r, with z = Mr and η = rᵀz."""
        if self._count < len(self._r):
            weights = self._weights / sqrt(eta)
            self._r[self._count], self._z[self._count] = r * weights, z * weights
            self._count += 1

    async def orthogonalize(self, net: Collective, r: Vector) -> None:
        if self._count:
            coefficients = await net.sum((self._z[: self._count] @ r).tolist())
            # Each holder gives its share of the correction, so that all subtract the same bits.
            correction = np.array(coefficients) @ self._r[: self._count]
            await net.exchange(correction)
            r -= correction
