"""--deadline on the commands that solve."""

import sys
from pathlib import Path

import numpy as np
import pytest

from tests.daemons import WAIT
from tests.faults import factoring
from tests.faults.swarms import ENDLESSLY
from tests.problems import chain, relative_residual, rod, save

slow = pytest.mark.slow


@slow
def test_solve_writes_the_iterate_and_exits_1(cli):
    save(chain(3), Path("problem"))
    report = cli.report("solve", "problem", *ENDLESSLY, "--deadline", 0.3, "--out", "x.npy", code=1)
    assert report["status"] == "deadline"
    assert report["relative_residual"] == pytest.approx(
        relative_residual(chain(3), np.load("x.npy"))
    )


@slow
@pytest.mark.parametrize("command", ["demo", "fuse"])
def test_sensors_stop_at_the_deadline(cli, command):
    data = []
    if command == "fuse":
        cli.run("generate", "sensors", "--topology", "weak", "--sensors", 4, "--out", "data")
        data = ["data"]
    report = cli.report(command, *data, *ENDLESSLY, "--deadline", 1, code=1)
    assert report["status"] == "deadline"


@slow
def test_one_daemons_deadline_ends_all_and_waits_for_no_factorization(cli, daemon):
    blocks = rod(2, 300)
    paths, common = save(blocks, Path("problem")), ("--agents", 2, "--peer-timeout", WAIT)
    Path("x").mkdir()
    slowly = [sys.executable, factoring.__file__]
    first = daemon(paths[0], *common, "--out", "x/a0.npz", prefix=slowly)
    second = daemon(
        paths[1], *common, "--out", "x/a1.npz", "--join", first.address, "--deadline", 2
    )
    first.logs("Factoring")
    assert [first.exits(), second.exits()] == [1, 1]
    assert [first.report["status"], second.report["status"]] == ["deadline"] * 2
    report = cli.report("collect", "x", "--out", "x.npy", code=1)
    assert report["relative_residual"] == pytest.approx(relative_residual(blocks, np.load("x.npy")))


@slow
def test_a_daemon_whose_peer_never_comes_exits_3(daemon, tmp_path):
    alone = daemon(save(chain(1), tmp_path)[0], "--agents", 2, "--patience", 1e6, "--deadline", 0.1)
    assert alone.exits() == 3
    assert "raise --deadline" in alone.report["message"]


@pytest.mark.parametrize("value", ["-1", "nan"])
@pytest.mark.parametrize("command", ["solve", "agent", "submit", "demo"])
def test_bad_deadlines(cli, reserve, command, value):
    (path,) = save(chain(1), Path("problem"))
    arguments = {
        "solve": ["problem"],
        "agent": [path, "--agents", 1],
        "submit": [path, "--to", reserve(), "--job", "j"],
        "demo": [],
    }
    assert "deadline" in cli.run(command, *arguments[command], "--deadline", value, code=2).err
