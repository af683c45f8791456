"""One agent on the running event loop: its membership, its jobs, and its desk for clients."""

import asyncio
import contextlib
import secrets
import socket
from typing import Any, TypeVar

from dcg_net.agent.jobs.conductor import Conductor
from dcg_net.agent.jobs.job import Call, HeldAnswer
from dcg_net.agent.jobs.regroup import Regroup
from dcg_net.agent.jobs.solve import Keep, Solve
from dcg_net.agent.jobs.work import Work
from dcg_net.agent.membership import events
from dcg_net.agent.membership.membership import Membership
from dcg_net.agent.serving.desk import Desk
from dcg_net.agent.settings import AgentSettings
from dcg_net.agent.status import describe_agent
from dcg_net.net.limits import MAX_CLIENTS, MAX_OUTSIDERS, MAX_STRANGERS
from dcg_net.net.log import Log
from dcg_net.net.loop import allow_open_files
from dcg_net.net.workers import Workers
from dcg_net.solvers.result import Result
from dcg_net.solvers.solver import Solver
from dcg_net.solvers.task import Progress, Task

T = TypeVar("T")

GOODBYE_SECONDS = 1.0
KNOCK_SECONDS = 2.0
CANCELLED = "had its call cancelled"


class Node:
    def __init__(
        self, settings: AgentSettings, *, secret: bytes = b"", incarnation: int | None = None
    ) -> None:
        self.settings, self.log, self.workers = settings, Log(settings.name), Workers()
        self.desk = Desk(self)
        if incarnation is None:
            incarnation = secrets.randbits(62) + 1
        self.membership = Membership(
            settings, incarnation, secret, self.workers, self.log, self.desk.serve
        )
        self.jobs = Conductor(self.membership, settings, self.log)
        self.regroup = Regroup(self.membership, self.jobs, settings.patience)
        self.membership.listeners.append(self._handle)
        self._answered = asyncio.Event()
        self._solver = Solver()
        self.memories: dict[type, Any] = {}
        """What other kinds of work keep from job to job, by its type."""
        self._progress = Progress()
        """Of the latest solve."""

    async def start(self, listener: socket.socket | None = None) -> None:
        self._allow_open_files()
        await self.membership.start(listener)

    async def be_seen(self) -> None:
        """Give a newcomer a moment to reach a member, so that a regroup right after admits it."""
        if not self.membership.roster.agents:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(KNOCK_SECONDS, self.settings.patience)):
                    await self._answered.wait()

    def begin_solve(
        self,
        task: Task,
        call: Call,
        waited: float = 0.0,
        *,
        keep: Keep | None = None,
        kept: Result | None = None,
        job: str = "",
    ) -> asyncio.Future[Result]:
        """`kept` is what `keep` got in an earlier life: the answer, if the swarm says so."""
        work = Solve(task, self._solver, self.membership.roster.agents, keep, job)
        held = (
            HeldAnswer(kept.solve_id, kept) if kept and kept.block_id == work.digest.hex() else None
        )
        task.progress.timed = call.deadline is not None
        outcome = self.jobs.begin(call, work, held, waited)
        self._progress = task.progress
        outcome.add_done_callback(self._log_result)
        return outcome

    async def solve(self, task: Task, call: Call | None = None, **how: Any) -> Result:
        call = call or Call()
        return await self._until(call, self.begin_solve(task, call, **how))

    async def run(self, work: Work[T], call: Call | None = None) -> T:
        call = call or Call()
        return await self._until(call, self.jobs.begin(call, work))

    async def close(self, linger: bool = True) -> None:
        """With `linger`, first see that every partner knows that the last job is finished."""
        try:
            self.regroup.close("was closed")
            if self.jobs.job:
                self.jobs.withdraw("was closed")
            finished = self.jobs.finished
            has_news = finished or self.membership.regrouping.is_only_witness
            seconds = max(self.settings.patience if linger and has_news else 0, GOODBYE_SECONDS)
            await self.membership.leave(seconds, linger, finished)
        finally:
            self._solver.forget()
            self.memories.clear()
            self.workers.close()
            await self.membership.close()

    def status(self) -> dict[str, Any]:
        server = self.desk.server
        differing = server.differing_options() if server else {}
        return describe_agent(self.membership, self.jobs.job, self._progress, differing)

    async def _until(self, call: Call, outcome: asyncio.Future[T]) -> T:
        try:
            return await outcome
        except asyncio.CancelledError:
            self.jobs.end_call(call, CANCELLED)
            raise

    def _allow_open_files(self) -> None:
        links = 2 * self.membership.roster.agents + MAX_OUTSIDERS
        allow_open_files(0, links + MAX_STRANGERS + 2 * MAX_CLIENTS + 256)

    def _handle(self, event: events.Event) -> None:
        if isinstance(event, events.Regrouped | events.Answered | events.Failed):
            self._answered.set()
        if isinstance(event, events.Regrouped) and (event.entered or event.view.admitted):
            self._allow_open_files()

    def _log_result(self, outcome: asyncio.Future[Result]) -> None:
        if not (outcome.cancelled() or outcome.exception()):
            self.log.info("%s", outcome.result().message)
