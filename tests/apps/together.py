"""Run one call on several real agents in this process, over loopback sockets."""

import asyncio
from contextlib import AsyncExitStack

from dcg_net import Agent


def together(call, arguments, **common):
    """Like `launch`, without processes, so the arguments may be anything."""

    async def run():
        async with AsyncExitStack() as stack:
            agents = []
            for name in arguments:
                join = [agent.address for agent in agents[:1]]
                agent = Agent(name, agents=len(arguments), join=join)
                agents.append(await stack.enter_async_context(agent))
            return await asyncio.gather(*(call(a, **arguments[a.name], **common) for a in agents))

    return dict(zip(arguments, asyncio.run(run()), strict=True))
