"""One agent's part in one solve, and how far it has come."""

from dataclasses import dataclass, field
from math import nan
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from dcg_net.errors import InputError
from dcg_net.problem.block import Block, matrix_digest
from dcg_net.solvers.options import SolverOptions
from dcg_net.values.arrays import Vector

NO_START, GIVEN_START = -2, -1


class MeasuredPoint(NamedTuple):
    """A starting point and its true residual, in the user's units."""

    attempt: int
    x: Vector
    norm: float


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
    preconditioner: str = ""
    """The one that ran, once it is set up."""
    attempt: int = 0
    """The same at all agents, and new with each attempt."""
    measured: MeasuredPoint | None = None
    timed: bool = False
    """Whether this agent has a deadline."""
    overdue: float = 0.0
    """1 once a deadline has passed. It is added to the global sums, so that all stop together."""
    abandoned: bool = False
    """The caller has its answer, so its operator must not be called any more."""

    def rescale(self, exponent: int, unit: float) -> None:
        """An attempt may take other units than the one before."""
        if self.x is not None and exponent != self.exponent:
            self.x = np.ldexp(self.x, self.exponent - exponent)
        if unit != self.unit:
            self.norms = [norm * (self.unit / unit) for norm in self.norms]
        self.exponent, self.unit = exponent, unit

    def resume(self, x: Vector | None, iterations: int) -> None:
        """Go on from the furthest agent's count. Norms that this one missed are unknown."""
        self.x, self.iterations = x, iterations
        self.norms += [nan] * (iterations - len(self.norms))


@dataclass
class Task:
    block: Block
    options: SolverOptions
    x0: Vector | None = None
    estimate_condition: bool = True
    progress: Progress = field(default_factory=Progress)

    def __post_init__(self) -> None:
        self.matrix_digest = matrix_digest(self.block)
        self.is_operator = isinstance(self.block.S, LinearOperator)
        if self.x0 is not None and self.x0.size != self.block.indices.size:
            held = self.block.indices.size
            raise InputError(f"x0 has {self.x0.size} entries but the block has {held} indices.")

    @property
    def headway(self) -> int:
        """The iterations behind this agent's starting point, or GIVEN_START, or NO_START."""
        return self.progress.iterations or (NO_START if self.x0 is None else GIVEN_START)

    def resumes_without_progress(self, furthest: int) -> bool:
        """Whether others have iterated and this agent has not, as after its crash."""
        return self.headway < 0 < furthest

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
