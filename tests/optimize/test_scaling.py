"""The scaling that the methods work in, and their trace at the debug level."""

import logging

import casadi
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dcg_net.apps import NLP, QP
from tests.optimize.memory import optimize


def scaled_matrix(seed, variables, rows):
    """Of a QP that is written in these units."""
    random, memories = np.random.default_rng(seed), {}
    R, F, c = random.normal(size=(6, 6)), random.normal(size=(3, 6)), random.normal(size=6)
    qp = QP(
        B=variables[:, None] * (R @ R.T) * variables,
        c=c * variables,
        F=rows[:, None] * F * variables,
        lower=rows,
        upper=2 * rows,
    )
    assert optimize({"a": qp}, memories=memories)["a"].converged
    prepared = memories["a"].prepared
    assert (np.frexp(np.concatenate(prepared.scaling))[0] == 0.5).all(), "powers of two"
    return prepared.scaled


@pytest.mark.parametrize("seed", range(3))
def test_a_qps_scaled_matrix_hardly_depends_on_its_units(seed):
    units = 10.0 ** np.random.default_rng(seed).uniform(-8, 8, 9)
    plain, odd = (scaled_matrix(seed, u[:6], u[6:]) for u in (np.ones(9), units))
    used = plain.values != 0
    assert (abs(np.log2(odd.values[used] / plain.values[used])) <= 4).all()
    assert ((odd.row_maxima > 1 / 16) & (odd.row_maxima < 16)).all()


@pytest.mark.parametrize(("cost", "row"), [(2.0**30, 2.0**-30), (2.0**-30, 2.0**30)])
def test_an_nlp_takes_about_the_same_steps_in_any_units_of_its_cost_and_rows(cost, row):
    x = casadi.SX.sym("x", 2)

    def solved(cost, row):
        model = {"x": x, "f": cost * (x[0] + 2 * x[1]), "g": row * (casadi.sumsqr(x) - 5)}
        return optimize({"a": NLP.from_casadi(model, x0=[-1, -1], ubg=0)})["a"]

    plain, odd = solved(1, 1), solved(cost, row)
    assert_allclose([plain.x, odd.x], [[-1, -2]] * 2, rtol=1e-7)
    assert_allclose(odd.kappa, 0.5 * cost / row, rtol=1e-6)
    assert odd.steps <= plain.steps + 4


def test_the_debug_log_says_why_a_point_was_rejected_and_a_matrix_regularized(caplog):
    x = casadi.SX.sym("x")
    with caplog.at_level(logging.DEBUG, "dcg_net"):
        optimize({"a": NLP.from_casadi({"x": x, "f": casadi.log(1 + x**2)}, x0=3)})
    assert "the inertia is wrong, so" in caplog.text
    assert "is rejected: the cost does not fall as its slope promises" in caplog.text
