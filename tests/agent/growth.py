"""`python -m tests.agent.growth HOW` prints the memory in use after each of 30 jobs.

Each job has a new sparse S of some 22,500 unknowns. A process of its own has no freed memory from
other tests to hide a leak in.
"""

import asyncio
import sys
from contextlib import ExitStack

import psutil

from dcg_net import Swarm
from tests.agent.servers import handed
from tests.agents import agents, joined, solve_on
from tests.daemons import Daemon
from tests.problems import plate, relative_residual


def jobs():
    return (plate(150, 1 + k) for k in range(30))


def report(blocks, x):
    assert relative_residual(blocks, x) <= 1e-8
    own = psutil.Process()
    print(*(process.memory_info().rss for process in [own, *own.children(recursive=True)]))


async def agent():
    async with agents(2) as swarm:
        for blocks in jobs():
            report(blocks, joined(await solve_on(swarm, blocks)))


async def swarm():
    with Swarm(2) as local:
        for blocks in jobs():
            report(blocks, local.solve(blocks).x)


async def serve():
    with ExitStack() as stack:
        daemons = []
        for k in range(2):
            ways_in = [f"--join={daemon.address}" for daemon in daemons]
            daemons.append(Daemon("--serve", "--name", f"a{k}", "--agents", 2, *ways_in))
            stack.callback(daemons[-1].process.kill)
        for job, blocks in enumerate(jobs()):
            report(blocks, joined(await asyncio.gather(*handed(daemons, job, blocks))))


if __name__ == "__main__":
    asyncio.run({"Agent": agent, "Swarm": swarm, "serve": serve}[sys.argv[1]]())
