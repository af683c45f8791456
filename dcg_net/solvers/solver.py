"""One agent's side of a solve: choose, set up, iterate, and judge the whole swarm's outcome."""

import math
from collections.abc import Coroutine, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dcg_net.errors import InputError
from dcg_net.problem.block import matrix_digest
from dcg_net.solvers import factor, preconditioners
from dcg_net.solvers.admm import admm, typical_diagonal
from dcg_net.solvers.advice import admm_not_definite, lighter
from dcg_net.solvers.basis import Basis
from dcg_net.solvers.cg import cg
from dcg_net.solvers.classic import classic
from dcg_net.solvers.collective import Collective, StepName, Tally
from dcg_net.solvers.facts import Choice, Facts, Study, common, fingerprint, study
from dcg_net.solvers.start import agree_on_start, rebuild_private
from dcg_net.solvers.steps import Steps
from dcg_net.solvers.stopping import Ending, Referee
from dcg_net.solvers.sweep import Sweep
from dcg_net.solvers.system import LocalMatrix
from dcg_net.solvers.task import NO_START, Task
from dcg_net.solvers.verdict import Verdict, conclude
from dcg_net.values.arrays import Vector, largest

_BUILDERS = {
    "jacobi": preconditioners.jacobi,
    "block": preconditioners.block,
    "schwarz": preconditioners.schwarz,
}


@dataclass(frozen=True)
class Setup:
    """Everything that depends on the matrices and not on s."""

    key: int
    S: LocalMatrix
    exponent: int
    name: str
    M: preconditioners.Preconditioner | None = None
    local: factor.Factor | None = None
    rho: float = 0.0
    not_definite: Sequence[str] = ()


class Solver:
    """Keeps a study and a set-up from solve to solve, for as long as the matrices stay the same.

    Both are complete before they are kept, and are kept from the event loop alone. An operator may
    have changed behind its unchanged digest, so nothing is kept of one.
    """

    def __init__(self) -> None:
        self._studied: tuple[bytes, Study] | None = None
        self._setup: Setup | None = None

    def forget(self) -> None:
        self._studied = self._setup = None

    async def study(self, net: Collective, task: Task) -> Study:
        if task.is_operator:
            return await net.offload(partial(study, task), "operator")
        digest = matrix_digest(task.block)
        if self._studied is None or self._studied[0] != digest:
            if task.block.indices.size <= factor.SMALL:
                found = study(task)
            else:
                name = StepName(fingerprint(digest), 0)
                found = await net.offload(partial(study, task), "arithmetic", name)
            self._studied = digest, found
        return self._studied[1]

    def facts(self, name: str, task: Task, found: Study) -> Facts:
        block, progress = task.block, task.progress
        prepared = self._setup.key if self._setup and not task.is_operator else 0
        measured = progress.measured.attempt if progress.measured else 0
        return Facts(
            (prepared, -prepared),
            (measured, -measured),
            int(found.affordable),
            found.largest,
            largest(block.s),
            block.size,
            block.indices.size,
            task.headway,
            progress.timed,
            fingerprint(matrix_digest(block), name.encode()),
        )

    async def set_up(self, net: Collective, task: Task, found: Study, facts: Facts) -> Setup:
        """Build the preconditioner or ADMM's factor, unless all agents still have theirs."""
        options = task.options
        name = options.resolve(Choice(facts.affordable).name)
        what = facts.matrices, options.preconditioner, name, options.method == "admm", options.rho
        key = fingerprint(str(what).encode())
        if self._setup and common(facts.prepared) == key:
            return self._setup
        self._setup = None
        try:
            setup = await _build(net, task, found, facts, key, name)
        except MemoryError:
            raise InputError(lighter(options.method, name, task.block.indices.size)) from None
        self._setup = None if task.is_operator else setup
        return setup


async def _build(
    net: Collective, task: Task, found: Study, facts: Facts, key: int, name: str
) -> Setup:
    options = task.options
    # Powers of two scale without rounding. S is copied only if its squares could overflow.
    magnitude, exponent = math.frexp(facts.largest_S or 1.0)
    if abs(exponent) < 60:
        magnitude, exponent = math.ldexp(magnitude, exponent), 0
    automatic_jacobi = (options.preconditioner, name) == ("auto", "jacobi")
    if automatic_jacobi and await preconditioners.has_even_diagonal(net, found.S):
        name = "none"
    S = LocalMatrix(found.S, -exponent, task.progress if task.is_operator else None)
    setup = Setup(key, S, exponent, name)
    if name == "none" and options.method != "admm":
        return setup
    # With an operator anywhere, the digests do not tell whether the entries are the same.
    steps = Steps(net, None if facts.affordable == Choice.none else key)
    entries, failed = await S.entries(net), False
    try:
        if options.method == "admm":
            given = options.rho and math.ldexp(options.rho, -exponent)
            setup = replace(setup, rho=given or await typical_diagonal(net, entries) or magnitude)
            setup = replace(setup, local=await steps(partial(factor.exact, entries, setup.rho)))
        else:
            setup = replace(setup, M=await _BUILDERS[name](net, steps, entries, magnitude))
    except factor.NotDefinite:
        failed = True
    if (await net.tally(Tally([failed], []))).highs[0]:
        rows = await net.gather(b"!" * failed)
        names = [name for name, row in zip(net.names, rows, strict=True) if row]
        return replace(setup, not_definite=names)
    return setup


async def iterate(net: Collective, task: Task, setup: Setup, facts: Facts) -> Verdict:
    options, progress = task.options, task.progress
    s_local, x0 = await _start(net, task, setup, facts, with_x0=True)
    if x0 is not None and task.resumes_without_progress(facts.furthest):
        await rebuild_private(net, setup.S, s_local, x0)
    progress.resume(x0, max(facts.furthest, 0))

    def method(sweep: Sweep) -> Coroutine[Any, Any, None]:
        if setup.local:
            cold = x0 is None and progress.iterations == 0
            terms = s_local if cold else sweep.r / net.overlap.multiplicity
            return admm(sweep, setup.local, setup.rho, terms, facts.timed)
        basis = Basis(net.overlap, facts.length) if options.reorthogonalize else None
        return (cg if options.method == "cg" else classic)(sweep, setup.M, basis)

    limit = 0 if setup.not_definite else options.iteration_limit(facts.size)
    referee = Referee(net, setup.S, s_local, progress, *_tolerances(net, task))
    ending, cause = await referee.run(method, x0, limit), ""
    if setup.not_definite and ending.status != "converged":
        ending = ending._replace(status="indefinite")
        if options.method == "admm":
            cause = admm_not_definite(setup.not_definite, math.ldexp(setup.rho, setup.exponent))
    return await conclude(net, task, ending, facts.size, setup.name, cause)


async def wind_up(net: Collective, task: Task, facts: Facts, multiply: bool) -> Verdict:
    """Past the deadline: no set-up and no iteration, but the best point whose residual is known.

    If even one product takes too long to `multiply`, that is the starting point, or else zero.
    """
    progress, known = task.progress, task.progress.measured if common(facts.measured) else None
    bare = Setup(0, LocalMatrix(task.block.S, 0, progress), 0, progress.preconditioner or "none")
    s_local, x0 = await _start(net, task, bare, facts, with_x0=multiply)
    progress.resume(x0, max(facts.furthest, 0))
    referee = Referee(net, bare.S, s_local, progress, *_tolerances(net, task))
    ending: Ending = await referee.settle(x0, known)
    return await conclude(net, task, ending, facts.size, bare.name)


async def _start(
    net: Collective, task: Task, setup: Setup, facts: Facts, with_x0: bool
) -> tuple[Vector, Vector | None]:
    """This agent's term of s, and the starting point that all agree on, both scaled."""
    # With the largest entry of s near 1, no square of a residual overflows or vanishes.
    exponent = math.frexp(facts.largest_s)[1] - 1
    task.progress.rescale(exponent - setup.exponent, math.ldexp(1, exponent))
    x0 = None
    if with_x0 and facts.furthest > NO_START:
        x0 = np.ldexp(task.last_iterate(), setup.exponent - exponent)
        await agree_on_start(net, x0, task.headway)
    return np.ldexp(task.block.s, -exponent), x0


def _tolerances(net: Collective, task: Task) -> tuple[float, float]:
    """Each group takes a share of rtol and atol, so that they hold for the whole."""
    rtol, atol = task.options.rtol, task.options.atol / task.progress.unit
    if net.groups > 1:
        share = math.sqrt(0.5) if rtol and atol else 1 - 1e-12
        return rtol * share, atol * share / math.sqrt(net.groups)
    return rtol, atol
