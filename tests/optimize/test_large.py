"""Public problems with published optima, and a large sparse one."""

import casadi
import numpy as np
import power_flow
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from dcg_net import InputError
from dcg_net.apps import NLP, launch_qp, split_qp
from dcg_net.files.programs import read_program
from tests.optimize.memory import optimize, optimize_whole, whole
from tests.optimize.problems import Whole, central, ipopt, read_optima

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]


@pytest.mark.parametrize(("relay", "least"), [("all", 39), (0, 39)])
def test_maros_meszaros(public_data, relay, least):
    solved = 0
    for path, optimum, agents in read_optima(public_data, "qp/"):
        P, q, A, lower, upper, r = read_program(path)
        try:
            x, solution = optimize_whole(P, q, A, lower, upper, agents, relay=relay)
        except InputError:
            assert np.linalg.eigvalsh(P.toarray())[0] < -1e-6, path.name
            continue
        assert solution.status != "inconsistent", path.name
        if solution.converged:
            solved += 1
            assert x @ (P @ x / 2 + q) + r == pytest.approx(optimum, rel=1e-6, abs=1e-6), path.name
            slack = 1e-7 * (1 + abs(A) @ abs(x))
            assert ((lower - slack <= A @ x) & (A @ x <= upper + slack)).all(), path.name
    assert solved >= least


def test_optimal_power_flow(public_data):
    ratios = []
    for path, optimum, count in read_optima(public_data, "grids/"):
        grid = power_flow.read_case(path)
        areas = {k: power_flow.model(**data) for k, data in power_flow.divide(grid, count).items()}
        parts = {name: NLP.from_casadi(**area) for name, area in areas.items()}
        for name, solution in optimize(parts, relay=10**6).items():
            assert (solution.status, solution.cost) == (
                "converged",
                pytest.approx(optimum, rel=1e-4),
            )
            area, x = areas[name], solution.x
            rows = casadi.Function("g", [area["model"]["x"]], [area["model"]["g"]])(x)
            values = np.r_[x, rows.full().ravel()]
            assert (np.r_[area["lbx"], area["lbg"]] - 1e-6 <= values).all()
            assert (values <= np.r_[area["ubx"], area["ubg"]] + 1e-6).all()
        ratios.append(solution.steps / ipopt(**power_flow.model(**grid))[1])
    assert np.exp(np.log(ratios).mean()) <= 1.5


def test_fifty_thousand_variables_on_each_of_two_daemons():
    """Smooth a noisy signal, within bounds and with a limit on its slope."""
    n = 100_000
    signal = np.sin(np.arange(n) / 300) + np.random.default_rng(0).normal(size=n)
    eye = sparse.eye_array(n, format="csr")
    slope = eye[1:] - eye[:-1]
    limits = np.r_[np.full(n, 0.9), np.full(n - 1, 0.1)]
    problem = Whole(
        eye + 5 * slope.T @ slope, -signal, sparse.vstack([eye, slope], "csr"), -limits, limits
    )
    parts = split_qp(*problem, 2)
    solutions = launch_qp(parts)
    assert all(solution.converged for solution in solutions.values())
    assert_allclose(whole(parts, solutions), central(problem), rtol=0, atol=1e-5)
