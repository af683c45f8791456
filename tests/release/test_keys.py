"""Every key that a release printed under --json, and every metric, is there with its type."""

import contextlib
import json
import re
from http.client import HTTPConnection

import numpy as np
import pytest

from dcg_net.apps import sensor_problem
from tests.daemons import WAIT
from tests.release.history import since
from tests.release.problem import PROGRAM, write_problem
from tests.release.shapes import lost

pytestmark = pytest.mark.slow


def without_tree(report):
    """Which agent is the root, and so has no parent, is no promise. The key is."""
    for place in report["graph"].values():
        place["parent"] = None
    return report


def test_reports_keep_their_keys(release, cli, tmp_path):
    codes = {
        "solve problem": 0,
        "agent problem/north.npz --agents 1 --out results/north.npz": 0,
        "collect results": 0,
        "agent problem/north.npz --agents 2 --patience 0": 3,
        "demo": 0,
    }
    write_problem()
    (tmp_path / "results").mkdir()
    cli.run("generate", "sensors", "--topology", "strong", "--out", "field")
    printed = release.commands(*(f"{line} --json" for line in codes), codes=codes.values())
    old = {line: without_tree(json.loads(text)) for line, text in zip(codes, printed, strict=True)}
    new = {line: cli.report(*line.split(), code=code) for line, code in codes.items()}
    # The demo reports what fuse does, and one key more. That spares the release a swarm.
    old["fuse"] = {key: value for key, value in old["demo"].items() if key != "central"}
    new["fuse"] = cli.report("fuse", "field")
    assert lost(old, new) == []

    M, y = map(np.concatenate, zip(*sensor_problem("strong").data.values(), strict=True))
    for report in (old["demo"], new["demo"]):
        np.testing.assert_allclose(report["theta"], np.linalg.lstsq(M, y)[0], atol=1e-6)


@since(2)
def test_the_report_of_optimize_keeps_its_keys(release, cli):
    np.savez("program.npz", **PROGRAM)
    line = "optimize program.npz --agents 2"
    (printed,) = release.commands(f"{line} --json")
    assert lost(json.loads(printed), cli.report(*line.split())) == []


def test_the_status_keeps_its_keys(release, today, cli, daemon):
    """At both ends of a tree, after a solve, so that every key has a value at one of them."""
    write_problem()

    def serve(version):
        serving, options = ("--agents", 2, "--serve"), {"env": version.environment}
        north = daemon("problem/north.npz", *serving, **options)
        south = daemon("problem/south.npz", *serving, "--join", north.address, **options)
        for one in (north, south):
            one.logs("Converged in")
        return north, south

    def by_place(statuses):
        return {"below" if status["parent"] else "root": status for status in statuses}

    old, new = serve(release), serve(today)
    printed = release.commands(*(f"status {one.address} --json" for one in (*old, *new)))
    statuses = list(map(json.loads, printed))
    promised = by_place(statuses[:2])
    assert promised.keys() == {"root", "below"}
    assert lost(promised, by_place(statuses[2:])) == []
    assert lost(promised, by_place(cli.report("status", one.address) for one in new)) == []


def test_the_metrics_keep_their_route_names_types_and_labels(release, today, daemon):
    write_problem()

    def scrape(version):
        serving = ("--agents", 1, "--serve", "--metrics", "127.0.0.1:0")
        north = daemon("problem/north.npz", *serving, env=version.environment)
        address = north.logs("Metrics on ").removeprefix("Metrics on ")
        north.logs("Converged in")
        with contextlib.closing(HTTPConnection(address, timeout=WAIT)) as connection:
            connection.request("GET", "/metrics")
            text = connection.getresponse().read().decode()
        return set(re.findall(r"^# TYPE .*|^\w+\{.*\}", text, re.M))

    old = scrape(release)
    assert {'dcg_net_members{agent="north"}', "# TYPE dcg_net_bytes_total counter"} <= old
    assert old - scrape(today) == set()
