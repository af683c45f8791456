"""`optimize` on files that other solvers' own code wrote, against those solvers' answers."""

import json
import shutil
import subprocess

import highspy
import numpy as np
import pytest
import qpsolvers
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.io import loadmat, savemat

from tests.commands import start
from tests.files.program_samples import COST, MPS, OSQP, P, X

N = 12


def optimize(file):
    """The cost, x, and what was said beside the report."""
    out, err = start("optimize", file, "--agents", 2, "--out", "x.npy", "--json").communicate()
    assert out, err
    report = json.loads(out)
    assert report["status"] == "converged"
    assert report["history"][-1]["cost"] == pytest.approx(report["cost"])
    return report["cost"], np.load("x.npy"), err


def random_program():
    """Under qpsolvers' names. Zero is feasible, and q pushes x against the limits."""
    random = np.random.default_rng(1).normal
    root = random(size=(N, N))
    cost = {"P": root.T @ root + np.eye(N), "q": 20 * random(size=N)}
    rows = {"G": random(size=(5, N)), "h": np.ones(5), "A": random(size=(2, N)), "b": np.zeros(2)}
    return cost | rows | {"lb": np.full(N, -0.5), "ub": np.r_[np.ones(N - 1), np.inf]}


@pytest.mark.parametrize(
    "rows",
    [
        {"A": [[1, 1]], "l": 1, "u": 1},
        pytest.param(
            {"A": [], "l": [], "u": [], "Aeq": [[1, 1]], "beq": 1}, marks=pytest.mark.slow
        ),
    ],
)
@pytest.mark.slow
def test_bounds_and_equalities_count_beside_l_and_u(cli, rows):
    savemat("qp.mat", {"P": [[4, 1], [1, 2]], "q": [1, 1], "lb": 0, "ub": 0.7} | rows)
    assert_allclose(optimize("qp.mat")[1], [0.3, 0.7], atol=1e-8)


@pytest.mark.slow
def test_an_upper_triangle_is_solved_with_a_note(cli):
    savemat("qp.mat", OSQP | {"P": sparse.triu(P, format="csc")})
    cost, x, said = optimize("qp.mat")
    assert_allclose([cost, *x], [COST, *X], atol=1e-8)
    assert "only its upper triangle" in said


@pytest.mark.slow
@pytest.mark.parametrize("absent", [(), ("A", "b", "lb"), ("G", "h", "ub")])
def test_what_qpsolvers_saves(cli, absent):
    problem = qpsolvers.Problem(**random_program() | dict.fromkeys(absent))
    problem.save("qp.npz")
    exact = {"eps_abs": 1e-11, "eps_rel": 0, "eps_duality_gap_abs": 1e-11, "eps_duality_gap_rel": 0}
    expected = qpsolvers.solve_problem(problem, "piqp", **exact)
    assert_allclose(optimize("qp.npz")[1], expected.x, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("file", ["qp.mps", "qp.lp"])
@pytest.mark.parametrize("is_linear", [False, True], ids=["quadratic", "linear"])
def test_a_maximum_that_highs_writes(cli, file, is_linear):
    data, highs = random_program(), highspy.Highs()
    highs.silent()
    highs.addVars(N, data["lb"], data["ub"])
    highs.changeColsCost(N, np.arange(N), -data["q"])
    rows = sparse.csr_array(np.vstack([data["G"], data["A"]]))
    limits = np.r_[-np.inf, -np.inf, -data["h"][2:], data["b"]], np.r_[data["h"], data["b"]]
    highs.addRows(7, *limits, rows.nnz, rows.indptr, rows.indices, rows.data)
    if not is_linear:
        half, triangular = sparse.tril(-data["P"], format="csc"), highspy.HessianFormat.kTriangular
        highs.passHessian(N, half.nnz, triangular, half.indptr, half.indices, half.data)
    highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
    highs.changeObjectiveOffset(7)
    highs.writeModel(file)
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    cost, x, _ = optimize(file)
    assert cost == pytest.approx(highs.getObjectiveValue())
    assert_allclose(x, highs.getSolution().col_value, atol=1e-5)


OCTAVE = """
given = load('given.mat');
H = sparse(given.P); f = given.q'; lb = given.lb'; ub = given.ub';
A = given.G; b = given.h'; Aeq = given.A; beq = given.b'; active = H > 0;
[x, cost] = qp(zeros(size(f)), full(H), f, Aeq, beq, lb, ub, [], A, b);
save -v7 answer.mat x cost
save %s qp.mat H f A b Aeq beq lb ub active
"""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("octave-cli"), reason="Octave is not installed")
@pytest.mark.parametrize("layout", ["-v7", "-text"])
def test_what_octave_saves(cli, layout):
    savemat("given.mat", random_program())
    subprocess.run(["octave-cli", "--norc", "--no-history", "--eval", OCTAVE % layout], check=True)
    (cost, x, _), expected = optimize("qp.mat"), loadmat("answer.mat")
    assert_allclose([cost, *x], [expected["cost"].item(), *expected["x"].ravel()], atol=1e-7)


def test_an_integer_program_is_refused(cli, tmp_path):
    (tmp_path / "mip.mps").write_text(MPS.replace("FR bnd c", "BV bnd c"))
    assert "integer" in cli.refusal("optimize", tmp_path / "mip.mps", "--agents", 2)
