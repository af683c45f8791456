"""Agents in the test's own process, linked over loopback sockets."""

import asyncio
from contextlib import AsyncExitStack, asynccontextmanager

import numpy as np

from dcg_net import Agent


@asynccontextmanager
async def agents(count, **settings):
    """Agents a0, a1, ..., each knowing only the one before it."""
    async with AsyncExitStack() as stack:
        started = []
        for k in range(count):
            join = [started[-1].address] if started else []
            agent = Agent(f"a{k}", agents=count, join=join, **settings)
            started.append(await stack.enter_async_context(agent))
        yield started


async def solve_on(swarm, blocks, x0=None, **options):
    """Every agent's result, or what it raised."""
    calls = [
        agent.solve(block, x0=None if x0 is None else x0[block.indices], **options)
        for agent, block in zip(swarm, blocks, strict=True)
    ]
    return await asyncio.gather(*calls, return_exceptions=True)


def joined(parts):
    """The whole x, once every holder of an entry is seen to have the same bits."""
    x = np.zeros(parts[0].unknowns)
    for part in parts:
        x[part.indices] = part.x
    for part in parts:
        assert part.x.tobytes() == x[part.indices].tobytes()
    return x
