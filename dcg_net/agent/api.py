"""An agent inside its owner's process."""

import asyncio
import concurrent.futures
import contextlib
import os
import time
from collections.abc import Callable, Coroutine, Iterable, Iterator, Sequence
from types import TracebackType
from typing import Any, Self, TypeVar, Unpack

from dcg_net.agent.blocking import CallThread
from dcg_net.agent.counted import always_counted, counted_with_a_step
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
from dcg_net.values.names import as_names
from dcg_net.values.timing import as_deadline, as_step

T = TypeVar("T")


class Agent:
    """One member of a swarm, inside your own process. Use it in `async with`, or `with` and `run`.

    Every agent of the swarm must make the same calls in the same order, one at a time. In a loop,
    give each call its `step`.

    Links, spanning tree and factorizations are kept from call to call. The network runs on a thread
    of its own, so your code may block between calls without being taken for lost. An exception that
    leaves the `with` block ends the other agents' calls too, with this agent's name.

    Parameters
    ----------
    name : str
        This agent's name, which no other agent of the swarm has.
    agents : int, optional
        The number of agents. A newcomer to a running swarm leaves it out, and calls `regroup`.
    listen : str, default "127.0.0.1:0"
        HOST:PORT, where port 0 takes a free one. Beyond loopback it needs `tls` or `insecure`.
    join : str or sequence of str, optional
        Addresses of other agents. One that answers is enough, and the first agent needs none.
    advertise : str, optional
        HOST:PORT at which neighbors connect to this agent, if not at `listen`.
    swarm : str, default "default"
        The swarm's name, which keeps swarms apart.
    tls : str or path, optional
        This agent's folder of certificates, as `dcg-net certs` writes it.
    insecure : bool, default False
        Allow listening beyond loopback without TLS, on a network that you trust.
    peer_timeout : float, default 10
        Seconds of silence after which a peer counts as lost.
    patience : float, default 60
        Seconds to wait for the swarm to form, for another agent's call, or for a lost agent.

    Examples
    --------
    >>> async with Agent("south", 2, join="127.0.0.1:7001") as agent:
    ...     result = await agent.solve(block, step=1, deadline=0.5)
    """

    def __init__(
        self,
        name: str,
        agents: int | None = None,
        listen: str = "127.0.0.1:0",
        join: str | Sequence[str] = (),
        *,
        advertise: str | None = None,
        swarm: str = "default",
        tls: str | os.PathLike[str] | None = None,
        insecure: bool = False,
        peer_timeout: float = 10.0,
        patience: float = 60.0,
    ) -> None:
        arguments = locals()
        self._settings = checked(
            AgentSettings, {k: arguments[k] for k in AgentSettings.model_fields}
        )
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

    @always_counted
    async def solve(
        self,
        block: Block,
        *,
        x0: Any = None,
        step: int | None = None,
        deadline: float | None = None,
        **options: Unpack[SolverKeywords],
    ) -> Result:
        """Solve (Σ Sᵢ) x = Σ sᵢ together with the other agents, each of which gives its own block.

        Parameters
        ----------
        block : Block
            This agent's Sᵢ and sᵢ.
        x0 : array_like, optional
            The starting point, in the order of the block's indices. The default is zero.
        step : int, optional
            The loop's step, which never decreases. Calls pair only within one step.
        deadline : float, optional
            Seconds from the call. The earliest of the agents' deadlines holds for all.
        **options
            The solver options of `SolverKeywords`, such as `rtol` and `relay`.

        Returns
        -------
        Result
            Its `x` is in the order of the block's indices. Check `converged`.

        Raises
        ------
        InputError
            If the input is unusable, here or at another agent.
        SwarmError
            If an agent is lost or does not come. A `StepMissed` if the call is too late for its
            step.
        """
        return await Caller(self, step, deadline).solve(block, x0=x0, **options)

    @always_counted
    async def sum(
        self, values: Any, *, step: int | None = None, deadline: float | None = None
    ) -> Vector:
        """Add a few numbers up over the whole swarm.

        Parameters
        ----------
        values : array_like
            This agent's terms, in the same shape at all agents.
        step : int, optional
            The loop's step, which never decreases. Calls pair only within one step.
        deadline : float, optional
            Seconds from the call, after which it raises `SwarmError`. There is no partial answer.

        Returns
        -------
        ndarray
            The sums, with the same bits at every agent.
        """
        return await Caller(self, step, deadline).sum(values)

    @always_counted
    async def share(
        self, indices: Any, values: Any, *, step: int | None = None, deadline: float | None = None
    ) -> Vector:
        """Add each entry up over the agents that hold its index.

        Parameters
        ----------
        indices : array_like of int
            The global indices that this agent holds.
        values : array_like
            This agent's term for each of them.
        step : int, optional
            The loop's step, which never decreases. Calls pair only within one step.
        deadline : float, optional
            Seconds from the call, after which it raises `SwarmError`. There is no partial answer.

        Returns
        -------
        ndarray
            The sums, in the order of `indices`, with the same bits at every holder.
        """
        return await Caller(self, step, deadline).share(indices, values)

    @counted_with_a_step
    async def regroup(
        self,
        without: str | Iterable[str] = (),
        *,
        step: int | None = None,
        deadline: float | None = None,
    ) -> list[str]:
        """Admit the newcomers that wait, and drop every member that any caller names.

        All agents make this call, newcomers too.

        Parameters
        ----------
        without : str or iterable of str, optional
            The members to drop. An agent leaves by giving its own name. A dead one is dropped if
            more than half of the members make the call.
        step : int, optional
            The loop's step, which never decreases. Calls pair only within one step.
        deadline : float, optional
            Seconds from the call, after which it raises `SwarmError`.

        Returns
        -------
        list of str
            The sorted names of the new members.
        """
        return await Caller(self, step, deadline).regroup(as_names(without, "without"))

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

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        with contextlib.closing(CallThread(self.name)) as thread:
            thread.run(self.__aexit__(kind, error, traceback))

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

    def __init__(self, agent: Agent, step: Any, deadline: Any, kind: str = "") -> None:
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
def whole_call(agent: Agent, kind: str, step: Any, deadline: Any) -> Iterator[Caller]:
    """Many jobs as one call: with one place in the order, one deadline, and one end for all."""
    caller = Caller(agent, step, deadline, kind)
    try:
        yield caller
    except BaseException as error:
        caller.end(error if isinstance(error, Exception) else CANCELLED)
        raise
    caller.end(None)


async def start_together(agent: Agent) -> None:
    """For a launcher's own programs: a deadline runs from when all are up, and none is late."""
    await agent.sum([])
    agent._grace = agent._settings.peer_timeout / 10


def attach(node: Node) -> Agent:
    """An Agent for another thread's use of a node that runs on this one."""
    agent = Agent(**node.settings.model_dump())
    agent._running = node, asyncio.get_running_loop()
    return agent
