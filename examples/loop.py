"""A control loop on four processes, of which one is slow at times and one is killed and restarted.

    python examples/loop.py [--rate 10]

`control` is the part to copy. Each step is solved for that step's blocks, or reported as missed.
The step comes from a clock that all share: on separate machines, keep theirs in time by NTP or PTP.
"""

import argparse
import asyncio
import itertools
import multiprocessing
import time

import numpy as np

from dcg_net import Agent, Block, SwarmError

NAMES = ["north", "east", "south", "west"]
SLOW, KILLED = "east", "south"
BUDGET = 0.6  # the part of a period after which the answer is due


def measure(name, step):
    """This agent's block at this step. It shares one unknown with each neighbor in a chain."""
    i = NAMES.index(name)
    S = np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]]) + (2 + np.sin(step + i)) * np.eye(3)
    return Block(2 * i + np.arange(3), S, np.cos(0.7 * step + i + np.arange(3)))


async def control(agent, origin, rate, report):
    def now():
        """The shared clock, in steps."""
        return (time.time() - origin) * rate

    for step in itertools.count(int(now()) + 1):
        await asyncio.sleep((step - now()) / rate)
        if now() >= step + 1:
            report(step, "missed: its period was over")
            continue
        block = measure(agent.name, step)
        if agent.name == SLOW and step % 8 == 0:
            await asyncio.sleep(0.8 / rate)  # which makes it late for this step
        left = max(step + BUDGET - now(), 0) / rate
        try:
            result = await agent.solve(block, step=step, deadline=left)
        except SwarmError as error:  # a peer did not come, or StepMissed: this agent came late
            report(step, f"missed: {error}")  # a real controller would hold its last input
        else:
            x = " ".join(f"{value:12.9f}" for value in result.x)
            report(step, f"solved: {x}" if result.converged else f"missed: {result.message}")


def daemon(name, join, origin, rate, pipe):
    async def live():
        async with Agent(name, len(NAMES), join=join) as agent:
            if not join:
                pipe.send(agent.address)
            await control(agent, origin, rate, lambda step, text: pipe.send((step, name, text)))

    asyncio.run(live())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rate", type=float, default=10, help="steps a second")
    rate, origin = parser.parse_args().rate, time.time()
    context = multiprocessing.get_context("spawn")
    reports, pipe = context.Pipe(duplex=False)

    def start(name, join):
        process = context.Process(target=daemon, args=(name, join, origin, rate, pipe), daemon=True)
        process.start()
        return process

    def show(count, of, word=""):
        """Print all reports, until `count` of one agent's have begun with `word`."""
        while count:
            step, name, text = reports.recv()
            print(f"{step:4} {name:5} {text}", flush=True)
            count -= name == of and text.startswith(word)

    start(NAMES[0], join=())
    way_in = reports.recv()
    processes = {name: start(name, way_in) for name in NAMES[1:]}
    show(10, KILLED, "solved")
    processes[KILLED].kill()
    print(f"# {KILLED} is killed")
    show(4, NAMES[0], "missed")
    start(KILLED, way_in)
    print(f"# {KILLED} is started again")
    show(12, KILLED)


if __name__ == "__main__":
    main()
