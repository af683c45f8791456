"""`status --whole`, its picture and a deadline's message point at what is slow.

The delays are far above what a busy machine adds, and no test bounds a time from above.
"""

import asyncio
import json
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

from dcg_net import Block, Client
from dcg_net.apps import NLP, solve_nlp
from tests.agent import chain_program
from tests.agent.gates import Gate
from tests.agents import agents
from tests.daemons import WAIT, until

NAMES = ["north", "east", "south", "west"]
CHAIN = [["east", "north"], ["east", "south"], ["south", "west"]]
PAUSE, DELAY = 0.1, 0.05


@pytest.fixture
def settings(proxies, reserve):
    """Each agent's, with a proxy on every link."""
    made = []
    for name in NAMES:
        own = {"name": name, "agents": len(NAMES), "listen": reserve(), "patience": WAIT}
        own["advertise"] = proxies.before(name, own["listen"])
        made.append(own | ({"join": made[-1]["advertise"]} if made else {}))
    return made


@pytest.fixture
def optimize(settings):
    """Has four programs solve an NLP, and returns what each says."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    programs = [
        subprocess.Popen([sys.executable, chain_program.__file__, str(k), json.dumps(own)], **pipes)
        for k, own in enumerate(settings)
    ]

    def solve(slowed=None, **options):
        for name, program in zip(NAMES, programs, strict=True):
            order = {"pause": PAUSE * (name == slowed), **options}
            print(json.dumps(order), file=program.stdin, flush=True)
        return [json.loads(program.stdout.readline()) for program in programs]

    yield solve
    for program in programs:
        program.kill()
        program.communicate()


def look(cli, address, code=0):
    """The JSON, the text with single spaces, and the texts of the picture."""
    status = cli.report("status", address, "--whole", code=code)
    Path("status.json").write_text(json.dumps(status))
    cli.run("plot", "status.json", "--out", "status.svg")
    drawn = {text.text for text in ElementTree.parse("status.svg").findall(".//{*}text")}
    return status, " ".join(cli.run("status", address, "--whole", code=code).out.split()), drawn


def assert_blames_the_link(cli, address, ends):
    status, text, drawn = look(cli, address)
    assert (status["slowest_link"]["between"], status["bottleneck"]["kind"]) == (ends, "link")
    assert status["slowest_link"]["round_trip"] >= 2 * DELAY
    assert f"bottleneck the link {' - '.join(ends)}," in text
    assert f"Bottleneck: the link {' – '.join(ends)}" in drawn
    return status


@pytest.mark.slow
def test_a_slow_callback_and_then_a_slow_link_are_found(cli, settings, optimize, proxies):
    asked = settings[0]["listen"]
    solution, *_ = optimize(slowed="south")
    # Two neighbors' joint lies halfway between their places, and the chain's ends are free.
    assert solution["cost"] == pytest.approx(2 + 6 * np.cosh(0.5))
    status, text, drawn = look(cli, asked)
    assert (status["slowest"], status["bottleneck"]["kind"]) == ("south", "agent")
    assert status["member_status"]["south"]["last_job"]["computing"] >= PAUSE * solution["steps"]
    assert "bottleneck computing at south" in text
    assert {"Bottleneck: computing at south", "spanning tree", *NAMES} <= drawn
    assert [(link["between"], link["in_tree"]) for link in status["links"]] == [
        (ends, True) for ends in CHAIN
    ]
    for name in NAMES:
        member = status["member_status"][name]
        assert (member["phase"], member["kind"]) == ("idle", "solve_nlp")
        assert (member["newton_step"], member["cost"]) == (solution["steps"], solution["cost"])
        assert member["residuals"] == solution["residuals"]
        assert f"{name} idle {solution['steps']} " in text

    for late in optimize(slowed="east", deadline=3 * PAUSE):
        assert (late["status"], late["slowest"]) == ("deadline", "east")
        assert "The agent that computed longest is east, for " in late["message"]

    proxies.delays[frozenset(("south", "west"))] = DELAY
    optimize()
    assert_blames_the_link(cli, asked, ["south", "west"])


@pytest.mark.slow
def test_serving_daemons_show_a_slow_link_and_a_frozen_member(cli, settings, daemon, proxies):
    flags = [[word for key in own for word in (f"--{key}", own[key])] for own in settings]
    daemons = [daemon("--serve", "--preconditioner", "none", *own) for own in flags]
    asked = [one.address for one in daemons][-1]
    until(lambda: len(cli.report("status", asked)["members"]) == len(NAMES))
    status, text, drawn = look(cli, asked)
    assert (status["slowest"], status["bottleneck"]) == (None, None)
    assert [link["between"] for link in status["links"]] == CHAIN
    assert "No job has run yet" in drawn

    def submit(k):
        with Client(daemons[k].address) as client:
            return client.submit(Block([k, k + 1], [[2 + k, -1], [-1, 2]], [1, k]), "first")

    proxies.delays[frozenset(("east", "north"))] = DELAY
    with ThreadPoolExecutor(len(NAMES)) as pool:
        result, *_ = pool.map(submit, range(len(NAMES)))
    status = assert_blames_the_link(cli, asked, ["east", "north"])
    for member in status["member_status"].values():
        assert (member["kind"], member["newton_step"]) == ("solve", None)
        assert member["iteration"] == result.iterations
        assert member["residual_norm"] == result.residual_norm

    daemons[0].signal(signal.SIGSTOP)
    status, text, drawn = look(cli, asked, code=3)
    assert (status["unreachable"], status["links"][0]["round_trip"]) == (["north"], None)
    assert "north" not in status["slowest_link"]["between"]
    assert "north no answer" in text
    assert "east - north no echo" in text
    assert {"no answer", "no echo", "north"} <= drawn


async def whole_status(agent):
    with Client(agent.address) as client:
        return await asyncio.to_thread(client.status, whole=True)


def stuck_part(place, gate, calls):
    """Its gradient waits at the `gate` after so many calls."""
    count = iter(range(10**6))

    def gradient(x):
        return (gate.before(np.sinh) if next(count) >= calls else np.sinh)(x - 5 * place)

    return NLP(
        x0=[0.0],
        cost=lambda x: np.cosh(x - 5 * place).sum(),
        gradient=gradient,
        hessian=lambda x, _: np.diag(np.cosh(x - 5 * place)),
        shared={"joint": [0]},
    )


async def test_an_optimization_that_is_held_up_shows_its_step_and_who_holds_it():
    async with agents(2) as swarm:
        with Gate() as gate:
            parts = stuck_part(0, gate, 10**6), stuck_part(3, gate, 8)
            calls = asyncio.gather(*map(solve_nlp, swarm, parts))
            await gate.reached()
            while (during := await whole_status(swarm[0]))["slowest"] != "a1":
                pass  # a1's time grows, and a0's does not
        solution, _ = await calls
        await asyncio.gather(*(agent.sum([1.0]) for agent in swarm))
        after, again = await asyncio.gather(*map(whole_status, swarm))
    for member in during["member_status"].values():
        assert member["phase"] == "solving"
        assert 0 < member["newton_step"] < solution.steps
        assert member["residuals"]["dual"] in [line["dual"] for line in solution.history]
    assert (after["newton_step"], after["residuals"]) == (solution.steps, solution.residuals)
    assert after["last_job"]["global_sums"] >= solution.traffic["global_sums"]
    assert after["last_job"] == again["member_status"]["a0"]["last_job"]
    assert again["links"][0]["round_trip"] > 0


async def test_a_deadline_names_the_agent_whose_callback_outlasts_it():
    async with agents(2) as swarm:
        with Gate() as gate:
            free = stuck_part(0, gate, 10**6), stuck_part(3, gate, 10**6)
            await asyncio.gather(*map(solve_nlp, swarm, free))
            parts = free[0], stuck_part(3, gate, 8)
            calls = (solve_nlp(a, p, deadline=0.5) for a, p in zip(swarm, parts, strict=True))
            one, other = await asyncio.gather(*calls)
    assert (one.status, one.slowest, one.message) == ("deadline", "a1", other.message)
    assert "computed longest is a1, for " in one.message


async def test_a_linear_solves_deadline_names_the_agent_with_the_slow_operator():
    def block(place, pause):
        def product(v):
            time.sleep(pause)
            return np.arange(1, 101) ** 2 * v.ravel()

        S = LinearOperator((100, 100), product, dtype=float)
        return Block(np.arange(100) + 99 * place, S, np.ones(100))

    async with agents(3) as swarm:
        pairs = list(zip(swarm, (block(0, 0), block(1, PAUSE), block(2, 0)), strict=True))
        await asyncio.gather(*(agent.share(b.indices, b.s) for agent, b in pairs))
        results = await asyncio.gather(*(agent.solve(b, deadline=0.5) for agent, b in pairs))
    (message,) = {result.message for result in results}
    assert "computed longest is a1, for " in message
