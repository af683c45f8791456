"""One agent's side of a solve: choosing the set-up, and keeping it from solve to solve.

A caller takes `matrix_info`, reduces `facts` over the swarm, and calls `solve` with the result.
That has these phases, of which all but the first are in `iteration.py`, since they depend on s:

    _prepare    factors S along the tree, or else builds a preconditioner or ADMM's factor
    start       agrees on x₀, and measures its residual
    refine      with a tree, does iterative refinement; if that falls short, Schwarz is built
    finish      runs CG or ADMM until the stopping test is met, and gives the verdict
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dcg_net.errors import InputError
from dcg_net.solvers.advice import lighter
from dcg_net.solvers.collective import Collective, StepName
from dcg_net.solvers.digests import fingerprint, key_of
from dcg_net.solvers.elimination import along_tree
from dcg_net.solvers.elimination.along_tree import AlongTree, Factored, TreeFacts
from dcg_net.solvers.elimination.tree import Pass
from dcg_net.solvers.facts import Affordable, Facts, MatrixInfo, inspect_matrix
from dcg_net.solvers.iteration import Iteration
from dcg_net.solvers.preconditioners import Preconditioner
from dcg_net.solvers.preconditioners.factor import SMALL
from dcg_net.solvers.setup import Setup, bare, build
from dcg_net.solvers.task import Task
from dcg_net.solvers.verdict import Verdict
from dcg_net.values.arrays import Vector, largest


class Solver:
    """Keeps what it has found from solve to solve, for as long as the matrices stay the same.

    Only what is complete is kept, and from the event loop alone. An operator may have changed
    behind its unchanged digest, so nothing is kept of one.
    """

    def __init__(self) -> None:
        self.along_tree = AlongTree()
        self._inspected: tuple[bytes, MatrixInfo] | None = None
        self._setup: Setup | None = None

    def forget(self) -> None:
        """Drop all that is kept, and so free the factors."""
        self._inspected = self._setup = None
        self.along_tree.forget(declined=False)

    async def matrix_info(self, net: Collective, task: Task) -> MatrixInfo:
        """Inspect the task's matrix, unless it is the same as last time."""
        digest = task.matrix_digest
        if self._inspected and self._inspected[0] == digest and not task.is_operator:
            return self._inspected[1]
        step = partial(inspect_matrix, task, key := fingerprint(digest))
        if task.is_operator:
            return await net.offload(step, "operator")
        small = task.block.indices.size <= SMALL
        info = step() if small else await net.offload(step, "arithmetic", StepName(key, 0))
        self._inspected = digest, info
        return info

    def facts(self, net: Collective, task: Task, info: MatrixInfo | None) -> Facts:
        """Return this agent's term of the facts. `info` is None if the deadline has passed."""
        block, progress = task.block, task.progress
        prepared = self._setup.key if self._setup and not task.is_operator else 0
        measured = progress.measured.attempt if progress.measured else 0
        tree = self.along_tree.facts(net, task, info) if info else TreeFacts()
        return Facts(
            prepared=prepared,
            measured=measured,
            eliminated=tree.eliminated,
            rung=tree.rung,
            affordable=int(info.affordable if info else Affordable.none),
            fit=int(tree.fit),
            relayed_fit=int(tree.relayed_fit),
            exact_relay=net.tree.relay,
            largest_S=info.largest if info else 0.0,
            largest_s=largest(block.s),
            size=block.size,
            length=block.indices.size,
            furthest=task.headway,
            timed=progress.timed,
            matrices=key_of(info and info.key, net.overlap.name),
        )

    async def solve(
        self,
        net: Collective,
        task: Task,
        info: MatrixInfo,
        facts: Facts,
        first_pass: Pass | None,
        enter: Callable[[str], object],
    ) -> Verdict:
        """Set up, iterate, and return the verdict.

        `first_pass` is the elimination that rode on the agreement, if any. `enter` is called with
        the name of each phase as it begins.
        """
        enter("setup")
        setup, tree = await self._prepare(net, task, info, facts, first_pass)
        task.progress.preconditioner = setup.name

        enter("iterate")
        iteration = Iteration(net, task, facts, setup)
        await iteration.start(setup, tree)
        if tree:
            if await iteration.refine(tree):
                enter("setup")
                setup = await self._set_up(net, task, info, facts, "schwarz")
                enter("iterate")
            setup = _with_tree(setup, tree, asked_for=task.options.preconditioner == "tree")
            task.progress.preconditioner = setup.name
        return await iteration.finish(setup)

    async def _prepare(
        self, net: Collective, task: Task, info: MatrixInfo, facts: Facts, first_pass: Pass | None
    ) -> tuple[Setup, Factored | None]:
        """Factor S along the tree if that is chosen and succeeds, or else set a method up."""
        if not along_tree.is_chosen(task.options, facts):
            self.along_tree.forget(declined=along_tree.is_wanted(task.options))
        else:
            setup = bare(task, info, facts, "tree")
            try:
                tree = await self.along_tree.factor(net, task, info, facts, setup, first_pass)
            except MemoryError:
                raise InputError(lighter("cg", "tree", task.block.indices.size)) from None
            if tree:
                self._setup = None if tree.exact else self._setup
                return setup, tree
            if task.options.preconditioner == "tree":
                return replace(setup, not_definite=net.names), None
        name = task.options.resolve(Affordable(facts.affordable).name)
        return await self._set_up(net, task, info, facts, name), None

    async def _set_up(
        self, net: Collective, task: Task, info: MatrixInfo, facts: Facts, name: str
    ) -> Setup:
        """Build the preconditioner or ADMM's factor, unless all agents still have theirs."""
        options = task.options
        what = facts.matrices, options.preconditioner, name, options.method == "admm", options.rho
        key = key_of(*what)
        if self._setup and facts.prepared == key:
            return self._setup
        self._setup, setup = None, replace(bare(task, info, facts, name), key=key)
        try:
            setup = await build(net, task, info, facts, setup)
        except MemoryError:
            raise InputError(lighter(options.method, name, task.block.indices.size)) from None
        self._setup = None if task.is_operator else setup
        return setup


def _with_tree(setup: Setup, tree: Factored, asked_for: bool) -> Setup:
    """Make the tree's factors the preconditioner, or a term of it.

    Factors that leave indices out are singular. Then Schwarz is added to them if the user has
    `asked_for` the tree, and else takes their place.
    """
    if tree.exact and setup.name == "tree":
        return replace(setup, M=tree.apply)
    if not (asked_for and (schwarz := setup.M)):
        return setup

    async def both(net: Collective, r: Vector, out: Vector) -> None:
        local = np.empty(r.size)
        await schwarz(net, r, local)
        await tree.apply(net, r, out)
        out += local

    M: Preconditioner = both
    return replace(setup, M=M, name="tree")
