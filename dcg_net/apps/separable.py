"""What QPs and nonlinear problems have in common: the coupling, and the solution."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dcg_net.agent.api import Caller
from dcg_net.errors import InputError
from dcg_net.net.codec import Portable
from dcg_net.solvers.result import Status
from dcg_net.values.arrays import (
    Indices,
    Matrix,
    Vector,
    as_dense,
    as_indices,
    as_matrix,
    as_vector,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution(Portable):
    """One agent's part of a solution. All agents have the same status and counts.

    The multipliers belong to the Lagrangian Σ fᵢ + Σ κᵢᵀgᵢ + λᵀ(Σ Aᵢxᵢ − b).
    """

    x: Vector
    kappa: Vector = field(repr=False)
    """The multipliers of this agent's own constraints."""
    lam: Vector = field(repr=False)
    """The multipliers of the coupling constraints that `indices` lists."""
    indices: Indices = field(repr=False)
    status: Status
    message: str
    cost: float
    """Σ fᵢ, over all agents."""
    steps: int
    """How many Schur systems were solved."""
    iterations: int
    """Of the linear solver, over all steps."""

    @property
    def converged(self) -> bool:
        return self.status == "converged"


class SharedRows:
    """The coupling constraints in which one agent takes part."""

    def __init__(self, indices: Indices, holders: Vector) -> None:
        self._indices, self._holders = indices, holders

    @classmethod
    async def find(cls, agent: Caller, indices: Indices) -> "SharedRows":
        return cls(indices, await agent.share(indices, np.ones(indices.size)))

    async def spread(self, agent: Caller, values: Vector) -> Vector:
        """Add up each row over its holders, and return an equal share of that."""
        return await agent.share(self._indices, values) / self._holders

    def dot(self, shares: Vector, others: Vector) -> float:
        """This agent's term of the inner product of two vectors that are held as equal shares."""
        return float(shares @ (self._holders * others))


async def typical_curvature(agent: Caller, B: Matrix) -> float:
    """The geometric mean of the swarm's non-zero Hessian diagonals."""
    diagonal = abs(B.diagonal()[B.diagonal() != 0])
    logs, count = await agent.sum([np.log(diagonal).sum(), diagonal.size])
    return float(np.exp(logs / max(count, 1)))


def check_call(taker: str, part: Any, kind: type, start: Any) -> None:
    if not isinstance(part, kind):
        raise InputError(f"{taker} takes a {kind.__name__}, not a {type(part).__name__}.")
    if not (start is None or hasattr(start, "lam")):
        raise InputError(f"start must be an earlier Solution, not a {type(start).__name__}.")


def coupling(
    A: Any, indices: Any, b: Any, n: int, D: Any = None
) -> tuple[Indices, Indices, Matrix]:
    """Check Aᵢ. Return the global rows that this agent holds, their rows in A, and those of A."""
    if A is None and b is not None and np.size(b):
        raise InputError("b needs A. If this agent has no part in those rows, give A as zeros.")
    A = as_matrix(np.zeros((0, n)) if A is None else _as_rows(A), "A")
    if A.shape[1] != n:
        raise InputError(f"A has {A.shape[1]} columns but x has {n} entries. They must agree.")
    if indices is None:
        used = (abs(A).sum(axis=1) > 0) | (vector(b, "b", A.shape[0]) != 0)
        if D is not None:
            used |= matrix(D, "D", A.shape[0], A.shape[0]).any(axis=1)
        held = rows = np.flatnonzero(used)
    else:
        held = as_indices(indices, "indices")
        rows = np.arange(held.size)
        if held.size != A.shape[0]:
            raise InputError(
                f"There are {held.size} indices but A has {A.shape[0]} rows. Give one for each."
            )
    return held, rows, A


def vector(value: Any, what: str, size: int) -> Vector:
    """A checked vector of the given size; zero if `value` is None."""
    checked = np.zeros(size) if value is None else as_vector(value, what)
    if checked.size != size:
        raise InputError(f"{what} has {checked.size} entries, but must have {size}.")
    return checked


def matrix(value: Any, what: str, rows: int | None, columns: int) -> Matrix:
    """A checked dense matrix of the given shape."""
    checked = as_matrix(_as_rows(value), what)
    wanted = (checked.shape[0] if rows is None else rows, columns)
    if checked.shape != wanted:
        raise InputError(f"{what} has shape {checked.shape}, but must have {wanted}.")
    return as_dense(checked)


def _as_rows(value: Any) -> Any:
    """A flat array is one row."""
    listed = isinstance(value, list | tuple) and value and np.isscalar(value[0])
    return [value] if listed or (isinstance(value, np.ndarray) and value.ndim == 1) else value
