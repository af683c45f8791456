"""Results, reports and solutions that a release wrote open whole today."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.release.history import since
from tests.release.problem import BLOCKS, OPTIMUM, PROGRAM, START, S, X, s, write_problem

pytestmark = pytest.mark.slow


def stored(file):
    with np.load(file) as part:
        return part["indices"], part["x"], json.loads(str(part["report"]))


def cut_to(new, old):
    """`new` without the keys that have been added since, at any depth."""
    if not (isinstance(new, dict) and isinstance(old, dict)):
        return new
    return {key: cut_to(value, old[key]) for key, value in new.items() if key in old}


def drawn(cli, *arguments):
    cli.run("plot", *arguments, "--out", "plot.svg")
    return Path("plot.svg").read_text(encoding="utf-8")


def start_read_from(cli, file):
    """Where north starts, which is also where it ends if it may not iterate."""
    alone = ("--agents", 1, "--max-iterations", 0)
    cli.run("agent", "problem/north.npz", *alone, "--x0", file, "--out", "start.npz", code=1)
    return stored("start.npz")[1]


@pytest.mark.parametrize(
    ("status", "code", "options"),
    [
        ("converged", 0, ()),
        ("max_iterations", 1, ("--max-iterations", 2, "--preconditioner", "none")),
    ],
)
def test_a_swarms_results_open_whole(release, cli, daemon, reserve, status, code, options):
    write_problem()
    Path("results").mkdir()
    address = reserve()
    agents = [
        daemon(
            *(f"problem/{name}.npz", "--agents", 2, way, address, *options),
            *("--out", f"results/{name}.npz"),
            env=release.environment,
        )
        for name, way in (("north", "--listen"), ("south", "--join"))
    ]
    assert [agent.exits() for agent in agents] == [code, code]
    printed, _ = release.command("collect", "results", "--json", code=code)
    old = json.loads(printed)
    assert old["status"] == status

    new = cli.report("collect", "results", "--out", "x.npy", code=code)
    assert cut_to(new, old) == old
    x = np.load("x.npy")
    for name in BLOCKS:
        indices, part, _ = stored(f"results/{name}.npz")
        assert_array_equal(x[indices], part)
    assert_allclose(np.linalg.norm(S @ x - s), new["residual_norm"], atol=1e-12)
    assert_array_equal(start_read_from(cli, "results/north.npz"), x[BLOCKS["north"]["indices"]])

    Path("report.json").write_text(printed)
    for source in ("results", "report.json"):
        assert f"{status})" in drawn(cli, source, "--only", "history")
        graph = drawn(cli, source, "--only", "graph")
        assert ">north<" in graph
        assert ">south<" in graph


def test_what_a_failed_swarm_left_opens_whole(release, cli):
    write_problem()
    Path("results").mkdir()
    np.save("x0.npy", START)
    north = "agent problem/north.npz --out results/north.npz --json"
    _, failure = release.commands(
        f"{north} --agents 1", f"{north} --agents 2 --patience 0 --x0 x0.npy", codes=[0, 3]
    )
    held = BLOCKS["north"]["indices"]
    assert_array_equal(start_read_from(cli, "results/north.unconverged.npz"), START[held])
    assert cli.report("collect", "results")["status"] == "converged"  # it is no second agent

    Path("failed").mkdir()
    shutil.copy("results/north.unconverged.npz", "failed/north.npz")
    report = cli.report("collect", "failed", "--out", "x.npy", code=3)
    assert report["status"] == "incomplete_swarm"
    assert report["message"] == json.loads(failure)["message"]
    assert_array_equal(np.load("x.npy")[held], START[held])

    Path("failure.json").write_text(failure)
    for source in ("failure.json", "results/north.unconverged.npz"):
        assert "incomplete_swarm)" in drawn(cli, "results/north.npz", source)

    converged = Path("results/north.npz").read_bytes()
    cli.run(*north.split(), "--agents", 2, "--patience", 0, code=3)
    assert Path("results/north.npz").read_bytes() == converged  # a failure today spares it too


def test_solutions_open_in_every_format(release, cli):
    """They lie among the blocks, where they must not be taken for any."""
    write_problem()
    Path("results").mkdir()
    np.savez("whole.npz", S=S, s=s)
    files = [f"problem/x_{ending}.{ending}" for ending in ("npy", "mtx", "mat", "csv")]
    release.commands(
        "agent whole.npz --agents 1 --out results/whole.npz",
        *(f"collect results --out {file}" for file in files),
    )
    x = np.load(files[0])
    assert_allclose(x, X, atol=1e-6)
    for file in files:
        assert_array_equal(start_read_from(cli, file), x[BLOCKS["north"]["indices"]], file)
    report = cli.report("solve", "problem", "--x0", files[1], "--out", "again.npy")
    assert (report["agents"], report["iterations"]) == (2, 0)
    assert_array_equal(np.load("again.npy"), x)


@since(2)
def test_a_result_is_refused_if_a_later_job_failed(release, cli):
    """Only the `follows` in the failure's report says that the result beside it is out of date."""
    write_problem()
    Path("results").mkdir()
    out = "--name north --out results/north.npz"
    release.commands(
        f"agent problem/north.npz --agents 1 {out}",
        f"agent problem/south.npz --agents 2 --patience 0 {out}",
        "collect results",
        codes=[0, 3, 2],
    )
    assert "north.unconverged.npz" in cli.refusal("collect", "results")


@since(2)
def test_the_results_of_optimize_open_whole(release, cli):
    np.savez("program.npz", **PROGRAM)
    files = [f"x.{ending}" for ending in ("npy", "mtx", "mat", "csv")]
    line = "optimize program.npz --agents 2 --json"
    *_, converged, stopped = release.commands(
        *(f"{line} --out {file}" for file in files), f"{line} --max-steps 0", codes=[0, 0, 0, 0, 1]
    )
    Path("problem").mkdir()
    np.savez("problem/north.npz", S=np.eye(4), s=np.ones(4))
    for file in files:
        assert_allclose(start_read_from(cli, file), OPTIMUM, atol=1e-6, err_msg=file)

    Path("converged.json").write_text(converged)
    Path("stopped.json").write_text(stopped)
    picture = drawn(cli, "converged.json", "stopped.json")
    assert "(converged, cost 0.68)" in picture
    assert "(max_iterations, cost " in picture
