"""The command lines of a release's manual give the right answers today."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import io, sparse

from tests.release.history import since
from tests.release.problem import (
    LEAST_COST,
    OPTIMUM,
    PROGRAM,
    X,
    field_estimate,
    field_system,
    require_solution,
    write_problem,
)

pytestmark = pytest.mark.slow


def test_the_readmes_commands_solve_and_fuse_a_field(release, today):
    (script,) = [text for text in release.examples("README.md", "sh") if text.startswith("dcg-net")]
    output, _ = today.run("sh", "-ec", script)
    S, s = field_system("field")
    assert np.linalg.norm(S @ np.load("x.npy") - s) < 2e-8 * np.linalg.norm(s)
    printed = np.array(re.findall(r"-?\d+\.\d+", output), dtype=float)
    for value in field_estimate("field"):
        assert abs(printed - value).min() < 1e-6, output


def test_the_readmes_commands_solve_a_matrix(release, cli):
    K = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(40, 40), format="csc")
    x = np.sin(np.arange(40))
    io.mmwrite("K.mtx", K)
    np.savetxt("f.csv", K @ x)
    io.savemat("work.mat", {"K": K, "f": K @ x, "A": 2 * K, "b": x})
    readme = (release.tree / "README.md").read_text(encoding="utf-8")
    lines = re.findall(r"`dcg-net (solve .*?)`", readme)
    assert lines
    readers = {"x.csv": np.loadtxt, "x.npy": np.load, "x.mat": lambda at: io.loadmat(at)["x"][:, 0]}
    for words in map(str.split, lines):
        cli.run(*words)
        out = words[words.index("--out") + 1]
        assert_allclose(readers[out](out), x, atol=1e-6)


def test_the_sensors_page_writes_the_estimate(release, today):
    script, _ = release.examples("docs/sensors.md", "sh")
    today.run("sh", "-ec", script)
    assert_allclose(np.loadtxt("theta.csv"), field_estimate("field"), atol=1e-6)


@since(2)
def test_the_optimization_page_writes_the_optimum(release, today):
    (script,) = release.examples("docs/optimization.md", "sh")
    io.savemat("dispatch.mat", PROGRAM | {key: sparse.csc_array(PROGRAM[key]) for key in "PA"})
    today.run("sh", "-ec", script)
    assert_allclose(np.load("x.npy"), OPTIMUM, atol=1e-6)
    report = json.loads(Path("dispatch.json").read_text())
    assert (report["status"], report["agents"], report["unknowns"]) == ("converged", 4, 4)
    assert report["cost"] == pytest.approx(LEAST_COST, abs=1e-6)
    assert Path("dispatch.png").read_bytes().startswith(b"\x89PNG")


def test_daemons_started_by_hand_solve_the_system(release, today, reserve):
    (script,) = release.examples("docs/cli.md", "sh")
    write_problem()
    today.run("sh", "-ec", script.replace("127.0.0.1:7001", reserve()))
    assert_allclose(np.load("x.npy"), X, atol=1e-6)


def test_options_come_from_a_file_and_variables(release, cli, daemon, monkeypatch):
    (settings,) = release.examples("docs/cli.md", "toml")
    write_problem()
    south = daemon("problem/south.npz", "--agents", 2)
    Path("problem/north.toml").write_text(settings.replace("127.0.0.1:7002", south.address))
    monkeypatch.setenv("DCG_NET_OUT", "north.npz")
    cli.run("agent", "--config", "problem/north.toml")
    require_solution("north.npz")
