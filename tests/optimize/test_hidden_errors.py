"""Problems in which a wrong x has tiny residuals, or regularization hides the true curvature."""

import re

import casadi
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from dcg_net.apps import NLP, QP, split_qp
from tests.optimize.memory import optimize, whole
from tests.optimize.test_accuracy import trials
from tests.optimize.test_conflicts import as_callbacks, as_qp, named_rows, with_conflicts

x, y, p = (casadi.SX.sym(name) for name in "xyp")
XY = casadi.vertcat(x, y)


@pytest.mark.parametrize(("order", "agents"), [(3, 1), (1, 3)])
def test_a_stale_start_does_not_pass_for_a_large_smoothing_problem(order, agents):
    """The condition is 1e11. All data are whole numbers, so the minimum is exact."""
    n = 4000
    identity = differences = sparse.eye_array(n, format="csr")
    for _ in range(order):
        differences = differences[1:] - differences[:-1]
    B = identity + 2.0 ** (37 - 2 * order) * differences.T @ differences
    expected, limit, memories = np.round(64 * np.sin(np.arange(n) / 700)), np.full(n, 200), {}

    def parts(minimum):
        return split_qp(B, -B @ minimum, identity, -limit, limit, agents)

    solutions = optimize(parts(expected), memories=memories)
    for solution in solutions.values():
        solution.x[:] += 0.01
    solutions = optimize(parts(expected), solutions, memories=memories)
    assert all(solution.converged for solution in solutions.values())
    assert_allclose(whole(parts(expected), solutions), expected, rtol=0, atol=1e-3)


def test_a_repeated_row_costs_a_warm_sample_no_sweep():
    def sweeps(rows):
        G = (np.eye(6, 7) - np.eye(6, 7, 1))[rows]
        qp, solutions, memories = QP(B=np.eye(7), G=G, lb=-9), None, {}
        for first in (1.0, 0.9):
            e = first * np.eye(len(rows))[0]
            solutions = optimize({"a": qp.with_vectors(e=e)}, solutions, memories=memories)
        assert_allclose(solutions["a"].x, 0.9 * (np.eye(7)[0] - 1 / 7))
        return solutions["a"].traffic["global_sums"]

    assert sweeps([0, 1, 2, 3, 4, 5, 5]) == sweeps([0, 1, 2, 3, 4, 5])


@pytest.mark.parametrize("seed", [46, 281])
def test_a_wrong_guess_with_small_residuals_does_not_end_the_interior_point(seed):
    cold = next(trials(seed))
    assert cold.status == "converged"
    assert cold.error < 1e-4


def test_a_step_does_not_lead_uphill_where_the_hessian_is_singular():
    """At the start, the penalty has no curvature along its circle."""
    model = {"x": XY, "f": 1e6 * (x**2 + y**2 - 1) ** 2 + x}
    solution = optimize({"a": NLP.from_casadi(model, x0=[-0.6, 0.8])}, max_steps=10)["a"]
    assert solution.status == "max_iterations"
    assert solution.cost < -0.6001


def test_a_flat_minimum_is_found_beside_a_steep_one():
    model = {"x": XY, "f": 1e9 * (x - 1) ** 2 + (y - 1) ** 4}
    solution = optimize({"a": NLP.from_casadi(model, x0=[3, 2], lbx=-5, ubx=5)})["a"]
    assert solution.converged
    assert_allclose(solution.x, 1, atol=1e-4)


def test_a_parameter_that_moves_nearly_parallel_rows_moves_the_answer():
    rows = casadi.vertcat(x + y - 2, x + y - 2 + 1e-5 * (y - p))
    nlp = NLP.from_casadi({"x": XY, "p": p, "f": x**2 + y**2, "g": rows}, x0=[3, 2], p=1)
    solution = optimize({"a": nlp.with_parameters(1.001)}, optimize({"a": nlp}))["a"]
    assert solution.converged
    assert_allclose(solution.x, [0.999, 1.001], atol=1e-6)


def test_only_the_tightest_bound_on_a_shared_variable_is_named():
    swarm, guilty = with_conflicts(2, 3, "shared")
    named = named_rows(swarm, guilty, as_qp)
    assert sorted(name for name, rows in named.items() if rows) == guilty


def test_a_slight_contradiction_is_found_without_long_linear_solves():
    swarm, guilty = with_conflicts(3, 2, "shared")
    solution = optimize({k: as_callbacks(swarm.arguments(k)) for k in swarm.variables})["west"]
    assert (solution.reason, solution.conflict_agents) == ("infeasible", guilty)
    assert solution.iterations < 3000


def two_rows(agents, gap, offset):
    """x₀ + x₁ = 2 and x₀ + (1 + gap)·x₁ = 2 + gap + offset, which is exact in binary."""
    G, e = np.array([[1, 1, 0], [1, 1 + gap, 0]]), np.array([2, 2 + gap + offset])
    shared = {"x": range(3)} if agents > 1 else None
    pieces = enumerate(np.split(np.arange(2), agents))
    return {f"a{k}": QP(B=np.eye(3), c=[0, 0, 1], G=G[r], e=e[r], shared=shared) for k, r in pieces}


@pytest.mark.parametrize("agents", [1, 2])
@pytest.mark.parametrize("gap_bits", [20, 24, 26, 28, 30])
@pytest.mark.parametrize("shift_bits", [7, 12])
def test_nearly_parallel_rows_give_the_answer_or_say_how_far_off_it_is(
    agents, gap_bits, shift_bits
):
    gap, shift, memories = 2.0**-gap_bits, 2.0**-shift_bits, {}
    earlier = optimize(two_rows(agents, gap, 0), memories=memories)
    parts = two_rows(agents, gap, gap * shift)
    for solutions in (optimize(parts), optimize(parts, earlier, memories=memories)):
        solution = solutions["a0"]
        stated = re.search(r"uncertain by about (\S+)", solution.message)
        assert solution.converged
        assert abs(solution.x[1] - 1 - shift) <= (10 * float(stated[1]) if stated else 1e-6)


@pytest.mark.parametrize("agents", [1, 2])
@pytest.mark.parametrize("offset", [0, 1e-13, 1e-10])
def test_a_repeated_row_with_a_rounded_constant_leaves_x_certain(agents, offset):
    solution = optimize(two_rows(agents, 0, offset))["a0"]
    assert solution.message == "The KKT conditions hold to the tolerance."
    assert_allclose(solution.x, [1, 1, -1], atol=1e-9)


def test_a_large_constant_in_a_stiff_cost_does_not_hide_a_new_parameter():
    model = {"x": XY, "p": p, "f": 1e11 * (x + y - 2) ** 2 + (x - y - p) ** 2 + 1e9}
    nlp = NLP.from_casadi(model, x0=[3, 2], p=1)
    solution = optimize({"a": nlp.with_parameters(1.0001)}, optimize({"a": nlp}))["a"]
    assert solution.converged
    assert_allclose(solution.x, [1.50005, 0.49995], rtol=0, atol=1e-6)


def test_an_nlps_solution_at_its_limits_takes_no_step_as_a_start():
    model = {"x": XY, "f": (x - 2) ** 2 + (y - 1) ** 2, "g": x**2 + y**2}
    parts = {"a": NLP.from_casadi(model, ubx=[0.6, 5], ubg=1)}
    solution = optimize(parts, optimize(parts))["a"]
    assert (solution.status, solution.steps) == ("converged", 0)
    assert_allclose(solution.x, [0.6, 0.8], atol=1e-7)


@pytest.mark.parametrize(("slope", "target"), [(1e6, 1e-2), (1e8, 1e-1)])
def test_a_warm_nlp_releases_a_bound_whose_multiplier_has_changed_sign(slope, target):
    model = {"x": XY, "p": p, "f": 1 + slope * (x + y) + (x - p) ** 2 / 2, "g": x + y - 1}
    nlp = NLP.from_casadi(model, x0=[0.5, 0.5], lbx=[0, -np.inf], p=-target)
    solution = optimize({"a": nlp.with_parameters(target)}, optimize({"a": nlp}))["a"]
    assert solution.converged
    assert solution.x[0] == pytest.approx(target, abs=1e-6)


def test_a_start_far_along_a_flat_direction_does_not_stay_there():
    qp, memories = QP(B=np.diag([1.0, 0, 0]), G=[[1, 1, 1]]), {}
    earlier = optimize({"a": qp.with_vectors(e=[1.0])}, memories=memories)
    earlier["a"].x[1:] += [1e6, -1e6]
    solution = optimize({"a": qp.with_vectors(e=[1e-3])}, earlier, memories=memories)["a"]
    assert solution.converged
    assert abs(solution.x).max() < 1e-2
    assert solution.x.sum() == pytest.approx(1e-3, rel=1e-12)
