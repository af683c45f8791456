"""Real daemons are killed, frozen and told to stop."""

import json
import signal
import socket
import time

import numpy as np
import pytest

from dcg_net import Block
from dcg_net.net.address import Address
from tests.daemons import WAIT
from tests.faults.swarms import ENDLESSLY, SLOWLY, Line
from tests.problems import rod, save

slow = pytest.mark.slow


@pytest.mark.parametrize("moves", [pytest.param(False, marks=slow), True], ids=["stays", "moves"])
@pytest.mark.parametrize(
    "role", [pytest.param("leaf", marks=slow), "root", pytest.param("first", marks=slow)]
)
def test_a_killed_daemon_rejoins(line, role, moves):
    k = {"first": 0, "root": 1, "leaf": 2}[role]
    swarm = line(3, *SLOWLY).start_until_frozen(k)
    swarm[k].signal(signal.SIGKILL)
    swarm[k].exits()
    if moves:
        swarm.start(k, "--listen", "127.0.0.1:0", join=[swarm.others(k)[-1].address])
    else:
        swarm.start(k)
    reports = swarm.converges()
    assert [report["recoveries"] for report in reports] == [int(j != k) for j in range(3)]
    assert (reports[k]["graph"][f"a{k}"]["parent"] is None) == (role == "root")
    assert reports[k]["history"][:48] == [None] * 48  # it took the others' count up


@slow
def test_a_killed_inner_agent_of_a_wide_indexs_tree_rejoins(line):
    """Ten rods share their last unknown and nothing else."""
    (one,) = rod(1, 100)
    blocks = [
        Block([*range(1 + 100 * k, 101 + 100 * k), 0], one.S, np.roll(one.s, k)) for k in range(10)
    ]
    swarm = line(10, *SLOWLY, blocks=blocks).start_until_frozen(1)
    swarm[1].signal(signal.SIGKILL)
    swarm[1].exits()
    swarm.start(1)
    reports = swarm.converges()
    assert reports[1]["graph"]["a1"] == {
        "neighbors": ["a0", "a5", "a6", "a7", "a8"],
        "parent": "a0",
    }
    assert [report["recoveries"] for report in reports] == [int(k != 1) for k in range(10)]
    assert reports[1]["history"][:48] == [None] * 48


@slow
def test_a_daemon_that_thaws_in_time_is_taken_back(line):
    swarm = line(3, *SLOWLY, "--peer-timeout", 3).start_until_frozen(1)
    swarm[0].logs("Lost a1: it was silent for 3 s")
    swarm[1].signal(signal.SIGCONT)
    assert all(report["recoveries"] for report in swarm.converges())


@slow
def test_survivors_of_a_frozen_daemon_exit_in_time(line, record_property):
    """The margin is for Python's own exit, which takes seconds on an overloaded machine."""
    peer_timeout, patience, margin = 3, WAIT / 6, WAIT / 9
    timeouts = "--peer-timeout", peer_timeout, "--patience", patience
    swarm = line(4, *ENDLESSLY, *timeouts).start_all().iterating()
    swarm[1].signal(signal.SIGSTOP)
    frozen = time.monotonic()
    assert [daemon.exits() for daemon in swarm.others(1)] == [3, 3, 3]
    record_property("seconds", seconds := time.monotonic() - frozen)
    assert patience < seconds < peer_timeout + patience + margin
    for daemon in swarm.others(1):
        assert (daemon.report["status"], daemon.report["missing"]) == ("peer_lost", ["a1"])
        assert "Lost a1" in daemon.log[-1]


@slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_everyone_and_leaves_a_starting_point(line, tmp_path, number):
    swarm = line(2, *ENDLESSLY, "--patience", 10 * WAIT, length=5).start_all().iterating()
    with socket.create_connection(Address.parse(swarm[1].address)):  # an idle client
        swarm[1].signal(number)
        assert [swarm[k].exits() for k in range(2)] == [3, 3]
    saved = []
    for k in range(2):
        assert f"a1 was stopped by {number.name}" in swarm[k].report["message"]
        assert swarm[k].report["missing"] == ["a1"]
        saved.append(dict(np.load(swarm.outs[k])))
        assert json.loads(str(saved[k]["report"]))["status"] == "peer_lost"
        assert saved[k]["x"].all()

    again = [tmp_path / f"again{k}.npz" for k in range(2)]
    for k in range(2):
        swarm.start(k, "--x0", swarm.outs[k], "--out", again[k], "--max-iterations", 0)
    for k in range(2):
        assert swarm[k].exits() == 1
        np.testing.assert_array_equal(np.load(again[k])["x"][1:-1], saved[k]["x"][1:-1])


@slow
def test_a_signal_while_forming_stops_those_that_have_come(line):
    swarm = line(3, "--patience", 10 * WAIT)
    first, second = swarm.start(0, "--log-level", "debug"), swarm.start(1, "--log-level", "debug")
    first.logs("Linked to a1")
    second.logs("Linked to a0")
    with socket.create_connection(Address.parse(first.address)):
        first.signal(signal.SIGTERM)
        assert (first.exits(), second.exits()) == (3, 3)
    assert "a0 was stopped by SIGTERM" in second.report["message"]


@slow
def test_a_failure_never_replaces_a_good_result(line):
    swarm = line(2).start_all()
    swarm.converges()
    good = [out.read_bytes() for out in swarm.outs]
    swarm.start_all(*ENDLESSLY).iterating()[0].signal(signal.SIGTERM)
    for k, out in enumerate(swarm.outs):
        assert swarm[k].exits() == 3
        assert out.read_bytes() == good[k]
        assert np.load(out.with_suffix(".unconverged.npz"))["x"].all()


@slow
def test_a_different_block_is_refused_by_name_and_the_right_one_awaited(line, tmp_path):
    swarm = line(3, *SLOWLY).start_until_frozen(2)
    swarm[2].signal(signal.SIGKILL)
    swarm[2].exits()
    block = swarm.blocks[2]
    (other,) = save([Block(block.indices, block.S, block.s + 1)], tmp_path / "other", ["a2"])
    assert swarm.start(2, block=other).exits() == 2
    assert "a2 is refused: it came back with a different block" in swarm[2].log[-1]
    swarm.start(2)
    swarm.converges()


@slow
def test_sigterm_counts_as_a_crash_of_a_replaceable_daemon(daemon, tmp_path, reserve):
    addresses = [reserve() for _ in range(3)]
    swarm = Line(daemon, tmp_path, addresses, *SLOWLY, "--replaceable").start_until_frozen(1)
    swarm[1].signal(signal.SIGTERM)
    swarm[1].signal(signal.SIGCONT)
    assert swarm[1].exits() == 143
    swarm.start(1)
    assert swarm.converges()[0]["recoveries"]
