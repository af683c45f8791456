"""A node on a thread in its owner's process, and the way by which calls reach it."""

import asyncio
import concurrent.futures
import contextlib
import time
from collections.abc import Callable, Coroutine, Iterator
from types import TracebackType
from typing import Any, Self, TypeVar, Unpack

from dcg_net.agent.blocking import CallThread
from dcg_net.agent.jobs.job import Call
from dcg_net.agent.jobs.work import Share, Sum, Work
from dcg_net.agent.node import CANCELLED, Node
from dcg_net.agent.settings import AgentSettings
from dcg_net.errors import InputError
from dcg_net.net.loop import new_loop
from dcg_net.net.threads import start_thread
from dcg_net.problem.block import Block
from dcg_net.solvers.options import SolverKeywords, SolverOptions
from dcg_net.solvers.result import Result
from dcg_net.solvers.task import Task
from dcg_net.values.arrays import Vector, as_indices, as_numbers, as_vector
from dcg_net.values.checked import checked
from dcg_net.values.timing import as_deadline, as_step

T = TypeVar("T")


class EmbeddedNode:
    """The base of `Agent`. It starts a `Node` on a thread of its own, and stops it."""

    def __init__(self, settings: AgentSettings) -> None:
        self._settings = settings
        self._running: tuple[Node, asyncio.AbstractEventLoop] | None = None
        self._grace = 0.0
        self._calls = CallThread(self.name)

    @property
    def name(self) -> str:
        """This agent's name."""
        return self._settings.name

    @property
    def address(self) -> str:
        """HOST:PORT, with the port that was bound: what other agents can `join`."""
        return self._parts()[0].membership.address

    @property
    def step(self) -> int | None:
        """The highest step that this agent knows any agent to have reached, or None."""
        reached = self._running[0].membership.gossip.reached if self._running else None
        return reached[0] if reached else None

    @property
    def members(self) -> list[str]:
        """The sorted names of the swarm's members, as far as this agent knows them."""
        return self._parts()[0].membership.regrouping.names

    def run(self, call: Coroutine[Any, Any, T]) -> T:
        """Make a call without `await`: block until it ends, and return its result.

        It works on any thread, and also where an event loop is running, as in a notebook. Ctrl-C
        cancels the call and raises `KeyboardInterrupt`. The agent can then make further calls.

        Parameters
        ----------
        call : coroutine
            What would otherwise be awaited, such as `solve_qp(agent, qp)`.

        Returns
        -------
        object
            What the call returns. What it raises is raised here.

        Examples
        --------
        >>> with Agent("north", 1) as agent:
        ...     agent.run(agent.sum([2.0]))
        array([2.])
        """
        if not isinstance(call, Coroutine):
            raise InputError(
                f"run takes a call such as agent.solve(block), not a {type(call).__name__}. "
                "To make several at once, gather them inside an `async def`."
            )
        try:
            self._parts()
        except InputError:
            call.close()
            raise
        return self._calls.run(call)

    def __enter__(self) -> Self:
        was_running = self._running
        try:
            with contextlib.closing(CallThread(self.name)) as thread:
                return thread.run(self.__aenter__())
        except BaseException as error:
            if self._running and not was_running:  # Ctrl-C came just as it had started
                self.__exit__(type(error), error, None)
            raise

    def __exit__(self, *_: Any) -> None:
        # The exception's type, value and traceback, under the name that was released.
        with contextlib.closing(CallThread(self.name)) as thread:
            thread.run(self.__aexit__(*_))

    async def __aenter__(self) -> Self:
        if self._running:
            raise InputError("This agent is running already.")
        loop = new_loop()

        def run() -> None:
            try:
                loop.run_forever()
            finally:
                if not (self._running and self._running[1] is loop):  # else the process is ending
                    loop.close()

        def stop() -> bool:
            with contextlib.suppress(RuntimeError):  # it has just closed
                loop.call_soon_threadsafe(loop.stop)
            return True

        async def start() -> Node:
            node = Node(self._settings)
            await node.start()
            return node

        start_thread(self.name, run, stop)
        try:
            node = await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(start(), loop))
        except BaseException:
            loop.call_soon_threadsafe(loop.stop)
            raise
        self._running = node, loop
        try:
            await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(node.be_seen(), loop))
        except BaseException as error:
            await self.__aexit__(type(error), error, None)
            raise
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        node, loop = self._parts()
        self._running = None

        async def close() -> None:
            if error:
                node.jobs.withdraw(error if isinstance(error, Exception) else "was interrupted")
            await node.close(linger=error is None)

        closed = asyncio.run_coroutine_threadsafe(close(), loop)
        closed.add_done_callback(lambda _: loop.call_soon_threadsafe(loop.stop))
        try:
            await asyncio.shield(asyncio.wrap_future(closed))
        finally:
            self._calls.close()

    def _parts(self) -> tuple[Node, asyncio.AbstractEventLoop]:
        if self._running is None:
            raise InputError("This agent is not running. Use it inside `with` or `async with`.")
        return self._running

    def _forfeit(self, step: Any) -> None:
        """Count a call that was cancelled before it started."""
        with contextlib.suppress(InputError):
            Caller(self, step, None).end(CANCELLED)


class Caller:
    """The owner's end of one call. Orders reach the agent's thread in turn, so none is lost."""

    def __init__(self, agent: EmbeddedNode, step: Any, deadline: Any, kind: str = "") -> None:
        if not isinstance(agent, EmbeddedNode):
            raise InputError(f"The first argument must be an Agent, not a {type(agent).__name__}.")
        self.name = agent.name
        self._agent, self._began = agent, time.monotonic()
        self._call = Call(as_step(step), as_deadline(deadline), kind=kind, grace=agent._grace)

    async def solve(
        self, block: Block, *, x0: Any = None, **options: Unpack[SolverKeywords]
    ) -> Result:
        if not isinstance(block, Block):
            raise InputError(f"solve takes a Block, not a {type(block).__name__}.")
        start = None if x0 is None else as_vector(x0, "x0")
        task = Task(block, checked(SolverOptions, options), start)
        return await self._run(lambda node, waited: node.begin_solve(task, self._call, waited))

    async def sum(self, values: Any) -> Vector:
        return await self.do(Sum(as_numbers(values, "values")))

    async def share(self, indices: Any, values: Any) -> Vector:
        held, vector = as_indices(indices, "indices"), as_vector(values, "values")
        if held.size != vector.size:
            raise InputError(f"There are {held.size} indices but {vector.size} values.")
        return await self.do(Share(held, vector))

    async def regroup(self, without: frozenset[str]) -> list[str]:
        node, loop = self._agent._parts()
        return await self._run(
            lambda node, _: node.regroup.begin(self._call, without),
            lambda: loop.call_soon_threadsafe(node.regroup.give_up, self._call),
        )

    def memory(self, kind: type[T]) -> T:
        """What this agent keeps for one kind of work. Only its jobs may change that."""
        memories = self._agent._parts()[0].memories
        return memories.get(kind) or memories.setdefault(kind, kind())  # type: ignore[no-any-return]

    async def do(self, work: Work[T]) -> T:
        return await self._run(lambda node, waited: node.jobs.begin(self._call, work, None, waited))

    def end(self, why: str | Exception | None) -> None:
        if self._agent._running:
            node, loop = self._agent._running
            loop.call_soon_threadsafe(node.jobs.end_call, self._call, why)

    async def _run(
        self,
        begin: Callable[[Node, float], asyncio.Future[T]],
        cancel: Callable[[], object] | None = None,
    ) -> T:
        node, loop = self._agent._parts()
        answer: concurrent.futures.Future[T] = concurrent.futures.Future()
        answer.set_running_or_notify_cancel()

        def pass_on(outcome: asyncio.Future[T]) -> None:
            if outcome.cancelled():
                return
            if error := outcome.exception():
                answer.set_exception(error)
            else:
                answer.set_result(outcome.result())

        def on_its_thread() -> None:
            try:
                begin(node, time.monotonic() - self._began).add_done_callback(pass_on)
            except Exception as error:
                answer.set_exception(error)

        loop.call_soon_threadsafe(on_its_thread)
        try:
            return await asyncio.wrap_future(answer)
        except asyncio.CancelledError:
            if cancel is None:
                self.end(CANCELLED)
            elif self._agent._running:
                cancel()
            raise


@contextlib.contextmanager
def whole_call(agent: EmbeddedNode, kind: str, step: Any, deadline: Any) -> Iterator[Caller]:
    """Many jobs as one call: with one place in the order, one deadline, and one end for all."""
    caller = Caller(agent, step, deadline, kind)
    try:
        yield caller
    except BaseException as error:
        caller.end(error if isinstance(error, Exception) else CANCELLED)
        raise
    caller.end(None)


async def start_together(agent: EmbeddedNode) -> None:
    """For a launcher's own programs: a deadline runs from when all are up, and none is late."""
    await Caller(agent, None, None).sum([])
    agent._grace = agent._settings.peer_timeout / 10


def adopt(agent: EmbeddedNode, node: Node) -> None:
    """Give `agent` a node that already runs on this thread's event loop."""
    agent._running = node, asyncio.get_running_loop()
