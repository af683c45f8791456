"""The pendulums' controllers as separate processes, which take one sample for each line of input.

python carts.py INDEX COUNT LISTEN [JOIN ...]
"""

import asyncio
import ctypes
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


class _Mallinfo2(ctypes.Structure):
    _NAMES = "arena ordblks smblks hblks hblkhd usmblks fsmblks uordblks fordblks keepcost"
    _fields_ = [(name, ctypes.c_size_t) for name in _NAMES.split()]


_mallinfo2 = getattr(ctypes.CDLL(None), "mallinfo2", None)


def allocated_bytes():
    """What malloc has handed out and not got back, in all threads. It is 0 without glibc 2.33."""
    if _mallinfo2 is None:
        return 0
    _mallinfo2.restype = _Mallinfo2
    info = _mallinfo2()
    return info.uordblks + info.hblkhd


def memory_in_use():
    """Returns the resident bytes, the allocated bytes, Python's small blocks, and the threads."""
    gc.collect()
    process = psutil.Process()
    resident, threads = process.memory_info().rss, process.num_threads()
    return [resident, allocated_bytes(), sys.getallocatedblocks(), threads]


async def endure(agent, i, carts, marks, deadline):
    """Returns the `memory_in_use` at each mark, and the number of samples at a limit.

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
            memory.append(memory_in_use())
    return memory, limited


if __name__ == "__main__":
    asyncio.run(obey(*sys.argv[1:]))
