"""What an optimization returns."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from dcg_net.net.codec import Portable
from dcg_net.solvers.result import Status
from dcg_net.values.arrays import Indices, Vector


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution(Portable):
    """One agent's part of the solution of a QP or an NLP.

    An optimization that ran returns a solution whatever its status, so check `converged`. All
    agents have the same status, message, cost, residuals and counts of steps.

    The multipliers belong to the Lagrangian Σ fᵢ + κᵢᵀgᵢ + zᵢᵀFᵢxᵢ + z_boxᵢᵀxᵢ + λᵀ(Σ Aᵢxᵢ − b).
    One is positive at an upper limit and negative at a lower one, as in CasADi.

    Attributes
    ----------
    x : ndarray
        This agent's variables.
    kappa : ndarray
        The multipliers of a QP's Gx = e, or of an NLP's constraints.
    lam : ndarray
        The multipliers of the coupling rows that `indices` lists.
    indices : ndarray
        The coupling rows that this agent holds.
    status : str
        "converged"; "max_iterations" at `max_steps`; "deadline"; "inconsistent" if the problem is
        infeasible; or "stagnated" if it is unbounded or the method can get no further.
    message : str
        The same in words, with the cause and what to try.
    cost : float
        Σ fᵢ, over all agents.
    steps : int
        The number of Newton steps.
    iterations : int
        The linear solver's iterations, over all Newton steps.
    z : ndarray
        The multipliers of a QP's lower ≤ Fx ≤ upper.
    z_box : ndarray
        The multipliers of the bounds. Agents that give the same bound on a shared variable divide
        its multiplier.
    residuals : dict
        The `primal`, `dual` and `gap` (complementarity) residuals of the KKT conditions. Each is
        that of the swarm's worst row, relative to the size of its terms.
    history : list of dict
        The `step`, `cost` and residuals of the start, and of each Newton step's point.
    reason : {"infeasible", "unbounded", None}
        Why the problem has no solution, if that has been shown. An NLP's infeasibility is local.
    conflict_agents : list of str
        If it is infeasible, the sorted names of the agents whose constraints take part in the
        conflict. The list is the same at all agents.
    conflicts : list of tuple
        This agent's own share of the conflict, as pairs of argument and position, such as `[("ub",
        24), ("F", 0)]`. No agent learns another's.
    seconds : dict
        This agent's `total` time, and the parts of it that it spent `computing` and `waiting`.
    slowest : str
        The name of the agent that computed longest.
    traffic : dict
        The `messages` and `bytes` that this agent sent, and its rounds: `global_sums` and
        `exchanges`.
    exact_relay : int or None
        The least `relay` with which the elimination along the tree is exact.
    """

    x: Vector
    kappa: Vector = field(repr=False)
    lam: Vector = field(repr=False)
    indices: Indices = field(repr=False)
    status: Status
    message: str
    cost: float
    steps: int
    iterations: int
    z: Vector = field(repr=False, default_factory=lambda: np.zeros(0))
    z_box: Vector = field(repr=False, default_factory=lambda: np.zeros(0))
    residuals: dict[str, float] = field(default_factory=dict)
    history: list[dict[str, float]] = field(repr=False, default_factory=list)
    reason: Literal["infeasible", "unbounded"] | None = None
    conflict_agents: list[str] = field(repr=False, default_factory=list)
    conflicts: list[tuple[str, int]] = field(repr=False, default_factory=list)
    seconds: dict[str, float] = field(repr=False, default_factory=dict)
    slowest: str = field(repr=False, default="")
    traffic: dict[str, int] = field(repr=False, default_factory=dict)
    exact_relay: int | None = field(repr=False, default=None)

    def __post_init__(self) -> None:
        object.__setattr__(self, "conflicts", [tuple(pair) for pair in self.conflicts])

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier version lacks the later fields."""
        vars(self).update(vars(Solution(**{k: v for k, v in state.items() if k[0] != "_"})))

    @property
    def converged(self) -> bool:
        """Whether the KKT conditions hold to the tolerance, row by row, at the returned point."""
        return self.status == "converged"
