"""What the agents must know of one another's blocks, so that all set a solve up alike."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from dcg_net.solvers.collective import Tally
from dcg_net.solvers.preconditioners import factor
from dcg_net.solvers.system import LocalMatrix
from dcg_net.solvers.task import Task
from dcg_net.values.arrays import Matrix, largest


class Choice(IntEnum):
    """The strongest preconditioner that `auto` can afford on a block. The highest holds for all."""

    schwarz = 0
    block = 1
    jacobi = 2
    none = 3


@dataclass(frozen=True)
class Study:
    """What looking a matrix over has found."""

    S: Matrix
    """In the form that is quickest to multiply with."""
    key: int
    """A digest of the indices and, unless it is an operator, of the matrix."""
    affordable: Choice
    largest: float


def study(task: Task, key: int) -> Study:
    """For a large matrix, or an operator, this is a long local step."""
    S, n = task.block.S, task.block.indices.size
    if isinstance(S, LinearOperator):
        probe = np.cos(np.arange(n, dtype=float) ** 2)
        LocalMatrix(S, 0, task.progress).multiply(probe, probe)
        return Study(S, key, Choice.none, largest(probe))
    if n > factor.SMALL and not sparse.issparse(S) and np.count_nonzero(S) < n * n / 10:
        S = sparse.csr_array(S)
    cheaper = Choice.jacobi if sparse.issparse(S) else Choice.block
    return Study(S, key, Choice.schwarz if factor.affordable(S) else cheaper, largest(S))


class Facts(NamedTuple):
    """One agent's, or after a tally the swarm's: the greatest of each, and `matrices` added up.

    A number beside its negative thus shows whether all agents have the same.
    """

    prepared: tuple[int, int]
    """The key of the set-up that an agent still has, or 0, and its negative."""
    measured: tuple[int, int]
    """The same for the attempt in which it measured its starting point."""
    eliminated: tuple[int, int]
    """The same for the matrices that were last eliminated along the tree."""
    rung: int
    """Which of the tree's shifts they took."""
    affordable: int
    fit: int
    relayed_fit: int
    exact_relay: int
    largest_S: float
    largest_s: float
    size: int
    length: int
    furthest: int
    """See `Task.headway`."""
    timed: bool
    """Whether there is a deadline."""
    matrices: int
    """A digest of the agent's name and matrix."""

    def tally(self) -> Tally:
        pairs = [*self.prepared, *self.measured, *self.eliminated]
        return Tally([*pairs, *self[3:-1]], [self.matrices])

    @classmethod
    def of(cls, tally: Tally) -> "Facts":
        a, b, c, d, e, f, *others = tally.highs
        return cls._make([(a, b), (c, d), (e, f), *others, *tally.totals])
