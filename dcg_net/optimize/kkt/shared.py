"""The swarm's solve for the linked nodes, whose matrix is the sum of the agents' Schur complements.

Where elimination along the tree is exact, a solve is one pass, and rides on a reduction. Otherwise
the linear solver iterates, as it does for a user's blocks.
"""

import itertools
from typing import Any

import numpy as np

from dcg_net.optimize.communicator import Communicator, Terminated
from dcg_net.optimize.parameters import Refinement
from dcg_net.problem.block import Block
from dcg_net.solvers.collective import Collective, RiderStatus
from dcg_net.solvers.digests import key_of
from dcg_net.solvers.elimination import along_tree
from dcg_net.solvers.elimination.fronts import Fit, Fronts
from dcg_net.solvers.elimination.tree import Elimination, Entries, Pass
from dcg_net.solvers.options import SolverOptions
from dcg_net.solvers.reduction import Flag
from dcg_net.solvers.solver import Solver
from dcg_net.solvers.task import Progress, Task
from dcg_net.values.arrays import Indices, Matrix, Vector, largest


class SharedSolver:
    """What an agent keeps from one solve to the next, and from call to call."""

    def __init__(self) -> None:
        self.tree: Elimination | None = None
        """The same at all agents: None unless they eliminate exactly."""
        self.exact_relay = 0
        self.plan = 0
        """The attempt in which all agents decided that."""
        self._options, self._solver, self._solving = SolverOptions(), Solver(), Progress()
        self._planned_for: tuple[object, SolverOptions] | None = None
        self._keys = itertools.count()
        self._loses_orthogonality = False

    def plan_on(self, net: Collective, options: SolverOptions) -> int:
        """Return the `plan` if it holds for these links and options, or else 0."""
        kept = self._planned_for
        return self.plan if kept and kept[0] is net.overlap and kept[1] == options else 0

    async def choose(
        self, comm: Communicator, indices: Indices, options: SolverOptions, relay: int, attempt: int
    ) -> None:
        """Decide between elimination and iteration. `relay` is what an exact one would need."""
        net, tree, self._planned_for = comm.net, None, None
        if along_tree.is_wanted(options) and options.allows_relay(relay):
            fronts = Fronts(net.overlap, net.tree, indices, relay > 0)
            if not await comm.any(fronts.fit(np.zeros((0, 0))) is Fit.TOO_LARGE):
                tree = Elimination(fronts)
        self.tree, self.exact_relay, self._options = tree, relay, options
        self._loses_orthogonality = False
        self.plan, self._planned_for = attempt, (net.overlap, options)

    def entries(self, S: Matrix, shift: float) -> Entries:
        """Name a block, so that the tree's factors of it are kept for further right-hand sides."""
        return Entries(S, key_of(self.plan, next(self._keys)), 1.0, 0, shift)

    def hurry(self) -> None:
        self._solving.overdue = 1.0

    async def iterate(
        self, comm: Communicator, block: Block, goal: float, limited: bool
    ) -> Vector | None:
        """Solve to a residual of `goal`. Return None if the swarm's matrix is not definite."""
        net, solver = comm.net, self._solver
        limit = self._options.max_iterations if limited else None
        changes = {"rtol": Refinement.CG_RTOL, "atol": goal, "max_iterations": limit}
        task = Task(block, self._options.model_copy(update=changes), estimate_condition=False)
        self._solving = task.progress
        task.progress.timed, task.progress.overdue = comm.progress.timed, comm.progress.overdue
        info = await solver.matrix_info(net, task)
        first_pass = solver.along_tree.ride(net, task, info)
        own = solver.facts(net, task, info), Flag(self._loses_orthogonality)
        facts, loses_orthogonality = await comm.reduce(*own, rider=first_pass)
        if loses_orthogonality.anywhere:
            task.options = task.options.model_copy(update={"reorthogonalize": True})
        if limit is None:
            most = min(Refinement.CG_ITERATIONS, Refinement.CG_PER_UNKNOWN * max(facts.size, 1))
            task.options = task.options.model_copy(update={"max_iterations": most})
        verdict = await solver.solve(net, task, info, facts, first_pass, lambda phase: None)
        comm.progress.iterations += verdict.iterations
        self._loses_orthogonality |= verdict.iterations > Refinement.CG_REORTHOGONALIZE * facts.size
        if verdict.status == "max_iterations" and limit is not None:
            raise Terminated("max_iterations", verdict.message)
        return None if verdict.status == "indefinite" else verdict.x


class NormRider:
    """Adds a vector over the slots up along the tree, and tells all agents its largest entry.

    That saves an exchange. A `Pass` may come along. Its trouble travels as cargo, since the norm
    is needed even where a factorization fails.
    """

    def __init__(self, fronts: Fronts, terms: Vector, along: Pass | None) -> None:
        self._fronts, self._terms, self._along = fronts, terms, along
        self.trouble, self.norm, self._worst = RiderStatus.NONE, np.inf, RiderStatus.NONE

    async def prepare(self) -> None:
        if self._along:
            await self._along.prepare()

    async def up(self, below: list[Any]) -> Any:
        fronts, along, cargo = self._fronts, self._along, None
        total = np.zeros(fronts.size)
        total[fronts.own_places] = self._terms[fronts.own]
        for places, (_, sums, _, _) in zip(fronts.child_places, below, strict=True):
            total[places] += np.frombuffer(sums)
        complete = total[: fronts.pivots], self._terms[fronts.private], [c[0] for c in below]
        self.norm = largest(np.concatenate(complete))
        if along:
            self._worst = max([along.trouble, *(child[2] for child in below)])
        if along and not self._worst:
            cargo, self._worst = await along.up([child[3] for child in below]), along.trouble
        return [self.norm, total[fronts.pivots :].tobytes(), int(self._worst), cargo]

    async def down(self, above: Any) -> list[Any]:
        self.norm, self._worst, cargo = above or (self.norm, self._worst, None)
        below = [None] * len(self._fronts.child_places)
        if self._along and not self._worst:
            below = await self._along.down(cargo)
        return [[self.norm, int(self._worst), cargo] for cargo in below]

    def end(self, trouble: RiderStatus) -> None:
        if self._along:
            self._along.end(RiderStatus(max(trouble, self._worst)))
