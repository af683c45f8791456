"""The launcher, with real daemons."""

import copy
import os
import pickle
import signal
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import psutil
import pytest
from scipy import sparse
from scipy.io import mmread

from dcg_net import (
    Agent,
    Block,
    InputError,
    Result,
    Swarm,
    SwarmError,
    launch,
    solve,
    split,
    split_rhs,
)
from dcg_net.net.loop import allow_open_files
from tests.daemons import WAIT, until
from tests.problems import chain, random_blocks, relative_residual, whole


def offspring():
    return set(psutil.Process().children(recursive=True))


def running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_swarm_keeps_its_processes_through_changes_of_every_kind():
    before, first = offspring(), chain(3)
    problems = [
        first,
        [block.with_rhs(block.s[::-1]) for block in first],
        chain(3, seed=1),
        random_blocks([[0, 1], [2], [1, 3]]),
        first,
    ]
    with Swarm(agents=3) as swarm:
        seen = []
        for blocks in problems:
            result = swarm.solve(blocks, rtol=1e-12)
            np.testing.assert_allclose(result.x, np.linalg.solve(*whole(blocks)), atol=1e-10)
            seen.append(offspring() - before)
        assert swarm.solve(first, x0=result.x).iterations == 0
        with pytest.raises(InputError, match="3 agents, but there are 2 blocks"):
            swarm.solve(first[:2])
    assert len(seen[0]) == 3 + 1
    assert all(processes == seen[0] for processes in seen)
    assert not any(map(running, seen[0]))


def test_a_swarm_notices_a_block_that_was_changed_behind_its_back():
    first, other = chain(2)
    stored = Block(first.indices, sparse.csr_array(first.S), first.s)
    with Swarm(agents=2) as swarm:
        swarm.solve([first, other])
        for block in (copy.deepcopy(first), pickle.loads(pickle.dumps(first, 4)), stored):
            swarm.solve([block, other])
            if block is stored:
                block.S.data = 2 * block.S.data
            else:
                block.S[0, 0] += 10
            assert relative_residual([block, other], swarm.solve([block, other]).x) <= 1e-8


@pytest.mark.slow
def test_a_split_matrix_takes_one_right_hand_side_after_another():
    S, s = whole(chain(3))
    blocks = split(S, s, 3)
    with Swarm(agents=3) as swarm:
        for load in (s, np.cos(np.arange(s.size))):
            x = swarm.solve(split_rhs(blocks, load), rtol=1e-12).x
            np.testing.assert_allclose(x, np.linalg.solve(S, load), atol=1e-10)


@pytest.mark.slow
def test_a_doubt_about_the_blocks_is_logged_once(caplog):
    blocks = random_blocks([[1, 2], [2, 3]])
    with Swarm(agents=2) as swarm:
        assert swarm.solve(blocks).x[0] == swarm.solve(blocks).x[0] == 0
    assert caplog.text.count("Indices count from 0") == 1


@pytest.mark.slow
async def test_solve_works_under_a_running_event_loop():
    assert relative_residual(chain(2), solve(chain(2)).x) <= 1e-8


@pytest.mark.slow
def test_solve_works_in_a_process_with_many_open_files():
    allow_open_files(0, 4096)
    with ExitStack() as stack:
        for _ in range(1100):
            stack.enter_context(open(os.devnull))
        assert solve(chain(2)).converged


@pytest.mark.slow
async def test_only_the_launchers_own_daemons_are_admitted():
    statuses = []
    with Swarm(agents=2) as swarm:
        swarm.solve(chain(2), progress=statuses.append)
        way_in = statuses[0]["address"]
        async with Agent("agent1", agents=2, join=way_in, swarm="local", patience=2) as stranger:
            with pytest.raises(SwarmError, match="another swarm"):
                await stranger.solve(chain(2)[1])
        assert swarm.solve(chain(2)).converged


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"blocks": []}, "between 1 and"),
        ({"blocks": chain(1)[0]}, "list of Blocks"),
        ({"blocks": [Block([0], [[1]], [1], name="a")] * 2}, "2 blocks are named a"),
        ({"x0": [1, 2]}, "2 entries but the problem has 10"),
        ({"rtol": -1}, "rtol cannot be -1"),
        ({"method": "gmres"}, "method cannot be 'gmres'"),
        ({"tol": 1}, "no option 'tol'"),
        ({"blocks": sparse.eye_array(2)}, r"split\(S, s, agents\) makes them"),
        ({"blocks": [Block([0], [[1]], [1], name=1)]}, "1 cannot name an agent"),
        ({"x0": "x.npy"}, "Give an array"),
        ({"x0": Result(x=np.ones(10), status="converged", message="")}, "Give its x"),
        ({"progress": True}, "progress must be a function"),
    ],
)
def test_bad_input_is_refused_before_any_process_starts(arguments, cause, monkeypatch):
    monkeypatch.delattr(subprocess, "Popen")
    with pytest.raises(InputError, match=cause):
        solve(**{"blocks": chain(2), **arguments})


ENDLESS = """
import dcg_net
from tests.problems import rod

def progress(status):
    if status["iteration"]:
        print("solving", flush=True)

dcg_net.solve(rod(3, 300_000), preconditioner="none", progress=progress)
"""


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_process_outlives_the_launcher(number, pytestconfig):
    """The script has no __main__ guard, and one daemon is frozen."""
    argv, pipe = [sys.executable, "-c", ENDLESS], subprocess.PIPE
    with subprocess.Popen(argv, stdout=pipe, stderr=pipe, cwd=pytestconfig.rootpath) as launcher:
        assert launcher.stdout.readline() == b"solving\n"
        family = psutil.Process(launcher.pid).children(recursive=True)
        assert len(family) == 4
        family[-1].suspend()
        launcher.send_signal(number)
        launcher.wait(WAIT)
        until(lambda: not any(map(running, family)))


async def add_up(agent, value):
    if value is None:
        raise InputError("it has no value")
    return {"pid": os.getpid(), "total": await agent.sum(value)}


@pytest.mark.slow
def test_launch_runs_a_program_in_each_daemon():
    answers = launch(add_up, {name: {"value": np.arange(2) * k} for k, name in enumerate("xyz")})
    assert len({os.getpid(), *(answer["pid"] for answer in answers.values())}) == 4
    assert [answer["total"].tolist() for answer in answers.values()] == [[0, 3]] * 3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((add_up, ["x", "y"]), "a dict from each agent's name"),
        ((add_up, {"x": 1}), "a dict from each agent's name"),
        (({"x": {}}, add_up), "an async function, and then"),
    ],
)
def test_launch_explains_its_arguments(arguments, cause):
    with pytest.raises(InputError, match=cause):
        launch(*arguments)


def test_a_timeout_given_to_one_solve_is_sent_to_the_swarm():
    with pytest.raises(InputError, match=r"patience holds for every solve\. Give it to Swarm"):
        Swarm(agents=2).solve(chain(2), patience=3)


async def forgetful(agent):
    return agent.sum(1)


@pytest.mark.slow
def test_launch_reports_progress_and_a_missing_await():
    statuses = []
    with pytest.raises(InputError, match="Put `await` before it"):
        launch(forgetful, {"x": {}}, progress=statuses.append)
    assert statuses[0]["name"] == "x"


@pytest.mark.slow
def test_a_programs_error_ends_the_launch_and_leaves_no_process():
    before = offspring()
    with pytest.raises(InputError, match="it has no value"):
        launch(add_up, {"x": {"value": 1}, "y": {"value": None}})
    assert offspring() <= before


SCHWARZ_COUNTS = {"494_bus": 37, "1138_bus": 50, "bcsstk14": 58, "bcsstk18": 95}


@pytest.mark.slow
def test_every_public_matrix_converges_by_default(public_data):
    paths = sorted((public_data / "matrices").iterdir())
    assert SCHWARZ_COUNTS.keys() <= {path.name.split(".")[0] for path in paths}
    with Swarm(8) as eight, Swarm(4) as four:
        for path in paths:
            S = mmread(path).tocsr()
            s = S @ np.random.default_rng(0).normal(size=S.shape[0])
            swarm, count = (four, 4) if len(s) < 20 else (eight, 8)
            result = swarm.solve(split(S, s, count))
            assert result.converged, path.name
            assert np.linalg.norm(S @ result.x - s) <= 1e-8 * np.linalg.norm(s)
            assert result.iterations <= 1.5 * SCHWARZ_COUNTS.get(path.name.split(".")[0], np.inf)
