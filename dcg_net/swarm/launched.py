"""A launched daemon: the same `Node` as in `dcg-net agent`, which obeys the launcher's orders."""

import asyncio
import importlib
import logging
import socket
import sys
import time
import traceback
from collections.abc import Coroutine
from functools import lru_cache
from typing import Any, NamedTuple, Self, cast

import numpy as np

from dcg_net.agent.api import attach
from dcg_net.agent.daemon import watch
from dcg_net.agent.jobs.absence import peer_lost
from dcg_net.agent.jobs.job import Call
from dcg_net.agent.jobs.work import Sum
from dcg_net.agent.node import Node
from dcg_net.agent.settings import AgentSettings
from dcg_net.errors import DcgError, SwarmError
from dcg_net.net import codec
from dcg_net.net.loop import new_loop
from dcg_net.net.messages import Member, Ping, read_message
from dcg_net.net.topology import Topology, find_place
from dcg_net.net.workers import Workers
from dcg_net.problem.block import Block, restore_block
from dcg_net.problem.overlap import read_runs, spread, to_runs
from dcg_net.solvers.options import SolverOptions
from dcg_net.solvers.result import Result
from dcg_net.solvers.task import Task
from dcg_net.swarm import orders
from dcg_net.swarm.arguments import crowding_of
from dcg_net.swarm.program import find_program
from dcg_net.values import speedups


class Introduction(NamedTuple):
    """Who the members are, as the launcher first started them."""

    entries: list[Member]
    digest: int
    topology: Topology | None

    @classmethod
    def read(cls, data: bytes) -> Self:
        columns, digest, topology = codec.unpack(data)
        return cls(list(map(Member, *columns)), digest, topology and Topology(*topology))


class _Launched(asyncio.Protocol):
    """Each order is a method. The launcher sends no other before `start` is answered."""

    def __init__(self, listener: socket.socket, swarm: Introduction) -> None:
        self._listener, self._swarm = listener, swarm
        self.node: Node
        self.crash: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._reader = orders.reader(self._obey)
        self._block: Block
        self._transport: asyncio.Transport
        self._task: asyncio.Task[None] | None = None
        self._reporter: asyncio.Task[None] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(0)  # so that uvloop writes at once
        soon = asyncio.get_running_loop().call_soon_threadsafe
        speedups.listeners.append(lambda library: soon(self._tell, "lacks", library))

    def data_received(self, data: bytes) -> None:
        try:
            self._reader.feed(data)
        except Exception as error:
            self.crash.set_exception(error)

    def connection_lost(self, exc: Exception | None) -> None:
        asyncio.get_running_loop().stop()

    def _obey(self, order: list[Any]) -> None:
        if waiting := getattr(self, f"_{order[0]}")(*order[1:]):
            self._task = asyncio.create_task(waiting)
            self._task.add_done_callback(self._check)

    def _check(self, task: asyncio.Task[None]) -> None:
        if error := task.exception():
            self.crash.set_exception(error)

    def _tell(self, *message: Any) -> None:
        self._transport.write(orders.frame(*message))

    def _report(self, watched: bool) -> None:
        """Start or stop sending the status."""
        if self._reporter:
            self._reporter.cancel()
        self._reporter = None
        if watched:
            report = watch(self.node, lambda status: self._tell("status", status))
            self._reporter = asyncio.create_task(report)

    async def _start(
        self,
        settings: dict[str, Any],
        secret: bytes,
        incarnation: int,
        ways_in: list[str],
        restarted: bool,
    ) -> None:
        """A daemon that is `restarted` is not introduced, as it must hear of its predecessor."""
        self.node = Node(AgentSettings(**settings), secret=secret, incarnation=incarnation)
        membership = self.node.membership
        membership.join = ways_in
        if not restarted:
            membership.introduce(*self._swarm)
        await self.node.start(self._listener)
        self._tell("listening")

    def _stop(self, why: str, who: list[str]) -> None:
        self.node.jobs.stop_all(peer_lost(why, who))

    async def _meet(self, number: int) -> None:
        """An empty job on the indices that the launcher announced, so that the links stay."""
        work = Sum(np.empty(0))
        work.indices = spread(*read_runs(self.node.membership.roster.own.runs or b""))
        try:
            await self.node.run(work, Call(number=number))
        except DcgError as error:
            self._tell("answer", number, error)
        else:
            self._tell("answer", number, None)

    def _solve(
        self,
        number: int,
        block: Any,
        x0: Any,
        options: dict[str, Any],
        deadline: tuple[float, float] | None,
        first: bool,
        watched: bool,
    ) -> None:
        async def keep(result: Result) -> None:
            self._report(False)
            self._tell("part", number, vars(result) | {"indices": None})  # the launcher has them

        def ended(outcome: asyncio.Future[Result]) -> None:
            if not outcome.cancelled() and (error := outcome.exception()):
                self._tell("answer", number, error)

        self.node.jobs.confirm()  # or this order would not have come
        self._block = (
            restore_block(block) if isinstance(block, dict) else self._block.with_rhs(block)
        )
        task = Task(self._block, _options(tuple(options.items())), x0, estimate_condition=first)
        # The other daemons are sure to come, however long their blocks take to reach them.
        grace = self.node.settings.peer_timeout / 10
        call, waited = Call(number=number, grace=grace, gathered=True), 0.0
        if deadline:
            call.deadline, waited = deadline[0], time.monotonic() - deadline[1]
            # In a crowd a daemon waits seconds for its turn, and asking after it only adds to that.
            if crowding_of(self.node.membership.roster.agents) > 1:
                call.grace = deadline[0] + self.node.settings.peer_timeout
        self._report(watched)
        self.node.begin_solve(task, call, waited, keep=keep).add_done_callback(ended)

    async def _run(self, where: list[Any], arguments: dict[str, Any], watched: bool) -> None:
        agent = attach(self.node)

        def run() -> bytes:
            try:
                coroutine: Coroutine[Any, Any, Any] = find_program(*where)(agent, **arguments)
                return orders.frame("answer", 0, asyncio.run(coroutine))
            except SystemExit as error:
                raise RuntimeError("the program called exit") from error
            finally:
                sys.stdout.flush()

        self._report(watched)
        try:
            self._transport.write(await Workers().run(run, "operator"))
        except Exception as error:
            self.node.jobs.withdraw(error)
            if not isinstance(error, DcgError):
                traceback.print_exception(error)
                error = SwarmError(f"{agent.name} failed with {error!r}.", missing=[agent.name])
            self._tell("answer", 0, error)
        self._report(False)


@lru_cache(maxsize=1)
def _options(items: tuple[tuple[str, Any], ...]) -> SolverOptions:
    return SolverOptions(**dict(items))


def main(control: socket.socket, listener: socket.socket, swarm: Introduction) -> None:
    logging.getLogger("dcg_net").addHandler(logging.NullHandler())

    async def live() -> None:
        _, daemon = await loop.connect_accepted_socket(lambda: _Launched(listener, swarm), control)
        await daemon.crash

    loop = new_loop()
    life = loop.create_task(live())
    life.add_done_callback(lambda _: loop.stop())
    loop.run_forever()
    if life.done():
        life.result()


def warm_up() -> None:
    """Do before the forks what libraries put off until first use, so that all share it."""
    speedups.find("uvloop")
    importlib.import_module("resource")
    "localhost".encode("idna")
    runs = to_runs(np.arange(2))
    find_place("a", {name: Member(name, 0, 0, 0, "", runs, 0, False) for name in "ab"})
    read_message(Ping().frame())
    codec.unpack(codec.pack(Block([0], [[1]], [1])))
