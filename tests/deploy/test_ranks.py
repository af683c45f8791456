import json
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from dcg_net import InputError, SwarmError
from dcg_net.deploy.certs import issue_certificates
from dcg_net.deploy.ranks import Notice, await_notice, find_rank
from tests.deploy.problems import DCG_NET, assert_solves, joined, run, until, write_chain
from tests.hosts import network
from tests.parts import assert_central

SRUN = {"SLURM_PROCID": "2", "SLURM_STEP_NUM_TASKS": "3"}
WAITING = {"address": "0.0.0.0:4321", "members": ["a"], "agents": 2}


def test_the_rank_comes_from_the_innermost_launcher():
    assert find_rank(SRUN) == (2, 3)
    assert find_rank({**SRUN, "PMI_RANK": "0", "PMI_SIZE": "5"}) == (0, 5)
    assert find_rank({**SRUN, "OMPI_COMM_WORLD_RANK": "1", "OMPI_COMM_WORLD_SIZE": "4"}) == (1, 4)


@pytest.mark.parametrize(
    ("environment", "cause"),
    [
        ({}, "mpirun"),
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "4"}, "srun"),  # a batch script without srun
        ({**SRUN, "SLURM_PROCID": "3"}, "SLURM_PROCID=3"),
        ({"PMI_RANK": "x", "PMI_SIZE": "2"}, "PMI_RANK=x"),
    ],
)
def test_a_missing_or_impossible_rank_is_refused(environment, cause):
    with pytest.raises(InputError, match=cause):
        find_rank(environment)


def test_only_a_living_rank_0_is_believed(tmp_path):
    Notice(tmp_path).post({**WAITING, "address": "127.0.0.1:1234"})
    with pytest.raises(SwarmError, match="Rank 0 left no address"):
        await_notice(tmp_path, patience=0.2)
    notice = Notice(tmp_path)
    with ThreadPoolExecutor() as pool:
        way_in = pool.submit(await_notice, tmp_path, 60)
        until(lambda: notice.post(WAITING) or way_in.done())
    assert way_in.result() == (notice.swarm, "127.0.0.1:4321")
    notice.post({**WAITING, "members": ["a", "b"]})
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_mpirun_solves_four_blocks(tmp_path, tool):
    S, s = write_chain(tmp_path / "problem", "abcd")
    mpirun = [tool("mpirun"), "--allow-run-as-root", "--oversubscribe", "--timeout", 120, "-n"]
    command = [DCG_NET, "rank", "problem", "--out", "results", "--json"]
    report = json.loads(run(*mpirun, 4, *command, cwd=tmp_path).stdout)
    assert (report["status"], report["agents"]) == ("converged", 4)
    results = sorted((tmp_path / "results").iterdir())
    assert [path.name for path in results] == ["a.npz", "b.npz", "c.npz", "d.npz"]
    assert_solves(joined(results, s.size), S, s)
    assert "-n 4" in run(*mpirun, 3, *command, cwd=tmp_path, code=2).stderr


@pytest.mark.slow
def test_mpirun_optimizes_three_households(tmp_path, tool):
    run(DCG_NET, "generate", "households", "--agents", 3, "--out", tmp_path / "street")
    mpirun = [tool("mpirun"), "--allow-run-as-root", "--oversubscribe", "--timeout", 120, "-n", 3]
    command = [DCG_NET, "rank", "street", "--out", "results", "--relay", "all", "--json"]
    report = json.loads(run(*mpirun, *command, cwd=tmp_path).stdout)
    run(DCG_NET, "collect", "results", "--out", "x.npy", cwd=tmp_path)
    assert_central(tmp_path / "street", np.load(tmp_path / "x.npy"), report["cost"])


@pytest.mark.slow
def test_ranks_on_two_machines_need_tls_and_solve_with_it(tmp_path):
    """No Slurm runs here: the ranks get the variables that srun sets."""
    S, s = write_chain(tmp_path / "problem", "abcd")
    issue_certificates("abcd", tmp_path / "tls")
    with network(["node0", "node1"]) as hosts:
        (tmp_path / "etc").mkdir()
        (tmp_path / "etc/nsswitch.conf").write_text("hosts: files\n")
        (tmp_path / "etc/hosts").write_text(f"{hosts['node0'].ip} node0\n")

        def start(rank, *words, **options):
            node = f"node{rank % 2}"
            place = 'hostname "$0" && mount --bind etc /etc && exec "$@"'
            command = ["unshare", "--uts", "sh", "-c", place, node, DCG_NET, "rank", "problem"]
            env = {**os.environ, "SLURM_PROCID": str(rank), "SLURM_STEP_NUM_TASKS": "4"}
            return hosts[node].start([*command, *words], env=env, cwd=tmp_path, **options)

        first, far = start(0), start(1, stderr=subprocess.PIPE)
        assert "another machine, node0. Pass --tls" in far.communicate(timeout=120)[1]
        assert far.returncode == 2
        first.kill()  # which leaves its address behind
        first.wait()
        ranks = [start(rank, "--tls", "tls") for rank in (3, 2, 1, 0)]
        assert [rank.wait(120) for rank in ranks] == [0] * 4
    assert_solves(joined((tmp_path / "results").iterdir(), s.size), S, s)
