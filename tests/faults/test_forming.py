"""Swarms that are slow to form, or must not."""

import asyncio
import socket

import pytest

from dcg_net import Agent
from tests.agents import joined, solve_on
from tests.daemons import WAIT, run
from tests.problems import chain, relative_residual

slow = pytest.mark.slow


@slow
def test_daemons_start_in_any_order(line):
    swarm = line(3, length=5)
    for k in (2, 0, 1):  # the last to start is the only way between the others
        swarm.start(k).logs("Listening on")
    swarm.converges()


async def test_a_name_that_does_not_resolve_at_first(monkeypatch):
    """The standard loop stands in for uvloop, whose resolver cannot be replaced."""
    lookups, resolve = [], socket.getaddrinfo

    def late(host, *arguments, **options):
        if host == "north.test":
            lookups.append(host)
            if len(lookups) < 4:
                raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
            return [
                *resolve("127.0.0.2", *arguments, **options),  # where nobody listens
                *resolve("127.0.0.1", *arguments, **options),
            ]
        return resolve(host, *arguments, **options)

    monkeypatch.setattr("dcg_net.agent.embedded.new_loop", asyncio.new_event_loop)
    monkeypatch.setattr(socket, "getaddrinfo", late)
    blocks = chain(2)
    async with Agent("north", agents=2) as north:
        way_in = north.address.replace("127.0.0.1", "north.test")
        async with Agent("south", agents=2, join=way_in) as south:
            x = joined(await solve_on([north, south], blocks))
    assert len(lookups) == 4
    assert relative_residual(blocks, x) <= 1e-8


async def test_a_way_in_by_name():
    blocks = chain(2)
    async with Agent("north", agents=2) as north:
        way_in = north.address.replace("127.0.0.1", "localhost")
        async with Agent("south", agents=2, join=way_in) as south:
            assert relative_residual(blocks, joined(await solve_on([north, south], blocks))) <= 1e-8


@pytest.mark.slow
def test_a_port_that_is_taken(line):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        done = run("agent", line(2, length=5).paths[0], "--agents", 2, "--listen", address)
    assert done.returncode == 2
    assert f"Cannot listen on {address}: address already in use" in done.stderr


@slow
def test_an_agent_that_never_comes(line):
    swarm = line(3, length=5)
    swarm.start(0).logs("Listening on")
    swarm.start(1, "--patience", 5)
    for k in range(2):
        assert swarm[k].exits() == 3
        assert swarm[k].report["status"] == "incomplete_swarm"
        assert "Only 2 of 3 agents came within 5 s (a0, a1)" in swarm[k].log[-1].replace(
            " and", ","
        )


@slow
@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (("--name", "a0"), "Two running daemons are both named a0"),
        (("--agents", 4), "Give every daemon the same --agents"),
        (("--rtol", 1e-3), "rtol=0.001 at a2"),
    ],
)
def test_a_mistake_at_one_daemon_is_an_error_on_every_daemon(line, mistake, cause):
    swarm = line(3, "--log-level", "debug", length=5)
    swarm.start(0)
    swarm.start(1).logs("Linked to a0")
    swarm.start(2, *mistake)
    for k in range(3):
        assert swarm[k].exits() == 2, swarm[k].log
        assert cause in swarm[k].log[-1]
        assert not swarm.outs[k].exists()


@pytest.mark.slow
async def test_one_agent_too_many_is_an_error_on_every_agent():
    """No solve can begin with just two of them, as none has a block until all have met."""
    async with (
        Agent("a0", agents=2) as first,
        Agent("a1", agents=2, join=first.address) as second,
        Agent("a2", agents=2, join=second.address) as third,
        asyncio.timeout(WAIT),
    ):
        errors = await solve_on([third], chain(1))
        errors += await solve_on([first], chain(1)) + await solve_on([second], chain(1))
    for error in errors:
        assert "one agent too many" in str(error)
