"""Preconditioners M ≈ S⁻¹, built and applied with traffic between neighbors alone.

A builder makes all of its rounds before it raises NotDefinite, so that agents stay in step.
"""

from collections.abc import Awaitable
from typing import Protocol

from dcg_net.solvers.collective import Collective
from dcg_net.values.arrays import Vector


class Preconditioner(Protocol):
    def __call__(self, net: Collective, r: Vector, out: Vector) -> Awaitable[object]:
        """out = Iᵢ M r, with the same bits at every holder of an entry."""
