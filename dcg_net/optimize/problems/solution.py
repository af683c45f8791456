"""What an optimization returns."""

from dataclasses import dataclass, field

import numpy as np

from dcg_net.net.codec import Portable
from dcg_net.solvers.result import Status
from dcg_net.values.arrays import Indices, Vector


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution(Portable):
    """One agent's part of a solution. All agents have the same status, figures and counts.

    The multipliers belong to the Lagrangian Σ fᵢ + κᵢᵀgᵢ + zᵢᵀFᵢxᵢ + z_boxᵢᵀxᵢ + λᵀ(Σ Aᵢxᵢ − b).
    One is positive at an upper limit, and negative at a lower one.
    """

    x: Vector
    kappa: Vector = field(repr=False)
    """The multipliers of a QP's Gx = e, or of an NLP's constraints."""
    lam: Vector = field(repr=False)
    """The multipliers of the coupling constraints that `indices` lists."""
    indices: Indices = field(repr=False)
    status: Status
    message: str
    cost: float
    """Σ fᵢ, over all agents."""
    steps: int
    """How many Newton systems were set up and solved."""
    iterations: int
    """Of the linear solver, over all steps."""
    z: Vector = field(repr=False, default_factory=lambda: np.zeros(0))
    """The multipliers of F's rows."""
    z_box: Vector = field(repr=False, default_factory=lambda: np.zeros(0))
    """The multipliers of the bounds."""
    residuals: dict[str, float] = field(default_factory=dict)
    """primal, dual and gap: the worst row of the swarm, relative to the size of its terms."""
    history: list[dict[str, float]] = field(repr=False, default_factory=list)
    """The step, cost and residuals of the start, and of each step's point."""

    @property
    def converged(self) -> bool:
        return self.status == "converged"
