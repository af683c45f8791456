"""The release's `status` and `submit` talk to today's daemons."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.daemons import WAIT, until
from tests.release.problem import BLOCKS, START, S, require_solution, s, write_problem

pytestmark = pytest.mark.slow


@pytest.fixture(params=["plain", "tls"])
def serve(request, release, cli, daemon):
    """Starts a swarm of today's, and gives each agent's address with the flags that reach it."""
    write_problem()
    np.save("x0.npy", START)
    flags = {name: [] for name in BLOCKS}
    if request.param == "tls":
        release.command("certs", *BLOCKS, "--out", "tls")
        flags = {name: ["--tls", f"tls/{name}"] for name in BLOCKS}

    def start(patience):
        serving = ("--serve", "--agents", 2, "--patience", patience)
        north = daemon("--name", "north", *serving, *flags["north"])
        south = daemon("--name", "south", *serving, *flags["south"], "--join", north.address)
        ways = {
            name: [one.address, *flags[name], "--timeout", WAIT]
            for name, one in (("north", north), ("south", south))
        }
        until(lambda: all(len(cli.report("status", *way)["members"]) == 2 for way in ways.values()))
        return ways

    return start


def submit(release, name, way, code=0):
    job = ("--job", "step-17", "--x0", "x0.npy", "--out", f"{name}.npz", "--json")
    out, err = release.command("submit", f"problem/{name}.npz", "--to", *way, *job, code=code)
    return json.loads(out), err


def test_a_job_and_the_status_after_it(release, serve):
    ways = serve(patience=WAIT)
    with ThreadPoolExecutor() as pool:
        reports = list(pool.map(lambda name: submit(release, name, ways[name])[0], ways))
    for name, report in zip(ways, reports, strict=True):
        require_solution(f"{name}.npz")
        assert (report["status"], report["agents"]) == ("converged", 2)
        assert_allclose(report["history"][0], np.linalg.norm(S @ START - s))

    line = " ".join(map(str, ["status", *ways["north"]]))
    printed, text = release.commands(f"{line} --json", line)
    status = json.loads(printed)
    assert (status["name"], status["address"]) == ("north", ways["north"][0])
    assert (status["members"], status["neighbors"]) == (["north", "south"], ["south"])
    assert status["iteration"] == reports[0]["iterations"] > 0
    assert text.startswith(f"north at {ways['north'][0]}: ")
    assert "2 of 2: north, south" in text


def test_a_job_that_one_agent_never_gets(release, serve):
    ways = serve(patience=0.5)
    report, error = submit(release, "north", ways["north"], code=3)
    assert (report["status"], report["missing"]) == ("incomplete_swarm", ["south"])
    assert "south" in error
    with np.load("north.npz") as left:
        assert_array_equal(left["x"], START[BLOCKS["north"]["indices"]])
