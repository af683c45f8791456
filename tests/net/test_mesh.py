import asyncio

import pytest

from dcg_net.agent.node import Node
from dcg_net.agent.settings import AgentSettings
from dcg_net.net.loop import new_loop


@pytest.mark.parametrize("turns", range(10))
def test_closing_at_any_moment_of_a_dial_ends(turns):
    async def close_while_dialing():
        mute = await asyncio.get_running_loop().create_server(asyncio.Protocol, "127.0.0.1", 0)
        way_in = f"127.0.0.1:{mute.sockets[0].getsockname()[1]}"
        node = Node(AgentSettings(name="a", agents=2, join=way_in))
        await node.start()
        for _ in range(turns):
            await asyncio.sleep(0)
        closed, _ = await asyncio.wait([asyncio.create_task(node.close())], timeout=10)
        mute.close()
        return closed

    with asyncio.Runner(loop_factory=new_loop) as runner:
        assert runner.run(close_while_dialing())
