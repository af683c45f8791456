"""The kinds of job that a swarm does together: a solve, a sum, and adding up shared entries."""

import hashlib
import time
from collections.abc import Awaitable, Callable, Sequence
from functools import lru_cache, partial, reduce
from typing import Protocol, TypeVar

import numpy as np

from dcg_net.errors import SwarmError
from dcg_net.net.channel import Channel
from dcg_net.problem.block import matrix_digest
from dcg_net.solvers.options import SolverOptions
from dcg_net.solvers.preconditioners import local_step
from dcg_net.solvers.result import Result
from dcg_net.solvers.solver import Facts, Solver
from dcg_net.solvers.task import Task
from dcg_net.values.arrays import Indices, Vector

Keep = Callable[[Result], Awaitable[None]]


Answer = TypeVar("Answer", covariant=True)


class Work(Protocol[Answer]):
    indices: Indices | None
    terms: str
    """What all agents must have asked for alike, as words separated by spaces."""
    digest: bytes
    """Of this agent's own input, which must be the same if it returns after a crash."""

    async def facts(self, net: Channel) -> bytes:
        """What to tell all others before beginning."""

    async def perform(self, net: Channel, facts: Sequence[bytes], solve_id: str) -> Answer:
        """Runs again from the top after each fault."""


def digest(*parts: bytes) -> bytes:
    return hashlib.blake2b(b"".join(parts), digest_size=8).digest()


class Sum:
    indices: Indices | None = None

    def __init__(self, values: Vector) -> None:
        self._values = values
        self.terms, self.digest = (
            f"sum shape={values.shape}".replace(", ", ","),
            digest(values.tobytes()),
        )

    async def facts(self, net: Channel) -> bytes:
        return b""

    async def perform(self, net: Channel, facts: Sequence[bytes], solve_id: str) -> Vector:
        total: Vector = np.array(await net.sum(self._values.ravel().tolist()))
        if net.groups > 1:
            rows = await net.gather(total.tobytes() if net.is_root else b"")
            total = reduce(np.add, map(np.frombuffer, filter(None, rows)), np.zeros(total.size))
        return total.reshape(self._values.shape)


class Share:
    terms = "share"

    def __init__(self, indices: Indices, values: Vector) -> None:
        self.indices: Indices | None = indices
        self._values, self.digest = values, digest(indices.tobytes(), values.tobytes())

    async def facts(self, net: Channel) -> bytes:
        return b""

    async def perform(self, net: Channel, facts: Sequence[bytes], solve_id: str) -> Vector:
        total = self._values.copy()
        await net.exchange(total)
        return total


class Solve:
    """`keep` gets the result before the others are told that this agent holds it."""

    def __init__(self, task: Task, solver: Solver, keep: Keep | None) -> None:
        block = task.block
        self.task, self._solver, self._keep = task, solver, keep
        self.indices: Indices | None = block.indices
        self.terms = _terms(task.options)
        self.digest = digest(matrix_digest(block), block.s.tobytes(), self.terms.encode())
        self._attempts = 0
        self._seconds = {"startup": 0.0, "setup": 0.0, "iterate": 0.0}
        self._phase, self._since = "startup", time.perf_counter()
        self._net: Channel | None = None
        self._traffic_before: dict[str, int] = {}

    async def facts(self, net: Channel) -> bytes:
        if self._net is None:
            self._traffic_before = vars(net.traffic).copy()
        self._net = net
        if self._phase != "startup":
            self._enter("startup")
        if not self._solver.knows(self.task.block):
            self._enter("setup")
            study = partial(self._solver.study, self.task.block)
            await (net.offload(study) if self.task.is_operator else local_step(net, study))
            self._enter("startup")
        return self._solver.facts(self.task)

    async def perform(self, net: Channel, facts: Sequence[bytes], solve_id: str) -> Result:
        self._attempts += 1
        self._enter("setup")
        table = Facts.read(facts)
        await self._solver.set_up(net, self.task.options, table)
        self._enter("iterate")
        result = await self._solver.iterate(net, self.task, table)
        result.solve_id = solve_id
        self._account(result)
        if self._keep:
            await self._keep(result)
        return result

    def unfinished(self, error: SwarmError, agents: int) -> Result:
        """The last iterate, after a failure of the swarm."""
        result = self.task.unfinished(error, agents)
        if self._attempts:
            result.preconditioner = self._solver.preconditioner or result.preconditioner
        self._account(result)
        return result

    def _enter(self, phase: str) -> None:
        now = time.perf_counter()
        self._seconds[self._phase] += now - self._since
        self._phase, self._since = phase, now

    def _account(self, result: Result) -> None:
        self._enter("startup")
        result.seconds, result.block_id = self._seconds.copy(), self.digest.hex()
        result.recoveries = max(self._attempts - 1, 0)
        if net := self._net:
            before, place = self._traffic_before, net.place
            result.traffic = {key: now - before[key] for key, now in vars(net.traffic).items()}
            result.graph = {
                net.overlap.name: {"neighbors": place.neighbors, "parent": place.parent}
            }


@lru_cache(maxsize=8)
def _terms(options: SolverOptions) -> str:
    return " ".join(["solve", *(f"{key}={value}" for key, value in options)])
