"""A release's clients talk to today's daemons."""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.daemons import WAIT, until
from tests.release.history import since
from tests.release.problem import BLOCKS, START, S, X, require_solution, s, write_problem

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


def as_text(way):
    return " ".join(map(str, way))


def tls_of(way):
    return way[way.index("--tls") + 1] if "--tls" in way else None


def submit(release, name, way, code=0):
    job = ("--job", "step-17", "--x0", "x0.npy", "--out", f"{name}.npz", "--json")
    out, err = release.command("submit", f"problem/{name}.npz", "--to", *way, *job, code=code)
    return json.loads(out), err


def test_a_job_is_solved_and_the_status_shows_it(release, serve):
    ways = serve(patience=WAIT)
    with ThreadPoolExecutor() as pool:
        reports = list(pool.map(lambda name: submit(release, name, ways[name])[0], ways))
    for name, report in zip(ways, reports, strict=True):
        require_solution(f"{name}.npz")
        assert (report["status"], report["agents"]) == ("converged", 2)
        assert_allclose(report["history"][0], np.linalg.norm(S @ START - s))

    line = as_text(["status", *ways["north"]])
    printed, text = release.commands(f"{line} --json", line)
    status = json.loads(printed)
    assert (status["name"], status["address"]) == ("north", ways["north"][0])
    assert (status["members"], status["neighbors"]) == (["north", "south"], ["south"])
    assert status["iteration"] == reports[0]["iterations"] > 0
    assert text.startswith(f"north at {ways['north'][0]}: ")
    assert "2 of 2: north, south" in text


def test_a_job_fails_if_one_agent_never_gets_it(release, serve):
    ways = serve(patience=0.5)
    report, error = submit(release, "north", ways["north"], code=3)
    assert (report["status"], report["missing"]) == ("incomplete_swarm", ["south"])
    assert "south" in error
    with np.load("north.npz") as left:
        assert_array_equal(left["x"], START[BLOCKS["north"]["indices"]])


def test_collect_joins_what_todays_daemons_write(release, daemon):
    write_problem()
    Path("results").mkdir()
    north = daemon("problem/north.npz", "--agents", 2, "--out", "results/north.npz")
    south = daemon(
        "problem/south.npz", "--agents", 2, "--out", "results/south.npz", "--join", north.address
    )
    assert (north.exits(), south.exits()) == (0, 0)
    report = json.loads(release.command("collect", "results", "--out", "x.npy", "--json")[0])
    assert (report["status"], report["agents"]) == ("converged", 2)
    assert_allclose(np.load("x.npy"), X, atol=1e-6)


@since(2)
def test_the_commands_for_jobs_and_members_are_served(release, cli, serve):
    ways = serve(patience=WAIT)
    north, south = map(as_text, ways.values())
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(submit, release, "north", ways["north"], code=3)
        until(lambda: cli.report("jobs", *ways["north"])["jobs"] or waiting.done())
        listed, _ = release.commands(f"jobs {north} --json", f"cancel --to {south} --job step-17")
        assert "cancelled" in waiting.result()[1]
        (job,) = json.loads(listed)["jobs"]
        assert (job["job"], job["state"], job["awaited"]) == ("step-17", "waiting", ["south"])
        list(pool.map(lambda name: submit(release, name, ways[name]), ways))

    Path("fetched").mkdir()
    _, _, whole, regrouped = release.commands(
        f"fetch --to {north} --job step-17 --out fetched/north.npz",
        f"fetch --to {north} --job unknown",
        f"status {north} --whole --json",
        f"regroup {north} --without south --json",
        codes=[0, 2, 0, 0],
    )
    require_solution("fetched/north.npz")
    assert json.loads(whole)["members"] == ["north", "south"]
    assert json.loads(regrouped)["members"] == ["north"]


@since(2)
@pytest.mark.parametrize("library", ["release", "today"])
def test_every_call_of_a_client_is_served(release, today, serve, library):
    """Its owner may upgrade the daemons alone, or the library too."""
    ways = {name: (way[0], tls_of(way)) for name, way in serve(patience=WAIT).items()}
    version = release if library == "release" else today
    seen = version.ask("clients.py", json.dumps(ways), WAIT)
    for name, block in BLOCKS.items():
        for load, x in enumerate(seen["solved"][name], start=1):
            assert_allclose(x, load * X[block["indices"]], atol=1e-6)
    assert seen["fetched"] == seen["solved"]["north"][-1]
    del seen["solved"], seen["fetched"]
    assert seen == {
        "jobs": [["load-2", "finished", "converged"], ["load-1", "finished", "converged"]],
        "unknown": "InputError",
        "late": ["SwarmError", ["south"]],
        "cancelled": [True, "SwarmError", False],
        "status": ["north", ["north", "south"], []],
        "regrouped": ["north"],
    }


@since(2)
def test_the_manuals_loop_runs_with_clients_of_two_versions(release, today, daemon):
    """North's program has the release's library, and south's today's."""
    (code,) = release.examples("docs/api.md", "py")
    north = daemon("--serve", "--name", "north", "--agents", 2)
    south = daemon("--serve", "--name", "south", "--agents", 2, "--join", north.address)
    write_problem()

    def run(name, version, at):
        given = f"from dcg_net import Block; block = Block.load('problem/{name}.npz')\n"
        return version.python("-c", given + code.replace("127.0.0.1:7001", at.address))

    with ThreadPoolExecutor() as pool:
        outputs = pool.map(run, BLOCKS, (release, today), (north, south))
    for block, output in zip(BLOCKS.values(), outputs, strict=True):
        x, _, jobs = output.removeprefix("[").partition("] ")
        assert_allclose(np.array(x.split(), float), 2 * X[block["indices"]], atol=1e-6)
        assert jobs == "['step-2', 'step-1', 'step-0']\n"
