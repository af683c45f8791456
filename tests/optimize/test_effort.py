"""Counts of steps, sweeps, iterations and fill, on inputs that a plainer method finds costly."""

import casadi
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from dcg_net.apps import NLP, QP
from dcg_net.apps.households import HOURS, PRICE, households
from dcg_net.optimize.kkt.factor import LocalFactor
from dcg_net.optimize.kkt.pattern import KKTMatrix
from dcg_net.optimize.parameters import Refinement
from tests.optimize.memory import optimize


@pytest.mark.parametrize("seed", range(3))
def test_batteries_with_quite_other_prices_take_fewer_steps_warm_than_cold(seed):
    """Their active set is degenerate, so the warm start needs the interior point."""
    parts, memories = {name: home.qp() for name, home in households(6).items()}, {}
    earlier = optimize(parts, memories=memories)
    prices = PRICE * np.random.default_rng(seed).uniform(0.3, 1.7, HOURS)
    parts = {name: qp.with_vectors(c=np.r_[prices, 0 * prices]) for name, qp in parts.items()}
    cold, warm = optimize(parts), optimize(parts, earlier, memories=memories)
    for name in parts:
        assert warm[name].converged
        assert warm[name].steps < cold[name].steps
        assert_allclose(warm[name].x, cold[name].x, rtol=0, atol=1e-7)


def test_a_warm_nlp_takes_five_sweeps_beside_two_a_step():
    """The agreement, the set-up, the first iterate, and two for the termination test."""
    x, p = casadi.SX.sym("x", 2), casadi.SX.sym("p")
    model = {"x": x, "p": p, "f": casadi.sumsqr(x - p), "g": x[1] - casadi.sin(x[0])}
    nlp, memories = NLP.from_casadi(model, p=1, shared={"x": 0}), {}
    earlier = optimize({"a": nlp, "b": nlp}, memories=memories)
    solution = optimize({"a": nlp, "b": nlp.with_parameters(1.1)}, earlier, memories=memories)["a"]
    assert solution.converged
    assert solution.traffic["global_sums"] <= 5 + 2 * solution.steps


def test_an_ill_conditioned_cycle_with_no_relay_reorthogonalizes(monkeypatch):
    def iterations():
        random, parts = np.random.default_rng(0), {}
        for k in range(3):
            Q = np.linalg.qr(random.normal(size=(30, 30)))[0]
            B = (Q * np.geomspace(1, 1e12, 30)) @ Q.T
            shared = {f"{k}": range(15), f"{(k + 1) % 3}": range(15, 30)}
            parts[f"a{k}"] = QP(B=B, c=-B.sum(axis=1), shared=shared)
        solution = optimize(parts, preconditioner="jacobi")["a0"]
        assert solution.converged
        assert_allclose(solution.x, 1, atol=1e-6)
        return solution.iterations

    adaptive = iterations()
    monkeypatch.setattr(Refinement, "CG_REORTHOGONALIZE", np.inf)
    assert adaptive < 0.7 * iterations()


def test_pivoting_does_not_fill_the_factor_of_a_boundary_control_problem_in():
    side, n = 30, 900
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    J = sparse.kronsum(line, line)
    M = sparse.block_array([[1e-6 * sparse.eye_array(n), J.T], [J, None]])
    matrix, diagonal = KKTMatrix.of(M, np.zeros(0, int)), np.repeat([1e-11, -1e-10], n)
    static, pivoted = (LocalFactor(matrix, diagonal, p).solves.entries for p in (False, True))
    assert pivoted < 3 * static


def resumed(parts, solutions, max_steps, memories):
    for _ in range(150):
        solutions = optimize(parts, solutions, max_steps=max_steps, memories=memories)
        if solutions["a"].status != "max_iterations":
            break
    return solutions["a"]


@pytest.mark.parametrize("max_steps", [1, 5])
@pytest.mark.parametrize("seed", range(6))
def test_short_calls_get_there_after_the_vectors_have_grown_a_millionfold(seed, max_steps):
    random, memories = np.random.default_rng(seed), {}
    qp = QP(B=np.diag([1.0, 1, 1, 0, 0, 0]), F=random.normal(size=(4, 6)), upper=np.ones(4))

    def parts(size):
        c, lb, ub = size * random.uniform([[-4], [-5], [1]], [[4], [-1], [5]], (3, 6))
        return {"a": qp.with_vectors(c=c, lb=lb, ub=ub, upper=size * random.random(4))}

    earlier, later = optimize(parts(1), memories=memories), parts(1e6)
    solution = resumed(later, earlier, max_steps, memories)
    assert solution.converged
    assert solution.cost == pytest.approx(optimize(later)["a"].cost, rel=1e-7)


@pytest.mark.parametrize("max_steps", [1, 3])
def test_short_calls_find_that_a_qp_is_infeasible(max_steps):
    F = np.random.default_rng(0).uniform(0.5, 1, (3, 5))
    parts = {"a": QP(c=np.arange(5.0), F=F, lower=[1, 1, 6], lb=0, ub=1)}
    assert resumed(parts, None, max_steps, {}).reason == "infeasible"
