import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.io import savemat

from tests.commands import start

# Problem 21 of Hock and Schittkowski, with integers and near-infinities as such files have them.
HS21 = {
    "P": np.diag([0.02, 2]),
    "q": np.zeros(2, np.uint8),
    "r": np.int16(-100),
    "A": np.array([[10, -1], [1, 0], [0, 1]]),
    "l": np.array([10, 2, -50], np.int16),
    "u": np.array([9.999999999999662e19, 50, 50]),
}


def test_the_report_the_progress_and_the_solution(cli):
    savemat("hs21.mat", HS21 | {key: sparse.csc_array(1.0 * HS21[key]) for key in "PA"})
    out, err = start(
        "optimize", "hs21.mat", "--agents", 2, "--out", "x.npy", "--json"
    ).communicate()
    report = json.loads(out)
    assert [int(line.split()[1]) for line in err.splitlines()] == list(range(report["steps"] + 1))
    assert (report["status"], report["cost"]) == ("converged", pytest.approx(-99.96))
    assert max(report["residuals"][key] for key in ("primal", "dual", "gap")) <= 1e-8
    assert [line["step"] for line in report["history"]] == list(range(report["steps"] + 1))
    assert_allclose(np.load("x.npy"), [2, 0], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "options", "status", "word"),
    [
        ({"l": [1000, 2, -50]}, (), "inconsistent", "infeasible"),
        ({"P": np.zeros((2, 2)), "q": [-1, 0], "u": [np.inf] * 3}, (), "stagnated", "unbounded"),
        ({}, ("--max-steps", 1), "max_iterations", "step limit"),
        ({}, ("--deadline", 0), "deadline", "deadline"),
    ],
)
def test_other_endings_exit_with_1(cli, change, options, status, word):
    np.savez("qp.npz", **HS21 | change)
    report = cli.report("optimize", "qp.npz", "--agents", 2, *options, code=1)
    assert (report["status"], word in report["message"]) == (status, True)
    Path("qp.json").write_text(json.dumps(report))
    cli.run("plot", "qp.json", "--out", "qp.svg")
    assert f"qp ({status}, cost " in Path("qp.svg").read_text()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"u": None}, "qp.mat: u is missing"),
        ({"q": [1, 2, 3]}, "q has 3 entries but P has 2 rows"),
        ({"A": np.ones((3, 3))}, "A has 3 columns"),
        ({"l": [1, 2]}, "l has shape (1, 2) but A has 3 rows"),
        ({"l": [1, np.nan, 1]}, "l[2] is NaN"),
        ({"l": [1, 2, 60]}, "l[3] = 60.0 is above u[3] = 50.0"),
        ({"P": [[1, 1], [0.5, 1]]}, "P is not symmetric: P[1,2]"),
        ({"r": [1, 2]}, "r must be one number"),
    ],
)
def test_a_bad_file_is_refused(cli, change, cause):
    savemat("qp.mat", {key: value for key, value in (HS21 | change).items() if value is not None})
    assert cause in cli.refusal("optimize", "qp.mat", "--agents", 2)


def test_too_many_agents(cli):
    np.savez("qp.npz", **HS21)
    assert "between 1 and 2" in cli.refusal("optimize", "qp.npz", "--agents", 3)
