"""The Hock-Schittkowski set beside IPOPT, and tests of the harness that judges it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.optimize import hock_schittkowski as hs
from tests.optimize.cutest import load


@pytest.mark.slow
@pytest.mark.timeout(1200)
@pytest.mark.parametrize("form", hs.FORMS)
def test_the_set_is_solved_in_about_ipopts_steps(form):
    outcomes = {name: hs.solve(name, form) for name in hs.names()}
    notable = "\n".join(hs.describe(k, form, o) for k, o in outcomes.items() if hs.is_notable(k, o))
    summary = hs.summarize(outcomes)
    assert len(outcomes) == 114
    assert summary.wrong == 0, notable
    assert summary.solved >= 112, notable
    assert max(summary.total_ratio, summary.mean_ratio) <= 1.2, notable


@pytest.mark.parametrize("name", ["HS6", "HS25", "HS71", "HS100", "HS118"])
def test_the_callbacks_agree_with_the_packages_own_evaluation(name):
    problem = load(name)
    x, kappa = problem.x0 + 0.01, np.arange(1.0, problem.m + 1)
    cost, gradient, hessian = problem.source.fgHx(x)
    assert problem.cost(x) == pytest.approx(cost)
    assert_allclose(problem.gradient(x), gradient.ravel())
    if problem.m:
        rows, jacobian, hessians = problem.source.cJHx(x)
        assert_allclose(problem.constraints(x), rows.ravel(), atol=1e-12)
        assert_allclose(problem.jacobian(x), jacobian.toarray())
        hessian = hessian + sum(k * H for k, H in zip(kappa, hessians, strict=True))
    assert_allclose(problem.hessian(x, kappa), hessian.toarray())


@pytest.mark.parametrize(
    ("name", "x", "status", "verdict"),
    [
        ("HS21", [2, 0], "converged", hs.SOLVED),
        ("HS21", [2, 0], "stagnated", hs.NOT_SOLVED),
        ("HS21", [2, 0], "infeasible", hs.WRONGLY_INFEASIBLE),
        pytest.param("HS21", [2, 0.1], "converged", hs.WRONGLY_CONVERGED, id="not stationary"),
        pytest.param("HS21", [1.9, 0], "converged", hs.WRONGLY_CONVERGED, id="beyond a bound"),
        pytest.param("HS21", [50, 0], "converged", hs.WRONGLY_CONVERGED, id="at the wrong bound"),
        pytest.param("HS44", [0, 3, 0, 4], "converged", hs.SOLVED, id="the global minimum"),
        pytest.param("HS44", [3, 0, 4, 0], "converged", hs.SOLVED, id="a local minimum"),
    ],
)
def test_the_check_tells_right_answers_from_wrong_ones(name, x, status, verdict):
    assert hs.judge(name, np.array(x, float), status)[0] == verdict
