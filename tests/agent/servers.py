"""Serving daemons on threads of the test's own process, so that it can lower their limits."""

import asyncio
import threading

import pytest

from dcg_net import Client
from dcg_net.agent.node import Node
from dcg_net.agent.settings import AgentSettings
from dcg_net.net.loop import new_loop
from dcg_net.solvers.options import SolverOptions
from tests.agent.calls import eventually, outcomes
from tests.agents import joined
from tests.clients import hand
from tests.daemons import WAIT, until
from tests.problems import relative_residual

ENDLESS = {"method": "admm", "rho": 1e6, "rtol": 0, "max_iterations": 10**12}
"""With these options, only a job whose s is zero ever ends."""


class Served:
    """It is so patient that only the test's events end a job."""

    def __init__(self, name, agents, options=None, deadline=None, **settings):
        self.loop = new_loop()
        self._thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self._thread.start()
        settings = {"peer_timeout": WAIT, "patience": 10 * WAIT, **settings}

        async def start():
            self.node = Node(AgentSettings(name=name, agents=agents, **settings))
            await self.node.start()
            if options is not False:
                self.server = self.node.serve(SolverOptions(**options or {}), deadline)

        self.server = None
        self._run(start())
        self.address = self.node.membership.address

    def stop(self):
        async def stop():
            if self.server:
                self.server.stop("was stopped")
            await self.node.close(linger=False)

        if self._thread.is_alive():
            self._run(stop())
            self.loop.call_soon_threadsafe(self.loop.stop)
            self._thread.join(WAIT)
            self.loop.close()

    def _run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result(WAIT)


@pytest.fixture
def served():
    """Starts one serving daemon in this process. With `options=False` it takes no jobs."""
    started = []

    def start(*arguments, **named):
        started.append(Served(*arguments, **named))
        return started[-1]

    yield start
    for one in started:
        one.stop()


@pytest.fixture
def serving(served):
    """Starts a0, a1, ... in a line, and waits until all know one another."""

    def start(count, **named):
        swarm = []
        for k in range(count):
            swarm.append(served(f"a{k}", count, join=[s.address for s in swarm[-1:]], **named))
        until(lambda: all(len(one.node.membership.roster.members) == count for one in swarm))
        return swarm

    return start


def handed(swarm, job, blocks, **named):
    return [hand(one, job, block, **named) for one, block in zip(swarm, blocks, strict=True)]


def is_right(parts, blocks):
    assert [getattr(part, "status", part) for part in parts] == ["converged"] * len(blocks), parts
    return relative_residual(blocks, joined(parts)) <= 1e-8


async def solved(swarm, job, blocks, **named):
    return is_right(await outcomes(handed(swarm, job, blocks, **named)), blocks)


def states(daemon):
    with Client(daemon.address, timeout=WAIT) as client:
        return {row["job"]: row["state"] for row in client.jobs()}


async def comes_to(state, daemon, job):
    """Wait until the daemon lists the job so, or with None until it does not list it."""
    await eventually(lambda: states(daemon).get(job) == state)
