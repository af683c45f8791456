"""Newton's system, which each agent condenses and the swarm solves.

The matrix is the sum of the agents' own. Each eliminates its private nodes, which leaves a block
over its linked ones: the paper's Schur system. If those are shared variables, a block may be
indefinite, and only the sum must not be. If they are multipliers, the blocks are negated.
"""

from collections.abc import Awaitable, Sequence
from functools import partial
from typing import Any

import numpy as np

from dcg_net.optimize.communicator import Communicator, Ended
from dcg_net.optimize.formulation.standard_form import StandardForm
from dcg_net.optimize.kkt.partitioned import PINNED, Factor, PartitionedKKT
from dcg_net.problem.block import Block, trusted_block, trusted_rhs
from dcg_net.solvers.options import SolverOptions
from dcg_net.values.arrays import Vector

MAX_ITERATIONS = 1000
"""Of one linear solve, unless the user gives a limit. An inexact step is still a step."""

MAX_EXACT = 20
"""The same, if the elimination along the tree is exact."""

SHIFT = 2e-15
"""Of a block's diagonal is added to it, for what rounding may have taken."""


class System:
    """The matrix of `pieces` plus a diagonal, with no step at the nodes that are `pinned`."""

    def __init__(
        self,
        form: StandardForm,
        pieces: PartitionedKKT,
        diagonal: Vector,
        pinned: np.ndarray,
        definite: bool = False,
    ) -> None:
        """For a large matrix this is a long local step. Only a `definite` one has no rows."""
        self.pieces, self.diagonal, self.pinned, self._form = pieces, diagonal, pinned, form
        is_row = form.is_row & (not definite)
        self._factor: Factor = pieces.factor(np.where(pinned, PINNED * (1 - 2 * is_row), diagonal))
        self.has_correct_inertia = self._factor.negatives == np.count_nonzero(
            is_row[pieces.private]
        )
        """Whether the model has a minimum over this agent's private variables."""
        self._sign = -1.0 if form.ties.numbering.by_multipliers and not definite else 1.0
        (nodes, slots), indices = form.links, form.ties.numbering.indices
        moves = ~pinned[nodes]
        S, self._slots, self._nodes = np.zeros((indices.size,) * 2), slots[moves], nodes[moves]
        schur = self._sign * self._factor.schur if self.has_correct_inertia else np.eye(nodes.size)
        S[self._slots[:, None], self._slots] = schur[moves][:, moves]
        on_diagonal = S.reshape(-1)[:: indices.size + 1]
        on_diagonal += SHIFT * abs(on_diagonal)
        on_diagonal[slots[~moves]] = 1
        on_diagonal[form.idle_slots] = 1
        self._block: Block = trusted_block(indices, S)
        self._moves = moves

    async def solve(
        self,
        comm: Communicator,
        options: SolverOptions,
        rhs: Vector,
        goal: float,
        quick: bool = False,
    ) -> tuple[Vector, bool]:
        """`rhs` is this agent's term. Also says whether the swarm's matrix was definite.

        That is the same at all agents. The answer means nothing unless all of them are sound.
        Where the tree is exact, a `quick` solve is one pass, whose residual is left unchecked.
        """
        private, block = await self._condense(comm, rhs)
        x, definite = None, True
        if quick and comm.is_exact:
            x, _ = await comm.one_pass(block, options)
        if x is None:
            if (limit := options.max_iterations) is None:
                limit = MAX_EXACT if comm.is_exact else MAX_ITERATIONS
            changes = {"rtol": 1e-12, "atol": goal, "max_iterations": limit}
            outcome = await comm.solve(block, options.model_copy(update=changes))
            if outcome.status == "max_iterations" and options.max_iterations is not None:
                raise Ended("max_iterations", outcome.message)
            x, definite = outcome.x, outcome.status != "indefinite"
        return await self._expand(comm, private, x), definite

    async def one_pass(
        self, comm: Communicator, options: SolverOptions, rhs: Vector, flags: Sequence[Any]
    ) -> tuple[tuple[Vector, bool] | None, list[float]]:
        """A quick `solve`, unless any agent raises one of the `flags`. Those come back too."""
        private, block = (rhs, self._block) if any(flags) else await self._condense(comm, rhs)
        x, highs = await comm.one_pass(block, options, *flags)
        return None if x is None else (await self._expand(comm, private, x), True), highs

    async def _condense(self, comm: Communicator, rhs: Vector) -> tuple[Vector, Block]:
        pieces, nodes, rhs = self.pieces, self._form.links.entries, np.where(self.pinned, 0, rhs)
        private, s = rhs[pieces.private], np.zeros(self._block.s.size)
        if self.has_correct_inertia:
            first = await self._solve_private(comm, private)
            s[self._slots] = self._sign * (rhs[nodes] - pieces.W @ first)[self._moves]
        s[~np.isfinite(s)] = 0
        return private, trusted_rhs(self._block, s)

    async def _expand(self, comm: Communicator, private: Vector, x: Vector) -> Vector:
        pieces, step = self.pieces, np.zeros(self._form.size)
        step[self._nodes] = x[self._slots]
        if self.has_correct_inertia:
            rest = private - step[self._form.links.entries] @ pieces.W
            step[pieces.private] = await self._solve_private(comm, rest)
        step[self.pinned] = 0
        return step

    def _solve_private(self, comm: Communicator, b: Vector) -> Awaitable[Vector]:
        return comm.local(partial(self._factor.solve, b), self.pieces.entries // 10, "arithmetic")

    async def refined(
        self,
        comm: Communicator,
        options: SolverOptions,
        rhs: Vector,
        goal: float,
        refinements: int,
    ) -> tuple[Vector, float]:
        """Solve until the residual of the whole system is below `goal`, or no longer falls.

        Returns the step and that residual, which is infinite if the inertia is wrong anywhere.
        """
        form, best, least = self._form, np.zeros(rhs.size), np.inf
        scale, residual = 1 / np.maximum(1, abs(self.diagonal) * form.is_row), rhs
        for turn in range(1 + refinements + comm.is_exact):
            change, definite = await self.solve(comm, options, residual, goal, not turn)
            step = best + change
            residual = rhs - self.pieces.whole @ step - self.diagonal * step
            residual[self.pinned] = 0
            await comm.add_up(form.links, residual)
            worst = abs(residual * scale).max(initial=0) if self.has_correct_inertia else np.inf
            (norm,) = await comm.max(worst)
            comm.check_time()
            if not (definite and norm < least):
                break
            best, least, gain = step, norm, least / (norm or least)
            if norm <= goal or gain < 4:
                break
            residual *= form.weights
        return best, least


async def factored(
    comm: Communicator,
    form: StandardForm,
    pieces: PartitionedKKT,
    diagonal: Vector,
    pinned: np.ndarray,
    definite: bool = False,
) -> System:
    return await comm.local(partial(System, form, pieces, diagonal, pinned, definite), pieces.work)
