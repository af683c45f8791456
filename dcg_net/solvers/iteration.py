"""The part of a solve that depends on s: from the starting point to the verdict."""

import math
from collections.abc import Coroutine
from functools import partial
from typing import Any

import numpy as np

from dcg_net.solvers.admm import admm
from dcg_net.solvers.advice import admm_not_definite
from dcg_net.solvers.basis import Basis
from dcg_net.solvers.cg import cg
from dcg_net.solvers.classic import classic
from dcg_net.solvers.collective import Collective
from dcg_net.solvers.elimination.along_tree import Factored
from dcg_net.solvers.facts import Affordable, Facts
from dcg_net.solvers.reduction import Flag
from dcg_net.solvers.restart_cycle import RestartCycle
from dcg_net.solvers.setup import Setup
from dcg_net.solvers.start import agree_on_start, rebuild_private
from dcg_net.solvers.stopping import ConvergenceMonitor
from dcg_net.solvers.system import LocalMatrix
from dcg_net.solvers.task import NO_START, Task
from dcg_net.solvers.verdict import Verdict, conclude
from dcg_net.values.arrays import Vector


class Iteration:
    """One attempt at one right-hand side: `start`, with a tree `refine`, and then `finish`."""

    def __init__(self, net: Collective, task: Task, facts: Facts, setup: Setup) -> None:
        self._net, self._task, self._facts = net, task, facts
        limit = 0 if setup.not_definite else task.options.iteration_limit(facts.size)
        self._monitor = ConvergenceMonitor(net, setup.S, task.progress, facts.length, limit)
        self._s_local: Vector
        self._x0: Vector | None = None

    async def start(self, setup: Setup, tree: Factored | None) -> None:
        """Agree on the starting point, and measure its residual and that of the tree's solution."""
        net, task, facts = self._net, self._task, self._facts
        s_local, x0 = await _scaled_start(net, task, setup.exponent, facts, with_x0=True)
        if x0 is not None and task.resumes_without_progress(facts.furthest):
            await rebuild_private(net, setup.S, s_local, x0)
        self._s_local, self._x0 = s_local, x0
        task.progress.resume(x0, max(facts.furthest, 0))
        # Residuals are judged row by row only with a preconditioner, since that needs S's
        # diagonal, which an agent otherwise tells nobody.
        preconditioned = task.options.method == "cg" and setup.name != "none"
        by_rows = preconditioned and facts.affordable != Affordable.none
        guess = tree.guess if tree else None
        singular = tree.has_free_directions(facts.size, x0) if tree else False
        await self._monitor.open(s_local, x0, guess, singular, by_rows, *_tolerances(net, task))

    async def refine(self, tree: Factored) -> bool:
        """Do iterative refinement with the tree's factors, and say whether Schwarz is needed."""
        await self._monitor.refine(tree.apply)
        asked_for = self._task.options.preconditioner == "tree"
        suffices = tree.exact and (asked_for or not self._monitor.drifts)
        needs_more = not (suffices or self._monitor.is_done)
        if self._net.groups > 1:  # a set-up has rounds of the whole swarm
            needs_more = (await self._net.reduce(Flag(needs_more)))[0].anywhere
        return needs_more

    async def finish(self, setup: Setup) -> Verdict:
        """Run the chosen method for as long as is needed, and judge the whole swarm's outcome."""
        if not setup.not_definite:
            await self._monitor.run(partial(self._method, setup))
        ending, cause = self._monitor.ending(), ""
        if setup.not_definite and ending.status != "converged":
            ending = ending._replace(status="indefinite")
            if self._task.options.method == "admm":
                rho = math.ldexp(setup.rhos[0], setup.exponent)
                cause = admm_not_definite(setup.not_definite, rho)
        return await conclude(self._net, self._task, ending, self._facts, setup.name, cause)

    def _method(self, setup: Setup, cycle: RestartCycle) -> Coroutine[Any, Any, None]:
        overlap, options = self._net.overlap, self._task.options
        if setup.penalties:
            cold = self._x0 is None and self._task.progress.iterations == 0
            terms = self._s_local if cold else cycle.r / overlap.multiplicity
            return admm(cycle, setup.penalties, terms, self._facts.timed)
        basis = Basis(overlap, self._facts.length) if options.reorthogonalize else None
        return (cg if options.method == "cg" else classic)(cycle, setup.M, basis)


async def solve_past_deadline(net: Collective, task: Task, facts: Facts, multiply: bool) -> Verdict:
    """Return the best point whose residual is known, with no set-up and no iteration.

    Without `multiply`, not even one product with S is taken. The answer is then a starting point
    that an earlier attempt has measured, or else zero.
    """
    progress, known = task.progress, task.progress.measured if facts.measured else None
    s_local, x0 = await _scaled_start(net, task, 0, facts, with_x0=multiply)
    progress.resume(x0, max(facts.furthest, 0))
    monitor = ConvergenceMonitor(
        net, LocalMatrix(task.block.S, 0, progress), progress, facts.length, 0
    )
    await monitor.open(s_local, x0, None, False, False, *_tolerances(net, task))
    name = progress.preconditioner or "none"
    return await conclude(net, task, monitor.settle(known), facts, name)


async def _scaled_start(
    net: Collective, task: Task, S_exponent: int, facts: Facts, with_x0: bool
) -> tuple[Vector, Vector | None]:
    """Return this agent's term of s, and the starting point that all agree on, both scaled."""
    # With the largest entry of s near 1, no square of a residual overflows or vanishes.
    exponent = math.frexp(facts.largest_s)[1] - 1
    task.progress.rescale(exponent - S_exponent, math.ldexp(1, exponent))
    x0 = None
    if with_x0 and facts.furthest > NO_START:
        x0 = np.ldexp(task.last_iterate(), S_exponent - exponent)
        await agree_on_start(net, x0, task.headway)
    return np.ldexp(task.block.s, -exponent), x0


def _tolerances(net: Collective, task: Task) -> tuple[float, float]:
    """Return this group's share of rtol and atol, so that they hold for the whole system."""
    rtol, atol = task.options.rtol, task.options.atol / task.progress.unit
    if net.groups > 1:
        share = math.sqrt(0.5) if rtol and atol else 1 - 1e-12
        return rtol * share, atol * share / math.sqrt(net.groups)
    return rtol, atol
