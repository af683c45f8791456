"""One agent's side of a solve: choose, set up, iterate, and judge the whole swarm's outcome."""

import hashlib
import math
import struct
from collections.abc import Coroutine, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from dcg_net.problem.block import Block, matrix_digest
from dcg_net.solvers import factor, preconditioners
from dcg_net.solvers.admm import admm, typical_diagonal
from dcg_net.solvers.advice import admm_not_definite, advice
from dcg_net.solvers.basis import Basis
from dcg_net.solvers.cg import cg
from dcg_net.solvers.classic import classic
from dcg_net.solvers.collective import Collective
from dcg_net.solvers.options import SolverOptions
from dcg_net.solvers.result import Result
from dcg_net.solvers.start import agree_on_start, rebuild_private
from dcg_net.solvers.stopping import Referee
from dcg_net.solvers.sweep import Sweep
from dcg_net.solvers.system import LocalMatrix
from dcg_net.solvers.task import NO_START, Task
from dcg_net.solvers.verdict import conclude
from dcg_net.values.arrays import Matrix, largest

_BUILDERS = {
    "jacobi": preconditioners.jacobi,
    "block": preconditioners.block,
    "schwarz": preconditioners.schwarz,
}
_FACTS = struct.Struct("<8s8sBddIIq")


class Choice(IntEnum):
    """What `auto` can afford on a block. The swarm takes the highest of its blocks' values."""

    schwarz = 0
    block = 1
    jacobi = 2
    none = 3


class Facts(NamedTuple):
    """What the agents tell one another before a solve, so that all choose alike: an entry each."""

    matrices: tuple[bytes, ...]
    prepared_for: tuple[bytes, ...]
    choices: tuple[int, ...]
    largest_S: tuple[float, ...]
    largest_s: tuple[float, ...]
    sizes: tuple[int, ...]
    lengths: tuple[int, ...]
    claims: tuple[int, ...]
    """See `Task.claim`."""

    @classmethod
    def read(cls, rows: Sequence[bytes]) -> "Facts":
        return cls(*zip(*map(_FACTS.unpack, rows), strict=True))


@dataclass
class _Setup:
    """Everything that depends on the matrices and not on s."""

    key: bytes
    S: LocalMatrix
    exponent: int
    name: str
    M: preconditioners.Preconditioner | None = None
    local: factor.Factor | None = None
    rho: float = 0.0
    not_definite: Sequence[str] = ()


class Solver:
    """Keeps its set-up from solve to solve, for as long as every agent's S stays the same."""

    def __init__(self) -> None:
        self._studied = b""
        self._S: Matrix = None
        self._choice = Choice.none
        self._largest = 0.0
        self._setup: _Setup | None = None

    @property
    def preconditioner(self) -> str | None:
        return self._setup.name if self._setup else None

    def knows(self, block: Block) -> bool:
        return self._studied == matrix_digest(block) and not isinstance(block.S, LinearOperator)

    def study(self, block: Block) -> None:
        """Look a new matrix over. For a large one this is a long local step."""
        S, n = block.S, block.indices.size
        if isinstance(S, LinearOperator):
            probe = np.cos(np.arange(n, dtype=float) ** 2)
            LocalMatrix(S, 0).multiply(probe, probe)
            choice, size = Choice.none, largest(probe)
        else:
            if not sparse.issparse(S) and n > factor.SMALL and np.count_nonzero(S) < n * n / 10:
                S = sparse.csr_array(S)
            cheaper = Choice.jacobi if sparse.issparse(S) else Choice.block
            choice, size = Choice.schwarz if factor.affordable(S) else cheaper, largest(S)
        self._studied, self._S, self._choice, self._largest = matrix_digest(block), S, choice, size

    def facts(self, task: Task) -> bytes:
        block = task.block
        # An operator may have changed behind its unchanged digest.
        reusable = self._setup is not None and not self._setup.S.is_operator
        return _FACTS.pack(
            self._studied[:8],
            self._setup.key if self._setup and reusable else b"",
            self._choice,
            self._largest,
            largest(block.s),
            block.size,
            block.indices.size,
            task.claim,
        )

    async def set_up(self, net: Collective, options: SolverOptions, facts: Facts) -> None:
        """Build the preconditioner or ADMM's factor, unless all agents still have theirs."""
        name = options.resolve(Choice(max(facts.choices)).name)
        what = f"{options.preconditioner} {name} {options.method == 'admm'} {options.rho}".encode()
        key = hashlib.blake2b(b"".join(facts.matrices) + what, digest_size=8).digest()
        if facts.prepared_for.count(key) == len(facts.prepared_for):
            return
        self._setup = None
        # Powers of two scale without rounding. S is copied only if its squares could overflow.
        magnitude, exponent = math.frexp(max(facts.largest_S) or 1.0)
        if abs(exponent) < 60:
            magnitude, exponent = math.ldexp(magnitude, exponent), 0
        setup = _Setup(key, LocalMatrix(self._S, -exponent), exponent, name)
        automatic_jacobi = (options.preconditioner, name) == ("auto", "jacobi")
        if automatic_jacobi and await preconditioners.has_even_diagonal(net, self._S):
            setup.name = name = "none"
        if name != "none" or options.method == "admm":
            entries, failed = await setup.S.entries(net), b""
            try:
                if options.method == "admm":
                    given = options.rho and math.ldexp(options.rho, -exponent)
                    setup.rho = given or await typical_diagonal(net, entries) or magnitude
                    make = partial(factor.exact, entries, setup.rho)
                    setup.local = await preconditioners.local_step(net, make)
                else:
                    setup.M = await _BUILDERS[name](net, entries, magnitude)
            except factor.NotDefinite:
                failed = b"!"
            rows = await net.gather(failed)
            setup.not_definite = [n for n, row in zip(net.names, rows, strict=True) if row]
        self._setup = setup

    async def iterate(self, net: Collective, task: Task, facts: Facts) -> Result:
        setup, options, progress = self._setup, task.options, task.progress
        assert setup is not None
        # With the largest entry of s near 1, no square of a residual overflows or vanishes.
        exponent = math.frexp(max(facts.largest_s))[1] - 1
        s_local, unit = np.ldexp(task.block.s, -exponent), math.ldexp(1, exponent)
        x0, furthest = None, max(facts.claims)
        if furthest > NO_START:
            x0 = np.ldexp(task.last_iterate(), setup.exponent - exponent)
            await agree_on_start(net, x0, task.claim)
            if task.claim < 0 < furthest:
                await rebuild_private(net, setup.S, s_local, x0)
        progress.resume(x0, exponent - setup.exponent, max(furthest, 0), unit)
        referee = Referee(net, setup.S, s_local, progress)

        def method(sweep: Sweep) -> Coroutine[Any, Any, None]:
            if setup.local:
                cold = x0 is None and progress.iterations == 0
                terms = s_local if cold else sweep.r / net.overlap.multiplicity
                return admm(sweep, setup.local, setup.rho, terms)
            basis = Basis(net.overlap, max(facts.lengths)) if options.reorthogonalize else None
            return (cg if options.method == "cg" else classic)(sweep, setup.M, basis)

        # Each group takes a share of the tolerance, so that it holds for the whole.
        rtol, atol = options.rtol, options.atol / unit
        if net.groups > 1:
            share = math.sqrt(0.5) if rtol and atol else 1 - 1e-12
            rtol, atol = rtol * share, atol * share / math.sqrt(net.groups)
        limit = 0 if setup.not_definite else options.iteration_limit(max(facts.sizes))
        ending = await referee.run(method, x0, rtol, atol, limit)
        result = await conclude(net, task, ending)
        result.unknowns, result.preconditioner = max(facts.sizes), setup.name
        if setup.not_definite and not result.converged:
            result.status = "indefinite"
        result.message = advice(result)
        if result.status == "indefinite" and setup.not_definite and options.method == "admm":
            rho = math.ldexp(setup.rho, setup.exponent)
            result.message = admm_not_definite(setup.not_definite, rho)
        return result
