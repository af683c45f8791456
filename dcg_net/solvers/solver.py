"""One agent's side of a solve: choose, set up, iterate, and judge the whole swarm's outcome."""

import math
from collections.abc import Callable, Coroutine
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dcg_net.errors import InputError
from dcg_net.solvers.admm import admm
from dcg_net.solvers.advice import admm_not_definite, lighter
from dcg_net.solvers.basis import Basis
from dcg_net.solvers.cg import cg
from dcg_net.solvers.classic import classic
from dcg_net.solvers.collective import Collective, StepName
from dcg_net.solvers.digests import fingerprint, key_of
from dcg_net.solvers.elimination import along_tree
from dcg_net.solvers.elimination.along_tree import AlongTree, Factored, TreeFacts
from dcg_net.solvers.elimination.tree import Pass
from dcg_net.solvers.facts import Affordable, Facts, MatrixInfo, inspect_matrix
from dcg_net.solvers.preconditioners import Preconditioner
from dcg_net.solvers.preconditioners.factor import SMALL
from dcg_net.solvers.reduction import Flag
from dcg_net.solvers.restart_cycle import RestartCycle
from dcg_net.solvers.setup import Setup, bare, build
from dcg_net.solvers.start import agree_on_start, rebuild_private
from dcg_net.solvers.stopping import ConvergenceMonitor
from dcg_net.solvers.system import LocalMatrix
from dcg_net.solvers.task import NO_START, Task
from dcg_net.solvers.verdict import Verdict, conclude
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
        self._inspected = self._setup = None
        self.along_tree.forget(declined=False)

    async def matrix_info(self, net: Collective, task: Task) -> MatrixInfo:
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
        """There is no study of a matrix that comes after the deadline."""
        block, progress = task.block, task.progress
        prepared = self._setup.key if self._setup and not task.is_operator else 0
        measured = progress.measured.attempt if progress.measured else 0
        tree = self.along_tree.facts(net, task, info) if info else TreeFacts()
        return Facts(
            prepared,
            measured,
            tree.eliminated,
            tree.rung,
            int(info.affordable if info else Affordable.none),
            int(tree.fit),
            int(tree.relayed_fit),
            net.tree.relay,
            info.largest if info else 0.0,
            largest(block.s),
            block.size,
            block.indices.size,
            task.headway,
            progress.timed,
            key_of(info and info.key, net.overlap.name),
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
        """`first_pass` is a first pass that the agreement carried. `enter` hears of each phase."""
        options, progress = task.options, task.progress
        enter("setup")
        setup, tree = await self._begin(net, task, info, facts, first_pass)
        progress.preconditioner = setup.name
        enter("iterate")
        s_local, x0 = await _start(net, task, setup.exponent, facts, with_x0=True)
        if x0 is not None and task.resumes_without_progress(facts.furthest):
            await rebuild_private(net, setup.S, s_local, x0)
        progress.resume(x0, max(facts.furthest, 0))
        limit = 0 if setup.not_definite else options.iteration_limit(facts.size)
        monitor = ConvergenceMonitor(net, setup.S, progress, facts.length, limit)
        # With no preconditioner, an agent tells nobody its diagonal.
        by_rows = (
            options.method == "cg" and setup.name != "none" and facts.affordable != Affordable.none
        )
        guess, free = (
            (tree.guess, tree.has_free_directions(facts.size, x0)) if tree else (None, False)
        )
        await monitor.open(s_local, x0, guess, free, by_rows, *_tolerances(net, task))

        if tree:
            await monitor.refine(tree.apply)
            asked_for = options.preconditioner == "tree"
            suffices = tree.exact and (asked_for or not monitor.drifts)
            needs_more = not (suffices or monitor.is_done)
            if net.groups > 1:  # a set-up has rounds of the whole swarm
                needs_more = (await net.reduce(Flag(needs_more)))[0].anywhere
            if needs_more:
                enter("setup")
                setup = await self._set_up(net, task, info, facts, "schwarz")
                enter("iterate")
            setup = _with_tree(setup, tree, asked_for)
            progress.preconditioner = setup.name

        def method(cycle: RestartCycle) -> Coroutine[Any, Any, None]:
            if setup.penalties:
                cold = x0 is None and progress.iterations == 0
                terms = s_local if cold else cycle.r / net.overlap.multiplicity
                return admm(cycle, setup.penalties, terms, facts.timed)
            basis = Basis(net.overlap, facts.length) if options.reorthogonalize else None
            return (cg if options.method == "cg" else classic)(cycle, setup.M, basis)

        if not setup.not_definite:
            await monitor.run(method)
        ending, cause = monitor.ending(), ""
        if setup.not_definite and ending.status != "converged":
            ending = ending._replace(status="indefinite")
            if options.method == "admm":
                cause = admm_not_definite(
                    setup.not_definite, math.ldexp(setup.rhos[0], setup.exponent)
                )
        return await conclude(net, task, ending, facts, setup.name, cause)

    async def _begin(
        self, net: Collective, task: Task, info: MatrixInfo, facts: Facts, first_pass: Pass | None
    ) -> tuple[Setup, Factored | None]:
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
    """A tree that leaves indices out is singular: it needs Schwarz beside it or in its place."""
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


async def solve_past_deadline(net: Collective, task: Task, facts: Facts, multiply: bool) -> Verdict:
    """Past the deadline: no set-up and no iteration, but the best point whose residual is known.

    If even one product takes too long to `multiply`, that is the starting point, or else zero.
    """
    progress, known = task.progress, task.progress.measured if facts.measured else None
    s_local, x0 = await _start(net, task, 0, facts, with_x0=multiply)
    progress.resume(x0, max(facts.furthest, 0))
    monitor = ConvergenceMonitor(
        net, LocalMatrix(task.block.S, 0, progress), progress, facts.length, 0
    )
    await monitor.open(s_local, x0, None, False, False, *_tolerances(net, task))
    name = progress.preconditioner or "none"
    return await conclude(net, task, monitor.settle(known), facts, name)


async def _start(
    net: Collective, task: Task, S_exponent: int, facts: Facts, with_x0: bool
) -> tuple[Vector, Vector | None]:
    """This agent's term of s, and the starting point that all agree on, both scaled."""
    # With the largest entry of s near 1, no square of a residual overflows or vanishes.
    exponent = math.frexp(facts.largest_s)[1] - 1
    task.progress.rescale(exponent - S_exponent, math.ldexp(1, exponent))
    x0 = None
    if with_x0 and facts.furthest > NO_START:
        x0 = np.ldexp(task.last_iterate(), S_exponent - exponent)
        await agree_on_start(net, x0, task.headway)
    return np.ldexp(task.block.s, -exponent), x0


def _tolerances(net: Collective, task: Task) -> tuple[float, float]:
    """Each group takes a share of rtol and atol, so that they hold for the whole."""
    rtol, atol = task.options.rtol, task.options.atol / task.progress.unit
    if net.groups > 1:
        share = math.sqrt(0.5) if rtol and atol else 1 - 1e-12
        return rtol * share, atol * share / math.sqrt(net.groups)
    return rtol, atol
