"""An agent in a program without asyncio."""

import _thread
import asyncio
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from numpy.testing import assert_allclose

from dcg_net import Agent, Block, InputError, SwarmError
from tests.daemons import WAIT, until

NORTH = Block([0, 1], [[2, -1], [-1, 1]], [1, 0])
SOUTH = Block([1, 2], [[1, -1], [-1, 2]], [0, 1])


def threads_of(name):
    return [thread for thread in threading.enumerate() if f"dcg-net {name}" in thread.name]


async def announced(call, begun):
    """`begun` is called once the call waits for the other agents."""
    asyncio.get_running_loop().call_soon(begun)
    return await call


def test_two_threads_solve_together_and_leave_no_thread_behind():
    def south(address):
        with Agent("plain south", 2, join=address) as agent:
            return [agent.run(agent.solve(SOUTH.with_rhs(k * SOUTH.s), step=k)) for k in (1, 2)]

    with ThreadPoolExecutor() as pool, Agent("plain north", 2) as agent:
        theirs = pool.submit(south, agent.address)
        mine = [agent.run(agent.solve(NORTH.with_rhs(k * NORTH.s), step=k)) for k in (1, 2)]
    for results in (mine, theirs.result()):
        assert_allclose([result.x for result in results], [[1, 1], [2, 2]])
    until(lambda: not threads_of("plain"))


async def test_it_works_inside_a_running_event_loop():
    with Agent("north", 1) as agent:
        assert agent.run(agent.sum([2])) == [2]
        assert await agent.sum([3]) == [3]


async def test_an_agent_from_async_with_serves_a_thread():
    async with Agent("served", 1) as agent:
        assert await asyncio.to_thread(agent.run, agent.sum([2])) == [2]
    await asyncio.to_thread(until, lambda: not threads_of("served"))


@pytest.mark.parametrize("error", [InputError("bad"), TimeoutError(), SystemExit(3)])
def test_what_a_call_raises_reaches_the_caller_and_the_agent_goes_on(error):
    async def fail():
        raise error

    with Agent("north", 1) as agent:
        with pytest.raises(type(error)) as raised:
            agent.run(fail())
        assert raised.value is error
        assert agent.run(agent.sum([1])) == [1]


def test_an_interrupt_as_a_notebook_sends_it_cancels_the_call_at_all_agents():
    with (
        ThreadPoolExecutor() as pool,
        Agent("north", 2) as north,
        Agent("south", 2, join=north.address) as south,
    ):
        with pytest.raises(KeyboardInterrupt):
            north.run(announced(north.sum([1]), _thread.interrupt_main))
        with pytest.raises(SwarmError, match=r"north.*cancelled"):
            south.run(south.sum([1]))
        theirs = pool.submit(south.run, south.sum([20]))
        assert north.run(north.sum([10])) == theirs.result() == [30]


WAITING = """
import asyncio, signal, sys
from dcg_net import Agent

async def wait(agent):
    asyncio.get_running_loop().call_soon(lambda: print("waiting", flush=True))
    await agent.sum([1])

signal.signal(signal.SIGINT, signal.default_int_handler)
with Agent("south", 2, join=sys.argv[1]) as agent:
    agent.run(agent.sum([1]))
    agent.run(wait(agent))
"""


@pytest.mark.slow
def test_ctrl_c_ends_a_program_and_its_peer_is_told():
    with Agent("north", 2) as north:
        command = [sys.executable, "-c", WAITING, north.address]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, **pipes) as south:
            assert north.run(north.sum([1])) == [2]
            assert south.stdout.readline() == "waiting\n"
            south.send_signal(signal.SIGINT)
            errors = south.communicate(timeout=WAIT)[1]
        assert (south.returncode, errors.count("Traceback")) == (-signal.SIGINT, 1)
        assert errors.endswith("KeyboardInterrupt\n")
        with pytest.raises(SwarmError, match="south"):
            north.run(north.sum([1]))


@pytest.mark.parametrize("call", [lambda agent: agent.sum([1]), lambda _: asyncio.Event().wait()])
def test_leaving_the_with_ends_another_threads_call(call):
    begun = threading.Event()
    with ThreadPoolExecutor() as pool:
        with Agent("north", 2) as agent:
            waiting = pool.submit(agent.run, announced(call(agent), begun.set))
            assert begun.wait(WAIT)
        assert isinstance(waiting.exception(WAIT), SwarmError)


@pytest.mark.filterwarnings("error")
def test_misuse_is_named():
    async def nested(agent):
        agent.run(agent.sum([1]))

    with Agent("north", 1) as agent:
        with pytest.raises(InputError, match=r"takes a call such as .* not a method"):
            agent.run(agent.sum)
        with pytest.raises(InputError, match="inside a call"):
            agent.run(nested(agent))
        with pytest.raises(InputError, match="running already"), agent:
            pass
        assert agent.run(agent.sum([1])) == [1]
        with (
            pytest.raises(InputError, match="listen"),
            Agent("south", 1, listen=agent.address),
        ):
            pass
    with pytest.raises(InputError, match="not running"):
        agent.run(agent.sum([1]))
