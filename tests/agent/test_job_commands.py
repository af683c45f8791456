"""submit, jobs, cancel, fetch, status and collect, against daemons in this process."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest

from dcg_net.agent.results import read_part
from tests.agent.calls import eventually, outcomes
from tests.agent.servers import ENDLESS, comes_to, is_right, solved
from tests.clients import ask, hand
from tests.commands import start
from tests.daemons import WAIT
from tests.problems import chain, relative_residual, save

BLOCKS = chain(2)


@pytest.fixture
def files(cli):
    Path("x").mkdir()
    return save(BLOCKS, Path("blocks"))


async def both_submit(cli, swarm, files, job, *options, code=0):
    """a1's result is saved by a fetch, as this process runs one command at a time."""
    other = hand(swarm[1], job, BLOCKS[1])
    await eventually(lambda: swarm[1].server._pending)
    to = [
        ("--to", one.address, "--job", job, "--out", f"x/a{k}.npz") for k, one in enumerate(swarm)
    ]
    output = cli.run("submit", files[0], *to[0], *options, code=code)
    await outcomes([other])
    cli.run("fetch", *to[1], code=code)
    return output


async def test_a_job_is_listed_fetched_and_collected(cli, serving, files):
    swarm = serving(2)
    assert "No job" in cli.run("jobs", swarm[0].address).out
    await both_submit(cli, swarm, files, "monday")
    assert cli.report("collect", "x", "--out", "x.npy")["job"] == "monday"
    assert relative_residual(BLOCKS, np.load("x.npy")) <= 1e-8

    waiting = hand(swarm[1], "tuesday", BLOCKS[1])
    await comes_to("waiting", swarm[0], "tuesday")
    first, second = cli.run("jobs", swarm[0].address).out.splitlines()
    assert first.split() == ["tuesday", "waiting", "awaits", "a0"]
    assert second.split()[:3] == ["monday", "finished", "Converged"]
    assert len(cli.report("jobs", swarm[1].address)["jobs"]) == 2
    tuesday = ("--to", swarm[0].address, "--job", "tuesday")
    assert cli.run("cancel", *tuesday).out == "Cancelled tuesday.\n"
    assert "cancelled at a0" in str((await outcomes([waiting]))[0])
    assert "No job tuesday" in cli.refusal("cancel", *tuesday)
    assert "no result of a job tuesday" in cli.refusal("fetch", *tuesday)
    failed = cli.report("fetch", "--to", swarm[1].address, "--job", "tuesday", code=3)
    assert (failed["status"], failed["job"]) == ("incomplete_swarm", "tuesday")


async def test_a_file_for_another_member_is_refused_unless_it_is_meant(cli, serving, files):
    swarm = serving(2)
    request = ("submit", files[0], "--to", swarm[1].address, "--job", "j")
    refusal = cli.refusal(*request, "--out", "x/a1.npz")
    assert all(word in refusal for word in ("a0's", "daemon is a1", "--name a1"))
    assert os.listdir("x") == []
    assert "--name says a0, but the daemon is a1" in cli.refusal(*request, "--name", "a0")
    other = hand(swarm[0], "j", BLOCKS[1])
    cli.run(*request, "--name", "a1", "--out", "x/a1.npz")
    assert is_right([read_part("x/a1.npz"), await other], BLOCKS)


async def test_a_deadline_is_exit_1_with_the_iterate_saved(cli, serving, files):
    swarm = serving(2, options=ENDLESS)
    await both_submit(cli, swarm, files, "j", "--deadline", 0.3, code=1)
    report = cli.report("collect", "x", "--out", "x.npy", code=1)
    assert report["status"] == "deadline"
    assert report["relative_residual"] == pytest.approx(relative_residual(BLOCKS, np.load("x.npy")))


@pytest.mark.parametrize("failure", ["a deadline", "no daemon", "other options"])
async def test_collect_does_not_pass_an_earlier_job_off_as_one_that_failed(
    cli, serving, served, files, failure
):
    swarm = serving(2)
    await both_submit(cli, swarm, files, "monday")
    again = ("submit", files[0], "--to", swarm[0].address, "--job", "tuesday", "--out", "x/a0.npz")
    if failure == "a deadline":
        assert "a1 did not" in cli.run(*again, "--deadline", 0.05, code=3).err
    elif failure == "no daemon":
        swarm[0].stop()
        cli.run(*again, code=3)
    else:
        swarm[1].stop()
        swarm[1] = served("a1", 2, {"rtol": 0.1}, join=swarm[0].address)
        assert "rtol=0.1" in (await both_submit(cli, swarm, files, "tuesday", code=2)).err
    refusal = cli.refusal("collect", "x", "--out", "x.npy")
    assert "result of job monday, but job tuesday came later and failed" in refusal
    assert "x.npy" not in os.listdir()

    await both_submit(cli, serving(2), files, "wednesday")
    assert cli.report("collect", "x")["job"] == "wednesday"


async def test_whole_needs_every_member(cli, served):
    first = served("a0", 2)
    cli.run("status", first.address)
    assert "Only 1 of 2" in cli.run("status", first.address, "--whole", code=3).err
    served("a1", 2, join=first.address)
    await eventually(lambda: len(first.node.membership.roster.members) == 2)
    assert "2 of 2" in cli.run("status", first.address, "--whole").out


async def test_a_daemon_with_other_options_is_logged_at_once_and_shown(
    cli, serving, served, caplog
):
    swarm = serving(3)
    assert await solved(swarm, "before", chain(3))
    for options in ({"rtol": 1e-3}, {}):
        swarm[2].stop()
        swarm[2] = served("a2", 3, options, join=swarm[1].address)
        await eventually(
            lambda o=options: bool(swarm[0].node.status()["differing_options"]) == bool(o)
        )
        if options:
            await eventually(lambda: caplog.text.count("a2 has other options") == 2)
            await eventually(lambda: "a0 has other options" in caplog.text)
            assert "rtol=0.001 at a2" in cli.run("status", swarm[0].address).out
            assert "rtol=0.001 at a2" in cli.run("status", swarm[0].address, "--whole", code=2).err
    assert await solved(swarm, "after", chain(3))
    assert "differ" not in cli.run("status", swarm[0].address, "--whole").out


@pytest.mark.slow
async def test_after_ctrl_c_the_right_file_goes_under_the_same_id(cli, serving, files):
    swarm, (wrong,) = serving(2), save(chain(2, seed=1)[:1], Path("wrong"))
    await both_submit(cli, swarm, files, "monday")
    to = ("--to", swarm[0].address, "--job", "tuesday", "--out", "x/a0.npz")
    with start("submit", wrong, *to) as mistaken:
        await comes_to("waiting", swarm[1], "tuesday")
        mistaken.send_signal(signal.SIGINT)
        assert "Traceback" not in mistaken.communicate(timeout=WAIT)[1]
    assert mistaken.returncode == 130
    assert "job tuesday came later and failed" in cli.refusal("collect", "x")
    await comes_to(None, swarm[1], "tuesday")
    await both_submit(cli, swarm, files, "tuesday")
    cli.run("collect", "x", "--out", "x.npy")
    assert relative_residual(BLOCKS, np.load("x.npy")) <= 1e-8


@pytest.mark.slow
async def test_a_long_job_ends_when_all_its_clients_press_ctrl_c(serving, files):
    swarm = serving(2, options=ENDLESS)
    clients = [start("submit", files[k], "--to", swarm[k].address, "--job", "long") for k in (0, 1)]
    try:
        for daemon in swarm:
            await comes_to("running", daemon, "long")
    finally:
        for client in clients:
            client.send_signal(signal.SIGINT)
            client.communicate(timeout=WAIT)
    for daemon in swarm:
        await comes_to("failed", daemon, "long")
        assert "all its clients went away" in (await ask(daemon, "jobs"))[0]["message"]
