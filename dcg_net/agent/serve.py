"""A daemon that stays up, and solves each submitted job once every agent has it.

Daemons flood the ids of the jobs that they hold. Among the jobs that all hold, each picks the one
with the highest number, so all come to pick the same, in whatever order the jobs arrived.
"""

import asyncio
import contextlib
import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from dcg_net.agent.absence import Absences
from dcg_net.agent.agreement import OutOfStep
from dcg_net.agent.desk import answer
from dcg_net.agent.node import SUBMITTED, Node
from dcg_net.agent.stops import as_error
from dcg_net.agent.work import digest
from dcg_net.errors import DcgError, InputError, SwarmError
from dcg_net.net import codec
from dcg_net.net.connection import Connection
from dcg_net.net.frames import ProtocolError
from dcg_net.net.limits import MAX_CLIENTS, MAX_FRAME_BYTES, MAX_PENDING_JOBS, UPLOAD_SECONDS
from dcg_net.net.link import PING, Link
from dcg_net.net.messages import Notice, Offer, Parcel, Stop, read_message
from dcg_net.problem.block import Block, matrix_digest
from dcg_net.solvers.options import SolverOptions
from dcg_net.solvers.result import Result
from dcg_net.solvers.task import Task
from dcg_net.values.arrays import as_vector
from dcg_net.values.names import listing

Outcome = Result | DcgError

PING_SECONDS = 2.0
"""Between signs of life to a client that waits."""

_REPICK_SECONDS = 0.05


@dataclass
class _Pending:
    id: str
    task: Task
    deadline: float
    listeners: list[Callable[[Outcome], None]] = field(default_factory=list)


class Server:
    def __init__(self, node: Node, options: SolverOptions) -> None:
        self._node, self._options = node, options
        self._loop = asyncio.get_running_loop()
        self._pending: dict[int, _Pending] = {}
        self._running: int | None = None
        self._offers: dict[int, Offer] = {}
        """By incarnation: a restarted daemon's offer can come before the roster accepts it."""
        self._revision = 0
        self._clients: set[Connection] = set()
        self._changed = asyncio.Event()
        self._stopping: SwarmError | None = None
        node.service, node.desk.take_job = self, self._take_job

    def add(self, job_id: str, task: Task, listener: Callable[[Outcome], None]) -> None:
        number = SUBMITTED + (int.from_bytes(digest(job_id.encode(errors="replace"))) >> 2)
        pending = self._pending.get(number)
        if pending is None:
            if len(self._pending) >= MAX_PENDING_JOBS:
                raise InputError(f"{MAX_PENDING_JOBS} jobs are waiting already. Try again later.")
            deadline = self._loop.time() + self._node.settings.patience
            pending = self._pending[number] = _Pending(job_id, task, deadline)
            self._offer()
        elif _contents(pending.task.block) != _contents(task.block):
            raise InputError(f"Job {job_id} is waiting already, with a different block.")
        pending.listeners.append(listener)

    def stop(self, why: str) -> None:
        name = self._node.settings.name
        self._stopping = SwarmError(f"{name} {why}; submit the job again.", missing=[name])
        if self._running is not None:
            self._node.withdraw(why)
        self._changed.set()

    async def run(self) -> None:
        """Serve until `stop`."""
        pings = asyncio.create_task(self._ping_clients())
        try:
            while not (end := self._stopping or self._node.doom):
                self._changed.clear()
                lacking = {number: self._lacking(number) for number in self._pending}
                self._expire({n: names for n, names in lacking.items() if names is not None})
                if ready := [number for number, names in lacking.items() if names is None]:
                    await self._solve(max(ready))
                    continue
                deadline = min((job.deadline for job in self._pending.values()), default=None)
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout_at(deadline):
                        await self._changed.wait()
            for number in list(self._pending):
                self._conclude(number, end)
            if end is not self._stopping:
                raise end
        finally:
            pings.cancel()

    def noticed(self, notice: Notice) -> None:
        if isinstance(notice, Offer):
            self._remember(notice)
        elif isinstance(notice, Stop) and notice.job in self._pending:
            assert notice.job is not None
            if notice.job != self._running:
                self._conclude(notice.job, as_error(notice))
        self._changed.set()

    def greet(self, link: Link) -> None:
        for offer in self._offers.values():
            link.tell(offer.frame())

    def _remember(self, offer: Offer) -> None:
        roster, known = self._node.membership.roster, self._offers.get(offer.incarnation)
        if known is None or known.revision < offer.revision:
            self._offers[offer.incarnation] = offer
        if len(self._offers) > 2 * roster.agents + 16:
            stale = (k for k, old in self._offers.items() if not roster.is_current(old.name, k))
            del self._offers[next(stale)]

    def roster_changed(self) -> None:
        self._changed.set()

    async def _solve(self, number: int) -> None:
        job, self._running = self._pending[number], number
        self._node.log.info("Every agent has job %s", job.id)
        try:
            self._conclude(number, await self._node.solve(job.task, number=number))
        except OutOfStep:  # the offers that the others went by are still on their way
            self._running = None
            await asyncio.sleep(_REPICK_SECONDS)
        except DcgError as error:
            self._conclude(number, error)
        finally:
            self._running = None

    def _lacking(self, number: int) -> list[str] | None:
        """The known members that do not hold the job; None if the whole swarm does."""
        roster = self._node.membership.roster
        holders = {
            offer.name
            for offer in self._offers.values()
            if number in offer.jobs and roster.is_current(offer.name, offer.incarnation)
        }
        return None if len(holders) == roster.agents else sorted(set(roster.members) - holders)

    def _expire(self, lacking: dict[int, list[str]]) -> None:
        membership, patience = self._node.membership, self._node.settings.patience
        for number, names in lacking.items():
            job = self._pending[number]
            if job.deadline <= self._loop.time() + 1e-3:
                stop = Absences().verdict(membership, patience, ())
                if names:
                    down = sorted(set(membership.out_of_reach()).intersection(names))
                    remedy = (
                        f"restart {listing(down)}, which cannot be reached"
                        if down
                        else "submit it to every agent, or raise the daemons' --patience"
                    )
                    late = f"{listing(names)} did not get job {job.id:.200} within {patience:g} s"
                    message = f"{late}; {remedy}."
                    stop = Stop(status="incomplete_swarm", message=message, missing=tuple(names))
                stop = stop.model_copy(update={"job": number, "serial": secrets.randbits(62)})
                membership.gossip.flood(stop)
                self._conclude(number, as_error(stop))

    def _conclude(self, number: int, outcome: Outcome) -> None:
        job = self._pending.pop(number)
        self._offer()
        if isinstance(outcome, DcgError):
            self._node.log.warning("Job %s failed: %s", job.id, outcome)
        if isinstance(outcome, SwarmError) and outcome.result is None:
            error, outcome = outcome, SwarmError(str(outcome), outcome.status, outcome.missing)
            outcome.result = job.task.unfinished(error, self._node.settings.agents)
        for listener in job.listeners:
            listener(outcome)

    def _offer(self) -> None:
        own, self._revision = self._node.membership.roster.own, self._revision + 1
        jobs = tuple(self._pending)
        offer = Offer(
            name=own.name, incarnation=own.incarnation, revision=self._revision, jobs=jobs
        )
        self._node.membership.gossip.flood(offer)
        self.noticed(offer)

    def _take_job(self, connection: Connection) -> None:
        self._clients = {client for client in self._clients if not client.closing}
        name, certified = self._node.settings.name, connection.certified_name
        nearby = connection.remote.is_loopback or connection.remote.host == connection.local.host
        if certified not in (None, name):
            reason = f"it takes jobs only with the certificate of {name}, not of {certified}"
        elif certified is None and not nearby:
            reason = "it takes jobs only from its own machine"
        elif len(self._clients) >= MAX_CLIENTS:
            reason = f"it has {MAX_CLIENTS} clients already"
        else:
            self._clients.add(connection)
            timer = self._loop.call_later(UPLOAD_SECONDS, connection.abort)
            connection.reader.limit = MAX_FRAME_BYTES
            connection.reader.deliver = partial(self._receive_job, connection, timer)
            connection.send(PING)
            return
        connection.refuse(f"it submitted a job, but {reason}", reason, final=True)

    def _receive_job(
        self, connection: Connection, timer: asyncio.TimerHandle, frame: bytes
    ) -> None:
        message = read_message(frame)
        if timer.cancelled() or not isinstance(message, Parcel):
            raise ProtocolError("a message that is not the one job of this connection")
        timer.cancel()
        reading = self._node.membership.offload(partial(self._read_job, message.content))

        def add(_: object) -> None:
            try:
                self.add(*reading.result(), partial(answer, connection))
            except InputError as error:
                answer(connection, error)

        reading.add_done_callback(add)

    def _read_job(self, content: bytes) -> tuple[str, Task]:
        match codec.unpack(content):
            case {"job": str(job_id), "block": Block() as block, "x0": x0}:
                return job_id, Task(
                    block, self._options, None if x0 is None else as_vector(x0, "x0")
                )
        raise InputError("That is not a job.")

    async def _ping_clients(self) -> None:
        while True:
            await asyncio.sleep(PING_SECONDS)
            for client in self._clients:
                if not client.unsent:
                    client.send(PING)


def _contents(block: Block) -> tuple[bytes, bytes]:
    return matrix_digest(block), block.s.tobytes()
