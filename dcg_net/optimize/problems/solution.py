"""What an optimization returns."""

from dataclasses import dataclass, field
from typing import Any, Literal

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
    reason: Literal["infeasible", "unbounded"] | None = None
    """Why the problem has no solution, if that has been shown."""
    conflict_agents: list[str] = field(repr=False, default_factory=list)
    """If infeasible: the sorted names of the agents whose constraints take part in the conflict."""
    conflicts: list[tuple[str, int]] = field(repr=False, default_factory=list)
    """This agent's own share of the conflict, as pairs of argument and position."""
    seconds: dict[str, float] = field(repr=False, default_factory=dict)
    """This agent's `total` time, and the parts of it that it spent `computing` and `waiting`."""
    slowest: str = field(repr=False, default="")
    """The name of the agent that computed longest."""
    traffic: dict[str, int] = field(repr=False, default_factory=dict)
    """This agent's `messages`, `bytes`, `global_sums` and `exchanges`."""
    exact_relay: int | None = field(repr=False, default=None)
    """The least `relay` with which the elimination along the tree is exact."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "conflicts", [tuple(pair) for pair in self.conflicts])

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier version lacks the later fields."""
        vars(self).update(vars(Solution(**{k: v for k, v in state.items() if k[0] != "_"})))

    @property
    def converged(self) -> bool:
        return self.status == "converged"
