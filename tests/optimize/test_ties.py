"""Limits, shared names and coupling rows, and their multipliers."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from dcg_net import InputError
from dcg_net.apps import NLP, QP, solve_qp, split_qp
from tests.apps.together import together
from tests.optimize.memory import optimize, optimize_whole
from tests.optimize.problems import Whole, central


def random_parts(seed, with_shared):
    """Four agents of four variables. Coupling rows have from one to four holders."""
    random, parts = np.random.default_rng(seed), {}
    for k, name in enumerate("abcd"):
        R, held = random.normal(size=(4, 4)), np.array([1, 1, k < 3, k in (1, 2), k == 3])
        parts[name] = {
            "B": R @ R.T + 0.1 * np.eye(4),
            "c": 3 * random.normal(size=4),
            "lb": -random.uniform(0.2, 1, 4),
            "ub": random.uniform(0.2, 1, 4),
            "F": random.normal(size=(2, 4)),
            "lower": [-0.3, -np.inf],
            "upper": [0.3, 0.1],
            "A": random.normal(size=(5, 4)) * held[:, None],
            "b": 0.02 * random.normal(size=5) * held,
            "at_most": [True, False, True, False, True],
            "shared": {"all": 0, ("pair", k // 2): 3} if with_shared else None,
        }
    return parts


def pooled(parts):
    def each(key):
        return [part[key] for part in parts.values()]

    b, places = sum(each("b")), {}
    for k, shared in enumerate(each("shared")):
        for name, at in (shared or {}).items():
            places.setdefault(name, []).append(np.eye(16)[4 * k + at])
    same = [one - other for rows in places.values() for one, other in itertools.pairwise(rows)]
    A = np.vstack([np.eye(16), block_diag(*each("F")), np.hstack(each("A")), *same])
    lower = np.r_[
        *each("lb"), *each("lower"), np.where(each("at_most")[0], -np.inf, b), [0] * len(same)
    ]
    upper = np.r_[*each("ub"), *each("upper"), b, [0] * len(same)]
    return Whole(block_diag(*each("B")), np.ravel(each("c")), A, lower, upper)


def as_nlp(B, c, F, **others):
    cost = {"cost": lambda x: x @ (B @ x / 2 + c), "gradient": lambda x: B @ x + c}
    return NLP(x0=np.ones(4), constraints=lambda x: F @ x, jacobian=lambda x: F, **cost, **others)


@pytest.mark.parametrize("kind", [QP, as_nlp])
@pytest.mark.parametrize("with_shared", [False, True])
@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2, 3))])
def test_all_kinds_of_constraint_together(seed, with_shared, kind):
    parts = random_parts(seed, with_shared)
    solutions = optimize({name: kind(**part) for name, part in parts.items()})
    assert all(solution.converged for solution in solutions.values())
    x = np.array([solution.x for solution in solutions.values()])
    assert_allclose(x.ravel(), central(pooled(parts)), rtol=0, atol=1e-6)

    forces, prices = [], {}
    for part, solution in zip(parts.values(), solutions.values(), strict=True):
        z, x_own = np.append(solution.kappa, solution.z), solution.x
        pull = z @ part["F"] + solution.lam @ part["A"][solution.indices] + solution.z_box
        forces.append(part["B"] @ x_own + part["c"] + pull)
        limits = np.r_[part["lb"], part["lower"]], np.r_[part["ub"], part["upper"]]
        multipliers, values = np.r_[solution.z_box, z], np.r_[x_own, part["F"] @ x_own]
        distances = np.minimum(abs(values - np.where(multipliers < 0, *limits)), 1)
        assert abs(multipliers * distances).max() < 1e-7
        for index, price in zip(solution.indices, solution.lam, strict=True):
            assert prices.setdefault(index, price) == price
    assert min(prices[0], prices[2], prices[4]) >= 0
    forces = np.array(forces)
    if with_shared:
        assert len(set(x[:, 0])) == len(set(x[:2, 3])) == len(set(x[2:, 3])) == 1
        forces[:, 0], forces[:, 3] = forces[:, 0].sum(), forces[:, 3].reshape(2, 2).sum(1).repeat(2)
    assert_allclose(forces, 0, atol=1e-6)


def test_one_position_under_two_names_ties_all_three_agents():
    shared = {"a": {"left": 0}, "b": {"left": 0, "right": 0}, "c": {"right": 0}}
    solutions = optimize({k: QP(B=1, c=-ord(k), shared=names) for k, names in shared.items()})
    assert len({solution.x.tobytes() for solution in solutions.values()}) == 1
    assert_allclose(solutions["a"].x, ord("b"))


@pytest.mark.parametrize(("c", "z_box"), [(5, [-7, 0]), (-5, [0, 3])])
def test_two_agents_bounds_may_fix_a_shared_variable(c, z_box):
    parts = {"a": QP(B=1, c=c, lb=1, shared={"x": 0}), "b": QP(B=1, ub=1, shared={"x": 0})}
    a, b = optimize(parts).values()
    assert (a.status, a.x, b.x) == ("converged", 1, 1)
    assert_allclose([*a.z_box, *b.z_box], z_box)


def test_or_leave_it_no_room():
    a = optimize({"a": QP(B=1, lb=2, shared={"x": 0}), "b": QP(B=1, ub=1, shared={"x": 0})})["a"]
    assert (a.status, "infeasible" in a.message) == ("inconsistent", True)


def test_only_the_sum_of_the_costs_must_be_convex():
    def parts(curvature):
        return {
            "a": QP(B=-1, c=2, shared={"x": 0}),
            "b": QP(B=curvature, lb=-9, ub=9, shared={"x": 0}),
        }

    assert_allclose(optimize(parts(2))["a"].x, -2)
    with pytest.raises(InputError, match="no other agent makes up for"):
        optimize(parts(0.5))


@pytest.mark.parametrize("bounds", [[(0, 5), (-5, 0)], [(0, 0), (-5, 5)], [(-5, 5), (0, 0)]])
def test_convexity_is_checked_again_when_a_fixed_variable_is_freed(bounds):
    parts = {
        name: QP(B=B, lb=lb, ub=ub, shared={"x": 0})
        for name, B, (lb, ub) in zip("ab", (-2, 1), bounds, strict=True)
    }
    memories = {}
    plan = optimize(parts, memories=memories)
    assert (plan["a"].status, plan["a"].x[0]) == ("converged", 0)
    freed = {name: qp.with_vectors(lb=-5, ub=5) for name, qp in parts.items()}
    with pytest.raises(InputError, match="no other agent makes up for"):
        optimize(freed, plan, memories=memories)


def test_a_softened_row_beside_a_shared_variable():
    soft = QP(B=np.eye(2), A=[1, 0], b=[3], D=-0.5, shared={"y": 1})
    a = optimize({"a": soft, "b": QP(B=1, c=-4, A=1, shared={"y": 0})})["a"]
    # The cost gains (x + y − 3)².
    assert_allclose(a.x, np.linalg.solve([[3, 2], [2, 4]], [6, 10]))


@pytest.mark.parametrize(
    ("south", "cause"),
    [
        ({"lb": [0, 3], "ub": 2}, r"south: lb\[1\] = 3.0 is above ub\[1\] = 2.0"),
        ({"lb": [0, np.inf]}, r"south: lb\[1\] = inf leaves no value"),
        ({"ub": [np.nan, 1]}, r"south: ub\[0\] is NaN"),
        ({"F": [1, 1], "lower": 2, "upper": 1}, r"south: lower\[0\] = 2.0 is above upper\[0\]"),
        (
            {"shared": {"bus 7": [0, 1]}},
            "'bus 7' has 1 position at north, but 2 positions at south",
        ),
        ({"A": [1, 1], "at_most": True}, "row 0 is ≤ at south, but = at north"),
    ],
)
def test_a_fault_that_a_loop_may_meet_ends_the_call_for_all_by_name(south, cause):
    async def twice(agent, qp):
        with pytest.raises(InputError, match=cause):
            await solve_qp(agent, qp)
        return await solve_qp(agent, QP(B=1, c=-1, shared={"bus 7": 0}))

    north = QP(B=1, A=1, shared={"bus 7": 0})
    solutions = together(twice, {"north": {"qp": north}, "south": {"qp": QP(B=np.eye(2), **south)}})
    assert_allclose(solutions["north"].x, 1)


@pytest.mark.parametrize(
    ("part", "cause"),
    [
        ({}, "Give B or c"),
        ({"B": 1, "lb": [1, 2]}, "lb has 2 entries, but must have 1"),
        ({"B": 1, "lower": 0}, "lower and upper need F"),
        ({"B": 1, "F": 1}, "F needs lower, upper or both"),
        ({"B": 1, "at_most": True}, "at_most needs A"),
        ({"B": 1, "A": 1, "at_most": [2]}, "at_most must be True, or a mask"),
        ({"B": 1, "shared": ["x"]}, "shared must map names"),
        ({"B": 1, "shared": {"x": 1}}, r"shared\['x'\] holds 1, but the positions in x are 0 to 0"),
        ({"B": 1, "shared": {"x": 0.5}}, "whole positions"),
        ({"B": 1, "shared": {0.5: 0}}, "cannot name a shared variable"),
    ],
)
def test_bad_limits_and_names_are_refused(part, cause):
    with pytest.raises(InputError, match=cause):
        QP(**part)


def test_a_name_that_nobody_else_uses_is_remarked_on(caplog):
    optimize({"a": QP(B=1, shared={"bus 7": 0}), "b": QP(B=1, shared={"bus7": 0})})
    assert "Only a uses the shared name 'bus 7'" in caplog.text


def test_a_long_row_is_split_as_a_coupling_row():
    n, random = 600, np.random.default_rng(0)
    A, limits = np.vstack([np.ones(n), np.eye(n)]), (np.r_[5, np.zeros(n)], np.r_[7, np.ones(n)])
    whole = Whole(np.eye(n), random.normal(size=n), A, *limits)
    assert sum(part.variables.size for part in split_qp(*whole, 3).values()) == n
    assert_allclose(optimize_whole(*whole, 3)[0], central(whole), atol=1e-6)


def test_split_bounds_that_exclude_one_another_are_infeasible():
    rows = [[1, 0], [2, 0]], [1, -np.inf], [np.inf, 1]
    assert optimize_whole(np.eye(2), [0, 0], *rows, 2)[1].status == "inconsistent"


def test_each_agent_is_named_for_its_own_side_of_crossed_bounds():
    parts = {"a": QP(c=[0, 0], lb=[0, 2], shared={"v": [0, 1]})}
    parts["b"] = QP(c=[0, 0], ub=1, shared={"v": [0, 1]})
    assert [s.conflicts for s in optimize(parts).values()] == [[("lb", 1)], [("ub", 1)]]
