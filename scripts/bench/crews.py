"""Swarms as their users run them: an `Agent` in each process, or serving daemons and clients."""

import asyncio
import logging
import multiprocessing
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from multiprocessing.connection import Connection
from typing import Any

from dcg_net import Agent, Client

COMMAND = [sys.executable, "-m", "dcg_net"]


class Crew:
    """Processes that each own an `Agent` or a `Client`.

    They are spawned, since a fork would count the benchmark's own memory as theirs.
    """

    def __init__(self, stack: ExitStack) -> None:
        self.pids: list[int] = []
        self._stack = stack
        self._pipes: list[Connection] = []

    def add(self, life: Callable[..., Any], *arguments: Any) -> Any:
        """Start `life(pipe, *arguments)`, and return its first word."""
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        process = context.Process(target=_live, args=(life, theirs, *arguments))
        process.start()
        theirs.close()
        self._stack.callback(process.join)
        self._stack.callback(process.kill)
        self.pids.append(process.pid or 0)
        self._pipes.append(ours)
        return ours.recv()

    def each(self, order: Callable[[Any, Any], Awaitable[Any]], inputs: Sequence[Any]) -> list[Any]:
        """Run `await order(agent or client, input)` in every process at once."""
        for pipe, own in zip(self._pipes, inputs, strict=True):
            pipe.send((order, own))
        return [pipe.recv() for pipe in self._pipes]


def _live(life: Callable[..., Any], *arguments: Any) -> None:
    logging.getLogger("dcg_net").setLevel(logging.ERROR)  # the agents are killed at the end
    asyncio.run(life(*arguments))


async def _obey(pipe: Connection, owned: Agent | Client, first_word: str) -> None:
    pipe.send(first_word)
    while True:
        order, own = pipe.recv()
        pipe.send(await order(owned, own))


async def _agent(pipe: Connection, name: str, count: int, join: list[str]) -> None:
    async with Agent(name, count, join=join) as agent:
        await _obey(pipe, agent, agent.address)


async def _client(pipe: Connection, address: str) -> None:
    with Client(address) as client:
        await _obey(pipe, client, client.status()["name"])


@contextmanager
def agent_crew(names: Sequence[str]) -> Iterator[Crew]:
    with ExitStack() as stack:
        crew, join = Crew(stack), []
        for name in names:
            join = [crew.add(_agent, name, len(names), join)]
        yield crew


@contextmanager
def client_crew(addresses: Sequence[str]) -> Iterator[Crew]:
    with ExitStack() as stack:
        crew = Crew(stack)
        for address in addresses:
            crew.add(_client, address)
        yield crew


@contextmanager
def serving(names: Sequence[str]) -> Iterator[dict[str, int]]:
    """One `dcg-net agent --serve` for each name. Yields their process ids by address."""
    with ExitStack() as stack:
        pids: dict[str, int] = {}
        for name in names:
            log = stack.enter_context(tempfile.NamedTemporaryFile("ab+"))
            argv = [*COMMAND, "agent", "--serve", "--name", name, "--agents", str(len(names))]
            join = ["--join", next(iter(pids))] if pids else []
            daemon = stack.enter_context(subprocess.Popen(argv + join, stderr=log))
            stack.callback(daemon.kill)
            while True:
                ended = daemon.poll() is not None
                log.seek(0)
                if found := re.search(r"Listening on (\S+)\n", text := log.read().decode()):
                    break
                if ended:
                    raise SystemExit(f"a serving daemon did not start: {text}")
                time.sleep(0.02)
            pids[found[1]] = daemon.pid
        yield pids
