"""What the agents must know of one another's blocks, so that all set a solve up alike."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from dcg_net.solvers.preconditioners import factor
from dcg_net.solvers.reduction import Checksum, Max, Same
from dcg_net.solvers.system import LocalMatrix
from dcg_net.solvers.task import Task
from dcg_net.values.arrays import Matrix, largest


class Affordable(IntEnum):
    """The strongest preconditioner that `auto` can afford on a block. The highest holds for all."""

    schwarz = 0
    block = 1
    jacobi = 2
    none = 3


@dataclass(frozen=True)
class MatrixInfo:
    """What looking a matrix over has found."""

    S: Matrix
    """In the form that is quickest to multiply with."""
    key: int
    """A digest of the indices and, unless it is an operator, of the matrix."""
    affordable: Affordable
    largest: float


def inspect_matrix(task: Task, key: int) -> MatrixInfo:
    """For a large matrix, or an operator, this is a long local step."""
    S, n = task.block.S, task.block.indices.size
    if isinstance(S, LinearOperator):
        probe = np.cos(np.arange(n, dtype=float) ** 2)
        LocalMatrix(S, 0, task.progress).multiply(probe, probe)
        return MatrixInfo(S, key, Affordable.none, largest(probe))
    if n > factor.SMALL and not sparse.issparse(S) and np.count_nonzero(S) < n * n / 10:
        S = sparse.csr_array(S)
    cheaper = Affordable.jacobi if sparse.issparse(S) else Affordable.block
    return MatrixInfo(S, key, Affordable.schwarz if factor.affordable(S) else cheaper, largest(S))


class Facts(NamedTuple):
    """One agent's, or after a reduction the swarm's."""

    prepared: Same
    """The key of the set-up that an agent still has, or 0."""
    measured: Same
    """The attempt in which it measured its starting point."""
    eliminated: Same
    """The key of the matrices that were last eliminated along the tree."""
    rung: Max[int]
    """Which of the tree's shifts they took."""
    affordable: Max[int]
    fit: Max[int]
    relayed_fit: Max[int]
    exact_relay: Max[int]
    largest_S: Max[float]
    largest_s: Max[float]
    size: Max[int]
    length: Max[int]
    furthest: Max[int]
    """See `Task.headway`."""
    timed: Max[bool]
    """Whether there is a deadline."""
    matrices: Checksum
    """A digest of the agent's name and matrix."""
