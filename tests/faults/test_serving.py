"""Serving daemons that die and come back, and strangers that dial them meanwhile."""

import signal

import pytest

from dcg_net import Client
from dcg_net.agent.membership import state
from tests.agent.calls import eventually
from tests.agent.gates import Gate
from tests.agent.servers import comes_to, solved, states
from tests.daemons import WAIT, until
from tests.faults.swarms import status
from tests.problems import chain

pytestmark = pytest.mark.slow


def kill(daemon):
    daemon.signal(signal.SIGKILL)
    daemon.exits()


async def test_a_restarted_daemon_learns_that_the_initial_job_is_done(line):
    swarm = line(2, "--serve", length=5).start_all()
    for k in range(2):
        swarm[k].logs("Converged")
        await comes_to("finished", swarm[k], "initial")
    answer = swarm.outs[1].read_bytes()
    for has_its_file in (True, False):
        kill(swarm[1])
        if not has_its_file:
            assert swarm.outs[1].read_bytes() == answer
            swarm.outs[1].unlink()
        swarm.start(1).logs("The swarm has done the job initial already")
        assert states(swarm[1]).get("initial") == ("finished" if has_its_file else None)
        assert "waiting" not in states(swarm[0]).values()
        assert await solved([swarm[0], swarm[1]], "next", chain(2))
    assert not list(swarm.outs[1].parent.glob("*.unconverged.npz"))


@pytest.mark.parametrize(
    ("agents", "cause"), [(3, "--agents"), (2, "too many")], ids=["another size", "one too many"]
)
async def test_a_stranger_that_dials_a_restarted_member_ends_alone(
    served, daemon, reserve, monkeypatch, caplog, agents, cause
):
    """The other member is frozen meanwhile, so the stranger is sure to come first."""
    monkeypatch.setattr(state, "DOUBT_SECONDS", WAIT)
    caplog.set_level("DEBUG", "dcg_net")
    at = reserve()
    swarm = [served("a0", 2, listen=at), served("a1", 2, join=at)]
    assert await solved(swarm, "before", chain(2))
    with Gate() as gate:
        swarm[1].loop.call_soon_threadsafe(gate.before(lambda: None))
        await gate.reached()
        swarm[0].stop()
        swarm[0] = served("a0", 2, listen=at)
        stranger = daemon(
            "--serve", "--name=late", "--agents", agents, "--join", at, "--patience=1"
        )
        await eventually(lambda: any(" late" in line for line in caplog.messages))
    assert stranger.exits() == 2
    assert cause in stranger.log[-1]
    assert await solved(swarm, "after", chain(2, seed=1))


async def test_a_member_that_is_dead_or_frozen_is_named_by_one_that_is_no_neighbor(line, cli):
    swarm = line(3, "--serve", length=5).start_all()
    for k in range(3):
        await comes_to("finished", swarm[k], "initial")
    asked = swarm[0].address
    assert status(swarm[0])["neighbors"] == ["a1"]
    assert "3 of 3" in cli.run("status", asked, "--whole").out

    swarm[2].signal(signal.SIGSTOP)
    assert "a2 did not answer" in cli.run("status", asked, "--whole", code=3).err
    kill(swarm[2])
    assert until(lambda: status(swarm[0])["unreachable"]) == ["a2"]
    assert "2 of 3" in cli.run("status", asked).out

    swarm.start(2).logs("The swarm has done")
    until(lambda: not status(swarm[0])["unreachable"])
    with Client(asked, timeout=WAIT) as client:
        assert client.status(whole=True)["unreachable"] == []
