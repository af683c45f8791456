"""An agent inside its owner's process."""

import asyncio
import os
import threading
from collections.abc import Awaitable, Callable, Sequence
from types import TracebackType
from typing import Any, NoReturn, Self, TypeVar

import numpy as np

from dcg_net.agent.node import Node
from dcg_net.agent.settings import AgentSettings
from dcg_net.agent.work import Share, Sum
from dcg_net.errors import InputError
from dcg_net.net.loop import new_loop
from dcg_net.problem.block import Block
from dcg_net.solvers.options import SolverOptions
from dcg_net.solvers.result import Result
from dcg_net.solvers.task import Task
from dcg_net.values.arrays import Vector, as_indices, as_vector
from dcg_net.values.checked import checked

T = TypeVar("T")


class Agent:
    """One member of a swarm, for use with `async with`. The arguments are `dcg-net agent`'s.

    Every agent of the swarm must make the same calls in the same order. Links, tree and
    factorizations are kept from call to call. The network runs on a thread of its own, so the
    owner may block between calls without being taken for lost. An exception that leaves the
    `async with` ends the other agents' calls too, with this agent's name.
    """

    def __init__(
        self,
        name: str,
        agents: int,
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

    @property
    def name(self) -> str:
        return self._settings.name

    @property
    def address(self) -> str:
        """HOST:PORT, with the port that was bound: what other agents can `join`."""
        return self._parts()[0].membership.address

    async def solve(self, block: Block, *, x0: Any = None, **options: Any) -> Result:
        """Solve with the other agents. `x0` and the result's `x` follow the block's indices."""
        if not isinstance(block, Block):
            raise InputError(f"solve takes a Block, not a {type(block).__name__}.")
        start = None if x0 is None else as_vector(x0, "x0")
        task = Task(block, checked(SolverOptions, options), start)
        return await self._call(lambda node: node.solve(task))

    async def sum(self, values: Any) -> Vector:
        """Add a few numbers up over the swarm. Every agent gets the same bits."""
        work = Sum(np.array(values, dtype=float))
        return await self._call(lambda node: node.run(work))

    async def share(self, indices: Any, values: Any) -> Vector:
        """Add each entry up over the agents that hold its index. All of them get the same bits."""
        held, vector = as_indices(indices, "indices"), as_vector(values, "values")
        if held.size != vector.size:
            raise InputError(f"There are {held.size} indices but {vector.size} values.")
        return await self._call(lambda node: node.run(Share(held, vector)))

    def __enter__(self) -> NoReturn:
        raise TypeError("An Agent needs `async with`. For a plain `with`, use a Swarm.")

    def __exit__(self, *_: object) -> None: ...

    async def __aenter__(self) -> Self:
        if self._running:
            raise InputError("This agent is running already.")
        loop = new_loop()

        def run() -> None:
            try:
                loop.run_forever()
            finally:
                loop.close()

        async def start() -> Node:
            node = Node(self._settings)
            await node.start()
            return node

        threading.Thread(target=run, name=f"dcg-net {self.name}", daemon=True).start()
        try:
            node = await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(start(), loop))
        except BaseException:
            loop.call_soon_threadsafe(loop.stop)
            raise
        self._running = node, loop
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
                node.withdraw(error if isinstance(error, Exception) else "was interrupted")
            await node.close(linger=error is None)

        closed = asyncio.run_coroutine_threadsafe(close(), loop)
        closed.add_done_callback(lambda _: loop.call_soon_threadsafe(loop.stop))
        await asyncio.shield(asyncio.wrap_future(closed))

    def _parts(self) -> tuple[Node, asyncio.AbstractEventLoop]:
        if self._running is None:
            raise InputError("This agent is not running. Use it as `async with Agent(...)`.")
        return self._running

    async def _call(self, call: Callable[[Node], Awaitable[T]]) -> T:
        node, loop = self._parts()

        async def on_its_thread() -> T:
            return await call(node)

        return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(on_its_thread(), loop))


def attach(node: Node) -> Agent:
    """An Agent for another thread's use of a node that runs on this one."""
    agent = Agent(**node.settings.model_dump())
    agent._running = node, asyncio.get_running_loop()
    return agent
