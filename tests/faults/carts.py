"""The pendulums' controllers as separate processes, which take one sample for each line of input.

python carts.py INDEX COUNT LISTEN [JOIN ...]
"""

import asyncio
import gc
import json
import sys

import numpy as np
import pendulums
import psutil

from dcg_net import Agent, SwarmError
from tests.daemons import WAIT


async def obey(i, carts, listen, *join):
    mpc = pendulums.controller(int(i), int(carts), real_time=True)
    timeouts = {"peer_timeout": WAIT, "patience": WAIT}  # so only a sample's deadline ends a wait
    async with Agent(f"cart{i}", int(carts), listen, join, **timeouts) as agent:
        print(json.dumps("ready"), flush=True)
        for line in sys.stdin:
            order = json.loads(line)
            try:
                plan = await mpc.control(agent, **order)
            except SwarmError as error:
                answer = {"error": str(error)}
            else:
                answer = {key: getattr(plan, key) for key in ("age", "inputs", "states", "message")}
                if not plan.age:
                    answer |= {"x": plan.solution.x, "cost": plan.solution.cost}
            print(json.dumps(answer, default=np.ndarray.tolist), flush=True)


async def endure(agent, i, carts, marks, deadline):
    """Returns the bytes and Python's blocks of memory at each mark, and the samples at a limit.

    The plant follows the plan, but for noise and pushes that keep the active set changing.
    """
    mpc, state = pendulums.controller(i, carts, real_time=True), pendulums.first_state(i)
    random, memory, limited = np.random.default_rng(i), [], 0
    for sample in range(max(marks) + 1):
        plan = await mpc.control(agent, state, step=sample, deadline=deadline)
        assert plan.age == 0, plan.message
        limited += bool(np.isclose(abs(plan.u[0]), pendulums.MAX_FORCE))
        state = plan.states[1] + random.normal(0, 0.003, 4) + pendulums.push(i, carts, sample % 50)
        if sample in marks:
            gc.collect()
            memory.append([psutil.Process().memory_info().rss, sys.getallocatedblocks()])
    return memory, limited


if __name__ == "__main__":
    asyncio.run(obey(*sys.argv[1:]))
