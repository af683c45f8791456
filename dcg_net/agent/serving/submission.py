"""One agent's block or part of a submitted job, while it waits and runs."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from dcg_net.agent.jobs.job import Call
from dcg_net.agent.jobs.order import SUBMITTED, Key
from dcg_net.agent.jobs.solve import block_digest
from dcg_net.agent.jobs.work import digest
from dcg_net.agent.serving.host import Host
from dcg_net.agent.serving.recent import FinishedJob
from dcg_net.errors import DcgError, InputError, SwarmError
from dcg_net.net.messages import NO_STEP
from dcg_net.solvers.task import Task
from dcg_net.solvers.verdict import SolveStats, build_result, unfinished

if TYPE_CHECKING:
    from dcg_net.agent.jobs.part import PartTask
    from dcg_net.agent.part_results import PartResult

Listener = Callable[[FinishedJob], None]

INITIAL = "initial"
"""The id under which a serving daemon solves the block or part that it was started with."""


def key_of(job_id: str) -> Key:
    number = int.from_bytes(digest(job_id.encode(errors="surrogatepass"))) >> 2
    return Key(NO_STEP, SUBMITTED + number)


def label_of(job_id: str) -> str:
    """The id as other daemons and messages show it."""
    return job_id.encode(errors="backslashreplace").decode()[:200]


@dataclass(eq=False)
class Submission:
    id: str
    task: "Task | PartTask"
    deadline: float | None = None
    owner: str | None = None
    """The agent that the block is named after, unless the client has said that it is meant here."""
    keep: Callable[[Any], Awaitable[None]] | None = None
    """Gets the answer before the other agents are told that this one holds it."""
    listeners: list[Listener] = field(default_factory=list)
    since: float = 0.0
    timer: asyncio.TimerHandle | None = None
    begun: bool = False
    contested: bool = False
    """The others were at another job. So this one waits until all are known to hold it."""
    dormant: bool = False
    """An `initial` job that the swarm has done. It runs again only if all daemons restart."""
    part_result: "PartResult | None" = None
    """A QP's answer from the latest attempt."""

    def __post_init__(self) -> None:
        self.key, self.label = key_of(self.id), label_of(self.id)

    @property
    def is_orphan(self) -> bool:
        return not self.listeners or (self.dormant and not self.begun)

    @property
    def noun(self) -> str:
        return "block" if isinstance(self.task, Task) else "part"

    @property
    def digest(self) -> bytes:
        """Equal for two submissions of the same block or part."""
        if isinstance(self.task, Task):
            return block_digest(self.task)
        # Only here, so that an agent which solves no QP does not load the optimizer.
        from dcg_net.agent.jobs.part import part_digest

        return part_digest(self.task)

    def begin(self, node: Host, waited: float) -> asyncio.Future[Any]:
        """Make it the node's job, for the first time or after it was put back."""
        call = Call(deadline=self.deadline, number=self.key.call)
        if not isinstance(self.task, Task):
            return self._begin_qp(self.task, node, call, waited)
        self.task.progress.abandoned = False
        return node.begin_solve(self.task, call, waited, keep=self.keep, job=self.id)

    def _begin_qp(
        self, task: "PartTask", node: Host, call: Call, waited: float
    ) -> asyncio.Future[Any]:
        from dcg_net.agent.jobs.part import SolvePart
        from dcg_net.optimize.warm_start import WarmStart

        async def keep(result: "PartResult") -> None:
            self.part_result = replace(result, job=self.id)
            if self.keep:
                await self.keep(self.part_result)

        kept = node.memories.get(WarmStart) or node.memories.setdefault(WarmStart, WarmStart())
        work = SolvePart(task, kept, self.deadline is not None, keep)
        return node.jobs.begin(call, work, None, waited)

    def failure(self, error: DcgError, agents: int) -> DcgError:
        """Return a copy of `error` to keep, with a linear solve's last iterate.

        The error itself has a traceback, which would keep the job's matrices alive.
        """
        if not isinstance(error, SwarmError):
            return InputError(str(error))
        own = SwarmError(str(error), error.status, error.missing)
        if isinstance(task := self.task, Task):
            account = SolveStats(agents, job=self.id)
            account.block_id = self.digest.hex()
            own.result = error.result or build_result(task, unfinished(task, error), account)
        return own
