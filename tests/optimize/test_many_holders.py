"""Coupling rows that many agents hold, and rows with names."""

import casadi
import households as example
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from dcg_net import InputError
from dcg_net.apps import NLP, QP
from dcg_net.apps.households import households
from dcg_net.optimize.problems.inputs import RowNames
from tests.optimize.memory import optimize
from tests.optimize.problems import Whole, central


def tanks(count, holds=lambda k: True, ring=False):
    """x is a level, an inflow and the next tank's level. The inflows have one supply."""
    parts = {}
    for k in range(count):
        shared = {f"level {k}": 0, f"level {(k + 1) % count if ring else k + 1}": 2}
        shared = {name: at for name, at in shared.items() if ring or 0 < int(name[6:]) < count}
        supply = {"A": [0, 1, 0], "b": [0.5], "at_most": True} if holds(k) else {}
        parts[f"t{k:02}"] = QP(
            B=np.diag([1, 0.1, 0.01]),
            c=[-1 - k % 3, 0, 0],
            G=[1.5, -1, -0.5],
            lb=0,
            shared=shared,
            **supply,
        )
    return parts


def central_inflows(count, holds, ring):
    levels = count + (not ring)
    eye, following = np.eye(levels + count), (np.arange(count) + 1) % levels
    own, inflow, ahead = eye[:count], eye[levels:], eye[following]
    P = own.T @ own + 0.1 * inflow.T @ inflow + 0.01 * ahead.T @ ahead
    held = np.array([holds(k) for k in range(count)])
    A = np.vstack([1.5 * own - inflow - 0.5 * ahead, eye, held @ inflow])
    lower = np.r_[np.zeros(count + len(eye)), -np.inf]
    upper = np.r_[np.zeros(count), np.full(len(eye), np.inf), 0.5 * held.sum()]
    return central(Whole(P, (-1 - np.arange(count) % 3) @ own, A, lower, upper))[levels:]


@pytest.mark.parametrize("ring", [False, True])
@pytest.mark.parametrize("holds", [lambda k: True, lambda k: k % 3 != 1], ids=["all", "some"])
@pytest.mark.parametrize("count", [4, pytest.param(14, marks=pytest.mark.slow)])
def test_tanks_with_one_supply_agree_with_a_central_solver(count, holds, ring):
    solutions = optimize(tanks(count, holds, ring)).values()
    assert all(solution.converged for solution in solutions)
    assert_allclose([s.x[1] for s in solutions], central_inflows(count, holds, ring), atol=1e-7)
    assert len({s.lam.tobytes() for s in solutions if s.lam.size}) == 1


@pytest.mark.parametrize("count", [4, 8, 9, 20])
@pytest.mark.slow
def test_a_chain_with_a_common_row_needs_no_relay(count):
    default, relayed = (optimize(tanks(count), relay=r)["t00"] for r in (0, "all"))
    assert (default.converged, default.exact_relay) == (True, 0)
    assert default.traffic["global_sums"] <= relayed.traffic["global_sums"]


@pytest.mark.slow
def test_no_households_matrix_grows_with_the_swarm():
    largest = []
    for count in (12, 40):
        homes, memories = households(count), {}
        parts = {name: example.with_losses(home) for name, home in homes.items()}
        solution = optimize(parts, memories=memories)[min(parts)]
        assert (solution.converged, solution.exact_relay) == (True, 0)
        assert solution.cost == pytest.approx(example.central_cost(homes, losses=True), rel=1e-6)
        largest.append(max(memory.assembly.form.size for memory in memories.values()))
    assert largest[1] <= largest[0] + 24


def test_households_as_a_qp_agree_with_a_central_solver():
    homes = households(20)
    solution = optimize({name: home.qp() for name, home in homes.items()})[min(homes)]
    assert solution.cost == pytest.approx(example.central_cost(homes, losses=False), rel=1e-6)
    assert solution.lam.max() > 0.01


@pytest.mark.parametrize("nonlinear", [False, True])
def test_rows_of_one_name_are_one_row_in_any_order(nonlinear):
    def part(names, b):
        ties = {"A": sparse.eye_array(len(b)), "b": b, "indices": RowNames(names)}
        if not nonlinear:
            return QP(B=np.eye(len(b)), **ties)
        x = casadi.SX.sym("x", len(b))
        return NLP.from_casadi({"x": x, "f": casadi.sumsqr(x) / 2}, **ties)

    parts = {
        "a": part({"heat": 2, "power": 1}, [2, 4, 9]),
        "b": part({"power": 1, "heat": 2}, [0, 0, 0]),
        "c": part({"power": 1}, [0]),
    }
    a, b, c = optimize(parts).values()
    assert_allclose([*a.x, *b.x, *c.x], [1, 2, 3, 3, 1, 2, 3])
    assert_allclose(b.lam, -b.x)


def test_named_rows_are_apart_from_numbered_ones():
    parts = {k: QP(B=1, A=1, b=1, indices=RowNames(power=1)) for k in "ab"}
    parts |= {k: QP(B=1, A=1, b=5, indices=[0]) for k in "cd"}
    assert_allclose([s.x[0] for s in optimize(parts).values()], [1, 1, 5, 5])


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ({"A": np.eye(2), "indices": RowNames(power=2)}, "'power' has 1 row at a, but 2 rows at b"),
        ({"A": [1, 1], "indices": RowNames(power=1), "at_most": True}, "'power' is ≤ at b, but ="),
    ],
)
def test_a_name_has_one_length_and_one_sense(other, cause):
    parts = {"a": QP(B=1, A=1, indices=RowNames(power=1)), "b": QP(B=np.eye(2), **other)}
    with pytest.raises(InputError, match=cause):
        optimize(parts)
