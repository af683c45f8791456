"""One agent's part in one solve, and how far it has come."""

from dataclasses import dataclass, field
from math import nan

import numpy as np
from scipy.sparse.linalg import LinearOperator

from dcg_net.errors import InputError, SwarmError
from dcg_net.problem.block import Block
from dcg_net.solvers.options import SolverOptions
from dcg_net.solvers.result import Result
from dcg_net.values.arrays import Vector

NO_START, GIVEN_START = -2, -1


@dataclass
class Progress:
    """Outlives faults, so that a solve can go on from here."""

    x: Vector | None = None
    """The method's own iterate, which times 2^`exponent` is in the user's units."""
    exponent: int = 0
    iterations: int = 0
    norms: list[float] = field(default_factory=list)
    """The residual's history, which times `unit` is in the user's units."""
    unit: float = 1.0

    def resume(self, x: Vector | None, exponent: int, iterations: int, unit: float) -> None:
        """Go on from the furthest agent's count. Norms that this one missed are unknown."""
        self.x, self.exponent, self.iterations, self.unit = x, exponent, iterations, unit
        self.norms += [nan] * (iterations - len(self.norms))


@dataclass
class Task:
    block: Block
    options: SolverOptions
    x0: Vector | None = None
    estimate_condition: bool = True
    progress: Progress = field(default_factory=Progress)

    def __post_init__(self) -> None:
        if self.x0 is not None and self.x0.size != self.block.indices.size:
            held = self.block.indices.size
            raise InputError(f"x0 has {self.x0.size} entries but the block has {held} indices.")

    @property
    def is_operator(self) -> bool:
        return isinstance(self.block.S, LinearOperator)

    @property
    def claim(self) -> int:
        """The iterations behind this agent's starting point, or GIVEN_START, or NO_START."""
        return self.progress.iterations or (NO_START if self.x0 is None else GIVEN_START)

    def last_iterate(self) -> Vector:
        """The furthest point reached, in the user's units."""
        if self.progress.x is not None:
            x: Vector = np.ldexp(self.progress.x, self.progress.exponent)
            if np.isfinite(x).all():
                return x
        return np.zeros(self.block.indices.size) if self.x0 is None else self.x0.copy()

    def history(self) -> list[float]:
        unit = self.progress.unit
        return [norm * unit for norm in self.progress.norms]

    def unfinished(self, error: SwarmError, agents: int) -> Result:
        """The last iterate, after a failure of the swarm."""
        return Result(
            x=self.last_iterate(),
            indices=self.block.indices,
            status="peer_lost" if error.status == "peer_lost" else "incomplete_swarm",
            message=str(error),
            iterations=self.progress.iterations,
            history=self.history(),
            agents=agents,
            unknowns=self.block.size,
            method=self.options.method,
            preconditioner=self.options.resolve("auto"),
            seconds=dict.fromkeys(("startup", "setup", "iterate"), 0.0),
            traffic=dict.fromkeys(("messages", "bytes", "global_sums", "exchanges"), 0),
        )
