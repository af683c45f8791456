"""One agent on the running event loop: its membership, its jobs, and its clients."""

import asyncio
import contextlib
import secrets
import socket
from collections.abc import Callable
from typing import Any, TypeVar

from dcg_net.agent.jobs.conductor import Conductor
from dcg_net.agent.jobs.job import Call, HeldAnswer
from dcg_net.agent.jobs.meter import Meter
from dcg_net.agent.jobs.regroup import Regroup
from dcg_net.agent.jobs.solve import Keep, Solve
from dcg_net.agent.jobs.work import Work
from dcg_net.agent.membership import events
from dcg_net.agent.membership.membership import Membership
from dcg_net.agent.serving.handler import ClientHandler
from dcg_net.agent.serving.server import Server
from dcg_net.agent.settings import AgentSettings
from dcg_net.agent.status import Reporter
from dcg_net.net.limits import MAX_CLIENTS, MAX_OUTSIDERS, MAX_STRANGERS
from dcg_net.net.log import Log
from dcg_net.net.loop import allow_open_files
from dcg_net.net.workers import Workers
from dcg_net.solvers.options import SolverOptions
from dcg_net.solvers.result import Result
from dcg_net.solvers.solver import Solver
from dcg_net.solvers.task import Task

T = TypeVar("T")

GOODBYE_SECONDS = 1.0
KNOCK_SECONDS = 2.0
MAX_STEPS = 200
"""Of a submitted QP, as in `solve_qp`."""
CANCELLED = "had its call cancelled"


class Node:
    def __init__(
        self, settings: AgentSettings, *, secret: bytes = b"", incarnation: int | None = None
    ) -> None:
        self.settings, self.log, self.workers = settings, Log(settings.name), Workers()
        self.clients = ClientHandler(self)
        if incarnation is None:
            incarnation = secrets.randbits(62) + 1
        self.membership = Membership(
            settings, incarnation, secret, self.workers, self.log, self.clients.serve
        )
        self.meter = Meter(self.workers.stopwatch, self.membership.neighborhood.traffic)
        self.jobs = Conductor(self.membership, settings, self.log, self.meter)
        self.regroup = Regroup(self.membership, self.jobs, settings.patience)
        self.membership.listeners.append(self._handle)
        self._answered = asyncio.Event()
        self._solver = Solver()
        self.memories: dict[type, Any] = {}
        """What other kinds of work keep from job to job, by its type."""
        self._reporter = Reporter(self.membership, self.jobs, self.meter)

    async def start(self, listener: socket.socket | None = None) -> None:
        self._allow_open_files()
        await self.membership.start(listener)

    async def be_seen(self) -> None:
        """Give a newcomer a moment to reach a member, so that a regroup right after admits it."""
        if not self.membership.roster.agents:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(KNOCK_SECONDS, self.settings.patience)):
                    await self._answered.wait()

    def serve(
        self, options: SolverOptions, deadline: float | None = None, max_steps: int = MAX_STEPS
    ) -> Server:
        """Take submitted jobs from now on. The limits hold for those that bring none."""
        server = self.clients.server = Server(self, options, deadline, max_steps)
        return server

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
        server = self.clients.server
        differing = server.differing_options() if server else {}
        return self._reporter.status() | {"differing_options": differing}

    def whole_status(self, done: Callable[[dict[str, Any]], None]) -> None:
        """Ask every member, and give `done` this agent's status with what they have said."""
        self._reporter.ask_all(lambda whole: done(self.status() | whole))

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
