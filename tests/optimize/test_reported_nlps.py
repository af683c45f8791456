"""NLPs of the kinds on which users of other solvers have reported failures."""

import casadi
import numpy as np
import pytest
from casadi import exp, vertcat
from numpy.testing import assert_allclose

from dcg_net import InputError
from dcg_net.apps import NLP, solve_nlp
from tests.agents import agents
from tests.optimize.hock_schittkowski import one_agent, two_agents
from tests.optimize.loopback import optimize, running
from tests.optimize.problems import ipopt

x, y, z, p = (casadi.SX.sym(name) for name in "xyzp")
XY, XYZ = vertcat(x, y), vertcat(x, y, z)


@pytest.fixture(params=["alone", "partner"])
def solve(request):
    """Takes the arguments of `from_casadi`. A partner shares x[0], and has no cost."""

    def run(model, x0=0, **arguments):
        if request.param == "alone":
            return optimize({"a": NLP.from_casadi(model, x0=x0, **arguments)})["a"]
        parts = {
            "a": NLP.from_casadi(model, x0=x0, shared={"x": 0}, **arguments),
            "b": NLP.from_casadi({"x": x}, x0=np.ravel(x0)[0], shared={"x": 0}),
        }
        return optimize(parts)["a"]

    return run


def solve_alone(nlp):
    return optimize({"a": nlp})["a"]


def check(solution, expected, atol=1e-6):
    assert solution.converged, f"at {solution.x}, after {solution.steps} steps: {solution.message}"
    assert_allclose(solution.x, expected, rtol=1e-6, atol=atol)


def test_a_row_that_grows_quickly_and_is_never_active_is_no_obstacle(solve):
    check(solve({"x": x, "f": (x - 20) ** 2, "g": exp(x)}, lbg=0, ubg=np.inf), [20])


def test_a_row_that_is_flat_at_the_start_is_no_obstacle(solve):
    model = {"x": XY, "f": x, "g": vertcat(x**2, x + 1e4 * y)}
    limits = {"lbx": [0, -1], "ubx": [np.inf, 0], "lbg": [-np.inf, 1000], "ubg": [4e6, 1000]}
    check(solve(model, **limits), [1000, 0])


def test_nearly_parallel_equalities_are_both_met(solve):
    g = vertcat(x + y - 2, x + 1.00001 * y - 2.00002)
    check(solve({"x": XY, "f": x**2 + y**2, "g": g}), [0, 2], atol=1e-4)


def test_a_badly_scaled_valley_is_followed_to_its_end(solve):
    solution = solve({"x": XY, "f": (1e4 * x * y - 1) ** 2 + (exp(-y) - 1e-4) ** 2}, x0=[0, 1])
    check(solution, [1e-4 / np.log(1e4), np.log(1e4)], atol=1e-4)
    assert 1e4 * solution.x.prod() == pytest.approx(1)


def test_an_agent_that_does_not_use_a_shared_variable_does_not_hold_it_back():
    both = {"shared": {"both": [0, 1]}}
    parts = {
        "a": NLP.from_casadi({"x": XY, "f": (x - 1) ** 2 + (y / 1e6 - 1) ** 2}, **both),
        "b": NLP.from_casadi({"x": XY, "g": x}, lbg=-5, ubg=5, **both),
    }
    for solution in optimize(parts).values():
        check(solution, [1, 1e6])


def test_a_flat_minimum_with_no_cost_converges(solve):
    solution = solve({"x": XYZ, "f": (x - 1) ** 6 + (y - z) ** 2, "g": x + y - 2}, x0=[3, 0, 0])
    check(solution, [1, 1, 1], atol=0.03)  # where the gradient 6(x − 1)⁵ is about 1e-7


def test_a_start_near_a_circle_takes_about_ipopts_steps(solve):
    solution = solve({"x": XY, "f": -x, "g": x**2 + y**2 - 1}, x0=[1.1, 0.1])
    check(solution, [1, 0])
    assert solution.steps <= 6  # IPOPT takes 4


def test_a_spiral_that_can_always_be_made_feasible_is_not_called_infeasible(solve):
    r = casadi.norm_2(XY)
    g = (XY - r * vertcat(casadi.cos(r), casadi.sin(r))) ** 2 + 0.005 * r**2 - z
    solution = solve({"x": XYZ, "f": z, "g": g}, x0=[0, 50, 0], lbg=-np.inf, ubg=0)
    assert solution.status != "inconsistent", solution.message
    assert "infeasible" not in solution.message
    assert solution.reason is None


@pytest.mark.parametrize("value", [-3e-17, 2 + 1e-15])
def test_a_row_of_parameters_may_be_off_by_rounding(solve, value):
    model = {"x": x, "p": p, "f": (x - 3) ** 2, "g": vertcat(p, x)}
    check(solve(model, p=[value], lbg=0, ubg=2), [2])


def test_a_row_of_parameters_that_is_truly_violated_is_a_conflict(solve):
    model = {"x": x, "p": p, "f": (x - 3) ** 2, "g": vertcat(p, x)}
    solution = solve(model, p=[2.001], lbg=0, ubg=2)
    assert (solution.reason, solution.conflicts) == ("infeasible", [("g", 0)])


@pytest.mark.parametrize("options", [{}, {"abstol": 1e-11, "reltol": 1e-11}], ids=["usual", "fine"])
def test_it_backs_away_from_a_point_where_the_integrator_fails(solve, options):
    """s(1) = 1 / (1 − u), so from u = 1 on, s escapes before the end."""
    quiet = {"disable_internal_warnings": True, "show_eval_warnings": False}
    flow = casadi.integrator(
        "flow", "cvodes", {"x": x, "p": p, "ode": p * x**2}, 0, 1, options | quiet
    )
    u = casadi.MX.sym("u")
    model = {"x": u, "f": 2 * (u - 3) ** 2, "g": flow(x0=1, p=u)["xf"]}
    check(solve(model, lbg=-np.inf, ubg=5), [0.8], atol=1e-4)


@pytest.mark.parametrize("form", [one_agent, two_agents])
@pytest.mark.parametrize("name", ["HS1", "HS71", "HS100"])
@pytest.mark.slow
def test_calls_of_one_step_each_go_on_where_the_last_stopped(name, form):
    parts, solutions = form(name), None
    (agent, at_once), *_ = optimize(parts).items()
    with running(parts) as solve:
        for _ in range(at_once.steps + 2):
            solutions = solve(parts, solutions, max_steps=1)
    check(solutions[agent], at_once.x, atol=1e-5)


async def test_rtol_is_the_tolerance():
    nlp = one_agent("HS71")["all"]
    async with agents(1) as (agent,):
        usual = await solve_nlp(agent, nlp)
        by_tolerance = await solve_nlp(agent, nlp, tolerance=1e-4)
        by_rtol = await solve_nlp(agent, nlp, rtol=1e-4)
    assert by_rtol.converged
    assert by_rtol.steps == by_tolerance.steps < usual.steps
    assert_allclose(by_rtol.x, by_tolerance.x, rtol=1e-12)


def _matrix_of_parameters(values):
    X, P = casadi.SX.sym("X", 6), casadi.SX.sym("P", 2, 3)
    return {"model": {"x": X, "p": P, "f": casadi.sumsqr(X - casadi.vec(P))}, "p": values}


def _structs():
    # That of CasADi 3.6.5 cannot be imported beside NumPy 2.
    tools = pytest.importorskip("casadi.tools", exc_type=ImportError)
    w, given = tools.struct_symSX(["u", tools.entry("s", shape=2)]), tools.struct_symSX(["goal"])
    g = tools.struct_SX([tools.entry("sum", expr=w["s", 0] + w["s", 1] - w["u"])])
    model = {"x": w, "p": given, "f": casadi.sumsqr(w["s"] - given["goal"]), "g": g}
    ubx = w(np.inf)
    ubx["u"] = 1
    return {"model": model, "x0": w(0), "p": given(2), "ubx": ubx, "lbg": g(0), "ubg": g(0)}


TARGET = {"x": XY, "f": casadi.sumsqr(XY - 3)}
AS_NLPSOL_TAKES_THEM = {
    "p as an array": lambda: _matrix_of_parameters(np.arange(6.0).reshape(2, 3)),
    "p as a DM": lambda: _matrix_of_parameters(casadi.DM([[1, 2, 3], [4, 5, 6]])),
    "one p for all": lambda: _matrix_of_parameters(2.0),
    "an infinite p": lambda: {
        "model": {"x": x, "p": p, "f": (x - casadi.fmin(p, 3)) ** 2},
        "p": np.inf,
    },
    "empty bounds": lambda: {"model": TARGET, "lbx": [], "ubx": [1, 5]},
    "all empty": lambda: (
        {"model": TARGET} | {k: [] for k in ("x0", "p", "lbx", "ubx", "lbg", "ubg")}
    ),
    "structs": _structs,
}


@pytest.mark.parametrize("case", AS_NLPSOL_TAKES_THEM)
def test_arguments_are_taken_as_nlpsol_takes_them(case):
    arguments = AS_NLPSOL_TAKES_THEM[case]()
    expected = ipopt(**arguments)[2]["x"]
    check(solve_alone(NLP.from_casadi(**arguments)), expected)


@pytest.mark.parametrize("argument", ["lbg", "ubg", "shared"])
def test_an_expression_of_opti_is_refused_with_the_remedy(argument):
    opti = casadi.Opti()
    U, start = opti.variable(3), opti.parameter()
    opti.minimize(casadi.sumsqr(U))
    opti.subject_to(U[0] + U[1] == start)
    model = {"x": opti.x, "p": opti.p, "f": opti.f, "g": opti.g}
    given = {"lbg": opti.lbg, "ubg": opti.ubg, "shared": {"u": U[0]}}[argument]
    with pytest.raises(InputError, match=rf"(?s)\b{argument}\b.*solve_opti"):
        NLP.from_casadi(model, p=[1], **{argument: given})


WELLS = {"x": x, "p": p, "f": (x**2 - p**2) ** 2, "g": 2 * x}
"""Its minima are at −p and p."""


@pytest.mark.parametrize("start", [np.array([-1.5]), [-1.5]], ids=["array", "list"])
async def test_a_plain_array_is_the_starting_x(start):
    nlp = NLP.from_casadi(WELLS, x0=1.5, p=[2], lbg=-9, ubg=9)
    async with agents(1) as (agent,):
        check(await solve_nlp(agent, nlp), [2])
        check(await solve_nlp(agent, nlp, start=start), [-2])


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, 2),
        ({"lbx": 2.5}, 2.5),
        ({"ubx": [1.75]}, 1.75),
        ({"lbg": [6]}, 3),
        ({"ubg": 3.5}, 1.75),
        ({"lbg": 1, "ubg": 1}, 0.5),
        ({"x0": -1.5}, -2),
    ],
    ids=str,
)
def test_with_parameters_also_takes_limits_and_a_start(change, expected, monkeypatch):
    nlp = NLP.from_casadi(WELLS, x0=1.5, p=[1], lbx=-4, ubx=4, lbg=-9, ubg=9)
    monkeypatch.delattr(casadi, "Function")  # nothing is compiled from here on
    check(solve_alone(nlp.with_parameters([2], **change)), [expected])
    check(solve_alone(nlp), [1])


def test_with_parameters_names_a_limit_of_the_wrong_length():
    nlp = NLP.from_casadi(WELLS, p=[1])
    with pytest.raises(InputError, match="ubg has 3 entries, but must have 1"):
        nlp.with_parameters([2], ubg=[1, 2, 3])
