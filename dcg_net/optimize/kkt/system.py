"""Newton's system, which each agent condenses and the swarm solves.

The matrix is the sum of the agents' own. Each eliminates its private nodes, which leaves a block
over its linked ones: the paper's Schur system. If those are shared variables, a block may be
indefinite, and only the sum must not be. If they are multipliers, the blocks are negated.

A solve has two halves. `begin` takes several right-hand sides and makes one sweep, which also
reduces the caller's records. From those the caller may choose the combination that it `finish`es.
"""

from collections.abc import Sequence
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dcg_net.optimize.communicator import Communicator
from dcg_net.optimize.formulation.layout import Layout
from dcg_net.optimize.kkt.factor import LocalFactor
from dcg_net.optimize.kkt.pattern import KKTMatrix
from dcg_net.optimize.kkt.shared import NormRider, SharedSolver
from dcg_net.optimize.parameters import Factorization
from dcg_net.problem.block import trusted_block, trusted_rhs
from dcg_net.solvers.collective import RiderStatus
from dcg_net.solvers.elimination.tree import Pass
from dcg_net.solvers.preconditioners.superlu import Singular
from dcg_net.solvers.reduction import Max
from dcg_net.values.arrays import Matrix, Vector, largest


class Inertia(NamedTuple):
    is_wrong: Max[bool]


class _Norm(NamedTuple):
    largest: Max[float]


class RegularizationMode(IntEnum):
    """How a matrix is regularized and factored. Where refinement stalls, others are tried."""

    STATIC = 0
    """A sparse matrix is not pivoted. For a dense one, this is the same as the next."""
    PIVOTED = 1
    TIGHT = 2
    LOOSE = 3

    def others(self, any_is_sparse: bool, shared: SharedSolver) -> list["RegularizationMode"]:
        """Return those that are worth a try after this one. Tight is beyond an iterative solver."""
        useless = [self, RegularizationMode.STATIC if any_is_sparse else RegularizationMode.PIVOTED]
        useless += [RegularizationMode.TIGHT] * (not shared.tree)
        return [other for other in RegularizationMode if other not in useless]


class Regularization(NamedTuple):
    """What is added in order to factor, and is no part of the system that is to be solved."""

    diagonal: Vector | float = 0.0
    shift: float = Factorization.SHIFTS[0]
    """A multiple of the shared matrix's own diagonal."""
    pivoting: bool = False

    @classmethod
    def usual(
        cls,
        layout: Layout,
        matrix: KKTMatrix,
        mode: RegularizationMode = RegularizationMode.STATIC,
        level: int = 0,
    ) -> "Regularization":
        """Return the least that gives a useful factor, or more for a higher `level`."""
        pattern, columns, pivoting = (
            matrix.pattern,
            matrix.row_maxima,
            mode > RegularizationMode.STATIC,
        )
        least = Factorization.PIVOTED
        if mode > RegularizationMode.PIVOTED:
            other = Factorization.TIGHT if mode is RegularizationMode.TIGHT else Factorization.LOOSE
            slight = Factorization.SLIGHT
            least = (other, slight) if layout.links_rows else (slight, other)
        rho, delta = Factorization.STATIC if pattern.is_sparse and not pivoting else least
        # A variable on which little depends must not be held back by ρ.
        on_variables = rho * np.where(columns > 0, np.minimum(columns, 1), 1)
        diagonal = np.where(layout.is_row, -delta, on_variables)
        linked, (rho, delta) = pattern.linked, least
        diagonal[linked] = -delta if layout.links_rows else rho * np.minimum(columns[linked], 1)
        more = Factorization.GROWTH[level]
        return cls(more * layout.weights * diagonal, Factorization.SHIFTS[level], pivoting)


class KKTSystem:
    """A matrix plus a diagonal, factored, with no step at the nodes that are `pinned`.

    For a large matrix, making it is a long task.
    """

    def __init__(
        self,
        shared: SharedSolver,
        layout: Layout,
        matrix: KKTMatrix,
        diagonal: Vector,
        pinned: np.ndarray,
        regularization: Regularization,
    ) -> None:
        self.shared, self.layout, self.matrix = shared, layout, matrix
        self.diagonal, self.pinned, self.plan = diagonal, pinned, shared.plan
        self.regularization = regularization
        pins = np.where(layout.is_row, -Factorization.PINNED, Factorization.PINNED)
        whole = np.where(pinned, pins, diagonal + regularization.diagonal)
        self._factor: LocalFactor | None
        try:
            self._factor = LocalFactor(matrix, whole, regularization.pivoting)
        except Singular:
            self._factor = None
        rows = np.count_nonzero(layout.is_row[matrix.pattern.private])
        if self._factor and self._factor.negatives not in (None, rows):
            self._factor = None
        self._sign = -1.0 if layout.links_rows else 1.0
        (nodes, slots), count = layout.links, layout.indices.size
        self._moves = moves = ~pinned[nodes]
        S, self._slots, self._nodes = np.zeros((count, count)), slots[moves], nodes[moves]
        schur = self._sign * self._factor.schur if self._factor else np.eye(nodes.size)
        S[self._slots[:, None], self._slots] = schur if moves.all() else schur[moves][:, moves]
        unused = np.append(slots[~moves], layout.idle_slots)
        S[unused, unused] = 1
        self.block = shared.entries(S, regularization.shift)

    @property
    def has_correct_inertia(self) -> bool:
        """Whether the model has a minimum over this agent's private variables."""
        return self._factor is not None

    def residual(self, rhs: Vector, step: Vector) -> Vector:
        """Return this agent's term of the residual, against the matrix with no regularization."""
        return np.where(self.pinned, 0, rhs - self.matrix @ step - self.diagonal * step)

    async def condense(self, comm: Communicator, columns: Sequence[Vector]) -> "PendingSolve":
        """Do the local half of `begin`. Each column is this agent's term of a right-hand side."""
        rhs = np.array(columns).T
        rhs[self.pinned] = 0
        private, s = rhs[self.matrix.pattern.private], np.zeros((len(self.block.S), len(columns)))
        if factor := self._factor:
            task = partial(factor.solves.forward, private)
            taken = await comm.local(task, self._solve_work, "arithmetic")
            s[self._slots] = self._sign * (rhs[self._nodes] - taken[self._moves])
            s[~np.isfinite(s)] = 0
        return PendingSolve(comm, self, private, s)

    async def begin(
        self,
        comm: Communicator,
        columns: Sequence[Vector],
        *records: Any,
        watched: Vector | None = None,
    ) -> tuple["PendingSolve", tuple[Any, ...]]:
        """Make one sweep. It also finds the norm of the vector whose term here is `watched`."""
        solve = await self.condense(comm, columns)
        while True:
            norm, trouble, (own, *reduced) = await sweep(
                comm, self, watched, solve.rider, solve.inertia, *records
            )
            if trouble is not RiderStatus.DECLINED:  # or else a parent had lost a complement
                solve.conclude(own, norm)
                return solve, tuple(reduced)

    async def expand(self, comm: Communicator, private: Vector, x: Vector) -> Vector:
        """Return the step at all nodes, from the solution `x` at the slots."""
        assert self._factor is not None
        step, pattern = np.zeros(self.layout.size), self.matrix.pattern
        step[self._nodes] = x[self._slots]
        task = partial(self._factor.solves.backward, private, step[pattern.linked])
        step[pattern.private] = await comm.local(task, self._solve_work, "arithmetic")
        step[self.pinned] = 0
        return step

    @property
    def _solve_work(self) -> int:
        return self._factor.solves.entries // Factorization.SOLVES if self._factor else 0


class PendingSolve:
    """Right-hand sides on their way through a `KKTSystem`."""

    def __init__(self, comm: Communicator, system: KKTSystem, private: Matrix, s: Matrix) -> None:
        self.system, self._private, self._s, tree = system, private, s, system.shared.tree
        self.rider = Pass(comm.net, tree, system.block, s) if tree else None
        self.inertia = Inertia(not system.has_correct_inertia)
        """This agent's record for the sweep that the `rider` is on."""
        self.is_sound, self.norm = False, np.inf
        """The same at all agents: whether the inertia is right, as far as the sweep has shown."""

    def conclude(self, swarm: Inertia, norm: float = np.inf) -> None:
        self.is_sound = not (swarm.is_wrong or (self.rider and self.rider.trouble))
        self.norm = norm

    async def finish(
        self, comm: Communicator, weights: Sequence[float], goal: float = 0.0, limited: bool = True
    ) -> Vector | None:
        """Return the step for a combination of the columns, or None if the inertia is wrong.

        If the swarm iterates, it does so down to a residual of `goal`, and if `limited` within the
        user's `max_iterations`.
        """
        if not self.is_sound:
            return None
        system, x = self.system, None
        if self.rider:
            comm.progress.iterations += 1
            x = _combination(self.rider.x, weights)
        else:
            S, shift = system.block.S, system.block.shift
            block = trusted_block(system.layout.indices, S + np.diag(shift * abs(S.diagonal())))
            block = trusted_rhs(block, _combination(self._s, weights))
            x = await system.shared.iterate(comm, block, goal, limited)
        if x is None:
            return None
        return await system.expand(comm, _combination(self._private, weights), x)


async def sweep(
    comm: Communicator, system: KKTSystem, watched: Vector | None, along: Pass | None, *records: Any
) -> tuple[float, RiderStatus, list[Any]]:
    """Reduce the records, and find the largest entry of the vector whose term here is `watched`."""
    (nodes, slots), tree = system.layout.links, system.shared.tree
    rider: NormRider | Pass | None = along
    if watched is not None:
        watched = watched.copy()
        if tree and comm.net.groups == 1:
            terms = np.zeros(system.layout.indices.size)
            terms[slots], watched[nodes] = watched[nodes], 0
            rider = NormRider(tree.fronts, terms, along)
        else:
            await comm.add_up(system.layout.links, watched)
    own = _Norm(0.0 if watched is None else largest(watched))
    swarm, *reduced = await comm.reduce(own, *records, rider=rider)
    norms = swarm.largest, rider.norm if isinstance(rider, NormRider) else 0.0
    norm = max(norms) if sum(norms) < np.inf else np.inf
    return norm, along.trouble if along else RiderStatus.NONE, reduced


def _combination(columns: Matrix, weights: Sequence[float]) -> Vector:
    """A matrix product would not give the same bits on every machine."""
    total: Vector = np.zeros(len(columns))
    for k, weight in enumerate(weights):
        if weight:
            total += weight * columns[:, k]
    return total
