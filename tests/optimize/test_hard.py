"""Public problems that are hard for interior-point methods, beside PIQP's or IPOPT's steps."""

import casadi
import numpy as np
import piqp
import power_flow
import pytest
from scipy import sparse

from dcg_net.apps import NLP
from tests.optimize.loopback import optimize, optimize_whole
from tests.optimize.problems import ipopt, read_public_qp

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1800)]

QPS = ["QFORPLAN", "QETAMACR", "LISWET9", "STADAT2", "LIPMWALK4", "LIPMWALK12"]
GRIDS = ["case197_snem", "case240_pserc", "case2000_goc", "case2383wp_k"]


@pytest.fixture
def listed(public_data):
    """By name: each problem's file, its published cost, and how many agents it is split among."""
    lines = (public_data / "hard" / "OPTIMA.tsv").read_text().splitlines()[1:]
    problems = {}
    for file, optimum, agents, *_ in (line.split("\t") for line in lines):
        path = public_data / file
        problems[path.stem.removeprefix("pglib_opf_")] = path, float(optimum), int(agents)
    return problems


def piqp_steps(P, q, A, lower, upper):
    """With default options. Where PIQP gives up, these are the steps that it has spent."""
    lower, upper = np.where(lower > -1e19, lower, -np.inf), np.where(upper < 1e19, upper, np.inf)
    equal, limited = lower == upper, (lower < upper) & (np.isfinite(lower) | np.isfinite(upper))
    P, E, G = map(sparse.csc_matrix, (P, A[equal], A[limited]))
    solver = piqp.SparseSolver()
    solver.setup(P, q, E, upper[equal], G, lower[limited], upper[limited])
    solver.solve()
    return solver.result.info.iter


def test_every_listed_problem_has_a_test(listed):
    assert sorted(listed) == sorted(QPS + GRIDS)


@pytest.mark.parametrize("name", QPS)
def test_a_hard_qp_reaches_its_cost_in_twice_piqps_steps(listed, name):
    path, optimum, agents = listed[name]
    P, q, A, lower, upper, r = read_public_qp(path)
    most = 2 * piqp_steps(P, q, A, lower, upper)
    x, solution = optimize_whole(
        P, q, A, lower, upper, agents, relay="all", max_steps=max(200, most)
    )
    assert solution.converged, f"after {solution.steps} steps: {solution.message}"
    assert x @ (P @ x / 2 + q) + r == pytest.approx(optimum, rel=1e-6)
    slack = 1e-7 * (1 + abs(A) @ abs(x))
    assert ((lower - slack <= A @ x) & (A @ x <= upper + slack)).all()
    assert solution.steps <= most


@pytest.mark.parametrize("name", GRIDS)
def test_a_hard_grid_reaches_its_cost_in_twice_ipopts_steps(listed, name):
    path, optimum, agents = listed[name]
    grid = power_flow.read_case(path)
    most = 2 * ipopt(**power_flow.model(**grid))[1]
    areas = {k: power_flow.model(**data) for k, data in power_flow.divide(grid, agents).items()}
    parts = {k: NLP.from_casadi(**area) for k, area in areas.items()}
    for k, solution in optimize(parts, relay="all", max_steps=max(200, most)).items():
        assert solution.converged, f"after {solution.steps} steps: {solution.message}"
        assert solution.cost == pytest.approx(optimum, rel=1e-4)
        area, model = areas[k], areas[k]["model"]
        rows = casadi.Function("g", [model["x"]], [model["g"]])(solution.x).full().ravel()
        values = np.r_[solution.x, rows]
        assert (np.r_[area["lbx"], area["lbg"]] - 1e-6 <= values).all()
        assert (values <= np.r_[area["ubx"], area["ubg"]] + 1e-6).all()
        assert solution.steps <= most
