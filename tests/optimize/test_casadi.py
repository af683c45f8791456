import casadi
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dcg_net import InputError
from dcg_net.apps import NLP
from tests.optimize.memory import optimize
from tests.optimize.problems import ipopt


def hs71(kind=casadi.SX):
    """Problem 71 of Hock and Schittkowski, with its 25 and 40 as parameters."""
    x, p = kind.sym("x", 4), kind.sym("p", 2)
    g = casadi.vertcat(x[0] * x[1] * x[2] * x[3] - p[0], casadi.sumsqr(x) - p[1])
    model = {"x": x, "p": p, "f": x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2], "g": g}
    return {"model": model, "x0": [1, 5, 5, 1], "lbx": 1, "ubx": 5, "lbg": 0, "ubg": [np.inf, 0]}


@pytest.mark.parametrize("kind", [casadi.SX, casadi.MX])
def test_answers_and_multipliers_are_casadis(kind, monkeypatch):
    references = [(p, ipopt(**hs71(), p=p)) for p in ([25, 40], [26, 41])]
    nlp, plan = NLP.from_casadi(**hs71(kind), p=[0, 0]), None
    monkeypatch.delattr(casadi, "Function")  # nothing is compiled from here on
    steps = []
    for p, (cost, _, answer) in references:
        plan = optimize({"a": nlp.with_parameters(p)}, plan)
        a = plan["a"]
        assert (a.status, a.cost) == ("converged", pytest.approx(cost))
        assert_allclose(
            [*a.x, *a.kappa, *a.z_box],
            np.r_[answer["x"], answer["lam_g"], answer["lam_x"]],
            atol=1e-6,
        )
        steps.append(a.steps)
    assert steps[1] < steps[0]


def test_a_model_with_no_constraints_and_no_start():
    x = casadi.SX.sym("x", 2)
    assert_allclose(optimize({"a": NLP.from_casadi({"x": x, "f": casadi.sumsqr(x - 3)})})["a"].x, 3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"p": None}, "has 2 parameters. Give p"),
        ({"p": [1, 2, 3]}, "p has 3 entries, but must have 2"),
        ({"ubg": [1, 2, 3]}, "ubg has 3 entries, but must have 2"),
        ({"model": {"f": 1}}, "takes a dict such as"),
        ({"model": {"x": [1.0]}}, "must be an SX or MX symbol"),
        ({"model": {"x": casadi.SX.sym("x"), "f": casadi.SX.sym("y")}}, "depend on no others"),
    ],
)
def test_a_bad_model_is_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        NLP.from_casadi(**hs71() | {"p": [25, 40]} | change)


def test_only_a_casadi_model_has_parameters():
    with pytest.raises(InputError, match="from_casadi"):
        NLP(x0=0, cost=sum, gradient=np.ones_like).with_parameters([1])
