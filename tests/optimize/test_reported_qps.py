"""QPs of the kinds on which users of other solvers have reported wrong answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from dcg_net import InputError
from dcg_net.apps import QP, launch_qp, split_qp
from tests.optimize.loopback import optimize, optimize_whole, running
from tests.optimize.memory import whole
from tests.optimize.problems import read_public_qp

PARTNER = QP(B=[[0.0]], shared={"x": 0})
"""It shares x[0], and has no cost."""
ALONE_OR_NOT = pytest.mark.parametrize("others", [{}, {"b": PARTNER}], ids=["alone", "partner"])
HOURS = 24


def converged(solutions):
    for solution in solutions.values():
        assert solution.converged, solution.message
        assert all(np.isfinite(getattr(solution, k)).all() for k in ("x", "lam", "z", "z_box"))
    return solutions


@ALONE_OR_NOT
def test_a_large_penalty_does_not_hide_the_rest_of_the_cost(others):
    qp = QP(B=1e10 * np.ones((2, 2)) + np.diag([1, 3]), c=[-1e10, -1e10], shared={"x": 0})
    assert_allclose(converged(optimize({"a": qp} | others))["a"].x, [0.75, 0.25], atol=1e-4)


@pytest.mark.parametrize("count", [1, 2])
def test_condensed_mpc_of_an_unstable_plant_finds_the_right_input(count):
    horizon = 25
    k = np.arange(horizon)
    response, free = np.tril(1.5 ** (k[:, None] - k)), 1.5 ** (k + 1)
    P, q = response.T @ response + 0.1 * np.eye(horizon), response.T @ free
    u, solution = optimize_whole(P, q, np.eye(horizon), -1, 1, count)
    assert solution.converged, solution.message
    # Only the first input saturates, so the others are those of the Riccati recursion.
    gains, weight, state, expected = [], 1.0, 1.0, []
    for _ in k:
        gains.append(1.5 * weight / (0.1 + weight))
        weight = 1 + 1.5 * weight * (1.5 - gains[-1])
    for gain in reversed(gains):
        expected.append(max(-1, -gain * state))
        state = 1.5 * state + expected[-1]
    assert u[0] == pytest.approx(-1, abs=1e-6)
    assert_allclose(u, expected, rtol=0, atol=100 * np.linalg.cond(P) * np.finfo(float).eps)


@ALONE_OR_NOT
@pytest.mark.parametrize("remembers", [True, False], ids=["same agents", "new agents"])
def test_a_warm_start_follows_a_slight_change_of_prices(others, remembers):
    qp = QP(B=1e8 * np.ones((2, 2)) + np.eye(2), c=[-1e8, -1e8], shared={"x": 0})
    parts = {"a": qp.with_vectors(c=[-1e8 - 0.5, -1e8])} | others
    with running(parts) as solve:
        old = converged(solve({"a": qp} | others))
        assert_allclose(old["a"].x, [0.5, 0.5], atol=2e-6)
        new = converged((solve if remembers else optimize)(parts, old))
    assert_allclose(new["a"].x, [0.75, 0.25], atol=2e-6)


@pytest.mark.parametrize("size", [1e-20, 1e-80, 1e-155, 1e-162, 1e-200, 1e-300, 1e-310, 5e-324, 0])
@pytest.mark.parametrize("bounds", [{}, {"lb": -1, "ub": 1}], ids=["free", "bounded"])
def test_a_problem_of_any_size_down_to_zero_converges(size, bounds):
    parts = {"a": QP(B=[[1]], A=[[1]], b=[size], **bounds), "b": QP(B=[[1]], A=[[1]], **bounds)}
    for solution in converged(optimize(parts)).values():
        assert_allclose(solution.x, size / 2, rtol=1e-6, atol=1e-100)


def test_a_regulator_without_noise_comes_to_rest():
    """Two inputs share the work of cancelling a state, and leave a hundredth of it."""
    one, other = (QP(B=[[1]], A=[[1]], indices=[0], lb=-1, ub=1) for _ in "ab")
    state, plans = 1.0, None
    with running(["a", "b"]) as solve:
        for _ in range(170):
            plans = converged(solve({"a": one.with_vectors(b=[-state]), "b": other}, plans))
            state += 0.99 * (plans["a"].x[0] + plans["b"].x[0])
    assert abs(state) < 1e-100


def with_a_constant_row(kind, value):
    row = {"F": [[0]], "upper": value} if kind == "F" else {"G": [[0]], "e": [value]}
    return {"a": QP(B=[[1]], c=[-1], shared={"x": 0}, **row), "b": QP(B=[[1]], shared={"x": 0})}


@pytest.mark.parametrize("kind", ["F", "G"])
def test_a_constant_row_may_be_off_by_rounding(kind):
    for solution in converged(optimize(with_a_constant_row(kind, 0.3 - 0.1 - 0.2))).values():
        assert_allclose(solution.x, 0.5)


def test_a_constant_row_that_is_truly_violated_is_a_conflict():
    a = optimize(with_a_constant_row("F", -1e-3))["a"]
    assert (a.reason, a.conflict_agents, a.conflicts) == ("infeasible", ["a"], [("F", 0)])


@pytest.mark.parametrize(
    ("name", "optimum"), [("LIPMWALK4", -0.4372916966), ("LIPMWALK12", -0.2701781329)]
)
def test_a_walking_robots_constant_rows_may_be_off_by_rounding(public_data, name, optimum):
    P, q, A, lower, upper, r = read_public_qp(public_data / "hard" / f"{name}.npz")
    x, solution = optimize_whole(P, q, A, lower, upper, 2)
    assert solution.converged, solution.message
    assert x @ (P @ x / 2 + q) + r == pytest.approx(optimum, rel=1e-6)


@ALONE_OR_NOT
@pytest.mark.parametrize("slacks", [1, 3], ids=["one slack", "one for each state"])
def test_a_dear_slack_that_is_not_needed_changes_nothing(others, slacks):
    """x holds three states, two inputs and the slacks."""
    dynamics = [[1, 0, 0, 0, 0], [-1, 1, 0, -0.1, 0], [0, -1, 1, 0, -0.1]]
    states, relief = np.eye(3, 5), np.ones((3, 1)) if slacks == 1 else np.eye(3)
    qp = QP(
        B=np.diag([1, 1, 1, 0.1, 0.1] + [0] * slacks),
        c=[0] * 5 + [1e8] * slacks,
        G=np.pad(dynamics, ((0, 0), (0, slacks))),
        e=[0.01, 0, 0],
        F=np.block([[states, -relief], [-states, -relief]]),
        upper=0.5,
        lb=[-np.inf] * 3 + [-1, -1] + [0] * slacks,
        ub=[np.inf] * 3 + [1, 1] + [np.inf] * slacks,
        shared={"x": 0},
    )
    weight = 1.0
    for _ in range(2):
        weight = 1 + 0.1 * weight / (0.1 + 0.01 * weight)
    cost = converged(optimize({"a": qp} | others))["a"].cost
    assert cost == pytest.approx(weight * 0.01**2 / 2, rel=1e-6)
    assert cost == pytest.approx(1.3015e-4, abs=1e-8)


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("remembers", [True, False], ids=["same agents", "new agents"])
def test_a_start_survives_a_change_of_limits(count, remembers):
    def split(lower, upper):
        return split_qp(np.eye(3), [-2, -2, -2], [[1, 1, 0], [0, 1, 1]], lower, upper, count)

    samples = [
        (-np.inf, [1, 1], [1, 0, 1]),
        (-np.inf, [1, np.inf], [0.5, 0.5, 2]),
        (-np.inf, [1, 1], [1, 0, 1]),
        ([1, -np.inf], [1, 1], [1, 0, 1]),
        (-np.inf, [np.inf, np.inf], [2, 2, 2]),
    ]
    solutions = None
    with running(split(-np.inf, 1)) as solve:
        for lower, upper, x in samples:
            parts = split(lower, upper)
            solutions = converged((solve if remembers else optimize)(parts, solutions))
            assert_allclose(whole(parts, solutions), x, atol=1e-6)


def households(energies, loads):
    """Each charges its battery at up to 2 kW, beside its other load, on a feeder of 30 kW."""
    prices = 1 + np.sin(np.arange(HOURS) / 4)
    return {
        f"house{k}": QP(
            B=0.1 * np.eye(HOURS),
            c=prices,
            G=np.ones((1, HOURS)),
            e=[energy],
            lb=0,
            ub=2,
            A=np.eye(HOURS),
            b=3 - loads,
            at_most=True,
        )
        for k, energy in enumerate(energies)
    }


def test_the_household_that_cannot_fill_its_battery_is_named():
    energies = np.where(np.arange(10) == 7, 2 * HOURS + 1, 10)
    own = {("G", 0), *(("ub", hour) for hour in range(HOURS))}
    for name, solution in optimize(households(energies, np.ones(HOURS))).items():
        assert (solution.status, solution.reason) == ("inconsistent", "infeasible")
        assert solution.conflict_agents == ["house7"]
        assert "house7" in solution.message
        assert set(solution.conflicts) == (own if name == "house7" else set())


def test_the_hour_that_overloads_the_feeder_is_named():
    parts = households([10] * 10, np.where(np.arange(HOURS) == 18, 3.1, 1))
    for solution in optimize(parts).values():
        assert (solution.reason, solution.conflict_agents) == ("infeasible", sorted(parts))
        assert sorted(solution.conflicts) == [("A", 18), ("lb", 18)]


def test_an_unbounded_problem_gives_that_as_its_reason():
    a = optimize({"a": QP(c=[-1], lb=0, shared={"x": 0}), "b": PARTNER})["a"]
    assert (a.status, a.reason, a.conflict_agents) == ("stagnated", "unbounded", [])


GENERATORS = {
    "coal": QP(B=[[2.0]], lb=0, A=[[1.0]], b=[3.0]),
    "gas": QP(B=[[1.0]], lb=0, ub=1.5, A=[[1.0]]),
}


@pytest.mark.parametrize(
    "starts",
    [(np.array([1.5]), np.array([1.5])), ([-7.0], [40]), (np.ones(1), None)],
    ids=["at the answer", "beyond the bounds", "at one agent"],
)
def test_a_start_may_be_a_plain_array(starts):
    for solution in optimize(GENERATORS, dict(zip(GENERATORS, starts, strict=True))).values():
        assert (solution.status, *solution.x) == ("converged", pytest.approx(1.5))


def test_a_plain_start_of_the_wrong_length_is_refused():
    with pytest.raises(InputError, match=r"start.* 3 entries"):
        optimize({"coal": GENERATORS["coal"]}, {"coal": np.ones(3)})


@pytest.mark.slow
def test_launched_daemons_start_from_solutions_or_arrays():
    cold = converged(launch_qp(GENERATORS, deadline=60))
    warm = converged(launch_qp(GENERATORS, start=cold))
    mixed = converged(launch_qp(GENERATORS, start={"coal": cold["coal"], "gas": np.ones(1)}))
    assert warm["gas"].steps < cold["gas"].steps
    assert_allclose([s.x for each in (cold, warm, mixed) for s in each.values()], 1.5)


@pytest.mark.slow
def test_launched_daemons_stop_at_the_deadline():
    n = 20_000
    eye = sparse.eye_array(n, format="csr")
    slope, signal = eye[1:] - eye[:-1], np.random.default_rng(0).normal(size=n)
    parts = split_qp(eye + 5 * slope.T @ slope, -signal, slope, -0.1, 0.1, 2)
    solutions = launch_qp(parts, deadline=0.05)
    assert [solution.status for solution in solutions.values()] == ["deadline"] * 2
