"""Daemons that stay up, and their clients."""

import asyncio
import json
import signal
import urllib.request

import numpy as np
import pytest

from dcg_net import InputError, SwarmError
from dcg_net.agent.node import Node
from dcg_net.agent.serving import handler
from dcg_net.agent.serving import server as queue
from dcg_net.agent.settings import AgentSettings
from dcg_net.net.address import Address
from dcg_net.net.messages import Ping, Request
from dcg_net.solvers.options import SolverOptions
from tests.agents import joined
from tests.clients import ask, hand
from tests.daemons import WAIT, run
from tests.problems import chain, random_blocks, relative_residual, save


@pytest.fixture
def servers(daemon):
    def start(count, *more):
        started = []
        for k in range(count):
            way_in = ["--join", started[0].address] if k else []
            started.append(daemon("--serve", "--name", f"a{k}", "--agents", count, *way_in, *more))
        return started

    return start


async def solved(swarm, job, blocks):
    parts = await asyncio.gather(*(hand(s, job, b) for s, b in zip(swarm, blocks, strict=True)))
    return relative_residual(blocks, joined(parts)) <= 1e-8


@pytest.mark.slow
async def test_jobs_are_matched_by_id_in_whatever_order_they_arrive(servers):
    swarm = servers(3)
    jobs = {"007": chain(3), "no": random_blocks([[0, 1], [2], [1, 3]]), "é": chain(3, 9, seed=2)}
    calls = {job: [] for job in jobs}
    for k, server in enumerate(swarm):
        for job in np.roll(list(jobs), k).tolist():
            calls[job].append(hand(server, job, jobs[job][k]))
    for job, blocks in jobs.items():
        assert relative_residual(blocks, joined(await asyncio.gather(*calls[job]))) <= 1e-8
    assert await solved(swarm, "007", chain(3, seed=5))
    for server in swarm:
        server.signal(signal.SIGTERM)
    assert [server.exits() for server in swarm] == [0] * 3


@pytest.mark.slow
async def test_a_job_that_an_agent_never_gets_times_out_and_the_next_works(servers):
    swarm, blocks = servers(3, "--patience", 4), chain(3)
    assert all(server.address for server in swarm)
    assert await solved(swarm, "first", blocks)
    calls = [hand(swarm[k], "partial", blocks[k]) for k in (0, 2)]
    for error in await asyncio.gather(*calls, return_exceptions=True):
        assert isinstance(error, SwarmError)
        assert (error.status, error.missing) == ("incomplete_swarm", ("a1",))
        assert "a1 did not get job partial" in str(error)
    assert await solved(swarm, "next", blocks)
    assert await solved(swarm, "partial", blocks)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
async def test_a_daemon_that_is_gone_is_not_taken_for_one_that_lacks_the_job(servers, number):
    first, second = servers(2, "--patience", 1)
    assert second.address
    while len((await ask(first, "status"))["members"]) < 2:
        pass
    second.signal(number)
    second.exits()
    with pytest.raises(SwarmError, match="restart a1, which cannot be reached"):
        await hand(first, "job", chain(2)[0])
    assert (await ask(first, "status"))["unreachable"] == ["a1"]


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
async def test_restarted_servers_take_part_in_later_jobs(daemon, reserve, number):
    """In a line: the first returns with no way in, then the middle one at a new address."""

    def start(k, *where):
        return daemon("--serve", "--name", f"a{k}", "--agents", 3, *where)

    first = reserve()
    swarm = [start(0, "--listen", first), start(1, "--join", first)]
    swarm.append(start(2, "--join", swarm[1].address))
    assert await solved(swarm, "before", chain(3))
    for k, where in enumerate([("--listen", first), ("--join", first)]):
        swarm[k].signal(number)
        swarm[k].exits()
        swarm[k] = start(k, *where)
        assert await solved(swarm, f"after {k}", chain(3, seed=k))


async def test_an_id_that_is_waiting_cannot_be_given_another_block(servers, daemon):
    server = daemon("--serve", "--name", "alone", "--agents", 2)
    calls = [hand(server, "job", chain(1, seed=seed)[0]) for seed in (0, 1)]
    (refused,), (waiting,) = await asyncio.wait(calls, return_when=asyncio.FIRST_COMPLETED)
    with pytest.raises(InputError, match="waiting already, with a different block"):
        refused.result()
    server.signal(signal.SIGTERM)
    with pytest.raises(SwarmError, match="alone was stopped by SIGTERM"):
        await waiting


@pytest.mark.slow
def test_submit_status_and_metrics_from_the_command_line(tmp_path, servers):
    (server,), (path,) = servers(1, "--metrics", "127.0.0.1:0"), save(chain(1), tmp_path)
    done = run("submit", path, "--to", server.address, "--job", 1, "--out", tmp_path / "r.npz")
    assert done.returncode == 0
    assert relative_residual(chain(1), np.load(tmp_path / "r.npz")["x"]) <= 1e-8

    status = json.loads(run("status", server.address, "--json").stdout)
    assert (status["phase"], status["members"], status["parent"]) == ("idle", ["a0"], None)
    assert "1 of 1: a0" in run("status", server.address).stdout
    where = server.logs("Metrics on ").removeprefix("Metrics on ")
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://{where}/metrics", timeout=WAIT) as page:
        metrics = page.read().decode()
    assert 'dcg_net_phase{agent="a0",phase="idle"} 1.0' in metrics
    assert (
        f'dcg_net_global_sums_total{{agent="a0"}} {status["traffic"]["global_sums"]}.0' in metrics
    )

    server.signal(signal.SIGTERM)
    assert server.exits() == 0
    unhealthy = run("status", server.address)
    assert (unhealthy.returncode, "connection refused" in unhealthy.stderr) == (3, True)


async def test_a_daemon_without_serve_gives_its_status_and_takes_no_jobs(tmp_path, daemon):
    waiting = daemon(save(chain(1), tmp_path)[0], "--agents", 2)
    assert (await ask(waiting, "status"))["phase"] == "forming"
    with pytest.raises(InputError, match="start it with --serve"):
        await hand(waiting, "job", chain(1)[0])


@pytest.fixture
async def lonely_server():
    """In this process, so that its limits can be lowered. Its peer never comes."""
    node = Node(AgentSettings(name="a0", agents=2, patience=10 * WAIT))
    await node.start()
    serving = node.serve(SolverOptions())
    yield node.membership
    serving.stop("was stopped")
    await serving.run()
    await node.close()


@pytest.mark.parametrize(
    ("limit", "cause"), [("MAX_PENDING_JOBS", "2 jobs are waiting"), ("MAX_CLIENTS", "2 clients")]
)
async def test_waiting_jobs_and_clients_are_bounded(lonely_server, monkeypatch, limit, cause):
    monkeypatch.setattr(handler if limit == "MAX_CLIENTS" else queue, limit, 2)
    calls = [hand(lonely_server, job, chain(1)[0]) for job in "abc"]
    (refused,), waiting = await asyncio.wait(calls, return_when=asyncio.FIRST_COMPLETED)
    with pytest.raises(InputError, match=cause):
        refused.result()
    for call in waiting:
        assert call.cancel()


async def test_a_client_that_never_sends_its_job_is_cut_off(lonely_server, monkeypatch):
    monkeypatch.setattr(handler, "UPLOAD_SECONDS", 0.05)
    reader, writer = await asyncio.open_connection(*Address.parse(lonely_server.address))
    writer.write(Request(wants="submit").frame())
    assert await asyncio.wait_for(reader.read(), WAIT) == Ping().frame()
    writer.close()
