"""`solve_cvxpy` beside Clarabel on the joined problem."""

import asyncio
import gc
import weakref

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeMatrixStuffing
from numpy.testing import assert_allclose

from dcg_net import Agent, InputError
from dcg_net.apps import QP, solve_cvxpy, solve_qp
from tests.agents import agents

EXACT = {"solver": cp.CLARABEL, "tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


@pytest.fixture(scope="module")
def alone():
    """Solves on a swarm of one."""
    with Agent("alone", 1) as agent:
        yield lambda problem, **more: agent.run(solve_cvxpy(agent, problem, **more))


@pytest.fixture
def compilations(monkeypatch):
    count, apply = [], ConeMatrixStuffing.apply
    monkeypatch.setattr(ConeMatrixStuffing, "apply", lambda *a: count.append(1) or apply(*a))
    return count


class RandomPart:
    """Strictly convex, and feasible near zero. It has a parameter in every kind of place."""

    def __init__(self, random, shares):
        self.x, self.Y = x, Y = cp.Variable(5), cp.Variable((2, 3), bounds=[-2, 2])
        self.spare = cp.Variable(nonneg=True)
        self.vectors = price, target, limit, need, fee = [
            cp.Parameter(shape) for shape in (5, (2, 3), 3, 2, ())
        ]
        self.matrices = weight, row, share = [cp.Parameter(s, nonneg=True) for s in ((), 5, (2, 5))]
        cost = weight * cp.sum_squares(x) + 3 * price @ x + cp.sum_squares(Y - 3 * target)
        cost += cp.square(self.spare - fee) + 0.1 * cp.norm1(x[:2] - Y[:, 0]) + 7 + fee
        cost += cp.huber(x[3] + Y[0, 2], 0.3)
        self.cost, F = cost, random.normal(size=(3, 5))
        constraints = [F @ x <= 1 + limit / 2, row @ x == Y[1, 1] + fee / 9, Y[:, 1:] >= -1.5]
        objective = cp.Maximize(-cost) if random.random() < 0.5 else cp.Minimize(cost)
        self.problem = cp.Problem(objective, constraints)
        self.shares, self._share, self._need = shares, share, need

    def ties(self):
        """Written anew for each call, as in a loop."""
        x, Y = self.x, self.Y
        coupling = {
            "most": self._share @ x <= 0.2 + self._need / 9,
            "least": Y[:, :2] + self.spare >= -0.1,
            "exactly": x[4] == Y[0, 2] + 0.1,
        }
        shared = {"pair": x[1:3], "corner": Y[0, 0]} if self.shares else {}
        return {"shared": shared, "coupling": coupling}

    def change(self, random, matrices):
        for parameter in self.vectors:
            parameter.value = random.uniform(-1, 1, parameter.shape)
        for parameter in self.matrices if matrices else ():
            parameter.value = random.uniform(0.5, 2, parameter.shape)


def joined(parts):
    ties, sums = [part.ties() for part in parts], {}
    for name in ties[0]["coupling"]:
        left, right = (sum(tie["coupling"][name].args[k] for tie in ties) for k in (0, 1))
        sums[name] = left == right if name == "exactly" else left <= right
    first, *others = [tie["shared"] for tie in ties if tie["shared"]] or [{}]
    same = [other[name] == first[name] for other in others for name in first]
    own = [constraint for part in parts for constraint in part.problem.constraints]
    cost = cp.Minimize(sum(part.cost for part in parts))
    return cp.Problem(cost, [*own, *sums.values(), *same]), sums


def values_of(part, coupling):
    """Everything that a solve fills in, with its shape."""
    constraints = [*part.problem.constraints, *coupling.values()]
    values = [v.value for v in part.problem.variables()] + [c.dual_value for c in constraints]
    return [np.array(value) for value in (*values, part.problem.objective.value)]


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(k, marks=pytest.mark.slow) for k in range(2, 30))]
)
async def test_random_problems_agree_with_the_joined_problem(seed):
    random = np.random.default_rng(seed)
    parts = [RandomPart(random, shares=seed % 2 and k != 1) for k in range(3)]
    async with agents(len(parts)) as swarm:
        for matrices in (True, False, True):
            for part in parts:
                part.change(random, matrices)
            ties = [part.ties() for part in parts]
            calls = [solve_cvxpy(swarm[k], p.problem, **ties[k]) for k, p in enumerate(parts)]
            solutions = await asyncio.gather(*calls)
            ours = [values_of(p, tie["coupling"]) for p, tie in zip(parts, ties, strict=True)]
            whole, sums = joined(parts)
            whole.solve(**EXACT, ignore_dpp=True)
            for part, solution, values in zip(parts, solutions, ours, strict=True):
                assert (solution.status, part.problem.status) == ("converged", cp.OPTIMAL)
                assert solution.cost == pytest.approx(whole.value, abs=1e-7)
                assert part.problem.value == pytest.approx(values[-1])
                assert part.problem.solution.opt_val == pytest.approx(values[-1])
                for mine, theirs in zip(values, values_of(part, sums), strict=True):
                    assert_allclose(mine, theirs, atol=1e-5, strict=True)


def test_it_compiles_once_and_again_when_a_tie_has_changed(alone, compilations):
    x, goal = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - goal)))
    for limit, count in ((1, 1), (1, 1), (2, 2), (2, 2)):
        goal.value = np.arange(3.0) + limit + len(compilations)
        rows = {"rows": np.eye(2) @ x[[0, 2]] <= limit, "sum": cp.sum(x[:2]) >= -9}
        alone(problem, shared={"first": x[:1]}, coupling=rows)
        assert_allclose(x.value, [limit, goal.value[1], limit], atol=1e-7)
        assert len(compilations) == count


def test_it_starts_from_the_last_solution_unless_told_not_to(alone):
    part, random = RandomPart(np.random.default_rng(0), False), np.random.default_rng(1)
    part.change(random, matrices=True)
    first, again = alone(part.problem), alone(part.problem)
    assert again.steps <= 1 < first.steps == alone(part.problem, warm_start=False).steps
    assert alone(part.problem, warm_start=False, start=first).steps <= 1
    assert alone(part.problem, **part.ties()).converged  # the last solution no longer fits


@pytest.mark.filterwarnings("ignore:.*not DPP")
def test_a_problem_that_is_not_dpp_reads_its_parameters_too(alone):
    x, a = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.square(x - 9)))
    for a.value in (2.0, 3.0):
        alone(problem, coupling={"limit": a * a * x <= 1})
        assert x.value == pytest.approx(1 / a.value**2)


def test_leaves_with_structure_and_atoms_with_variables_of_their_own(alone):
    S, z, x = cp.Variable((2, 2), symmetric=True), cp.Variable(complex=True), cp.Variable(3)
    T, w = cp.Parameter((2, 2), symmetric=True), cp.Parameter(complex=True)
    cost = cp.sum_squares(S - T) + cp.square(cp.real(z - w)) + cp.square(cp.imag(z - w))
    cost += cp.sum_squares(x - 2) + cp.max(x)
    problem = cp.Problem(cp.Minimize(cost), [cp.abs(S[0, 1]) <= 1])
    rows = {"energy": cp.cumsum(x) <= [1, 4, 4], "real": cp.real(z) <= 0.5}
    whole = cp.Problem(problem.objective, [*problem.constraints, *rows.values()])
    for k in (1, 2):
        T.value, w.value = np.array([[1.0, 2], [2, 3]]) * k, np.array(k * (1 + 2j))
        results = []
        for solve in (
            lambda: alone(problem, shared={"S": S}, coupling=rows),
            lambda: whole.solve(**EXACT),
        ):
            solve()
            duals = [np.ravel(constraint.dual_value) for constraint in whole.constraints]
            results.append(np.hstack([S.value.ravel(), z.value, x.value, *duals]))
        assert_allclose(*results, atol=1e-5)


async def test_a_variable_only_in_a_tie_gets_its_value_from_an_agent_with_a_plain_qp():
    flow, nothing = cp.Variable((2, 2)), cp.Problem(cp.Minimize(5))
    qp = QP(B=np.eye(4), c=[-1, -2, -3, -4], shared={"flow": range(4)})
    async with agents(2) as (one, two):
        calls = solve_cvxpy(one, nothing, shared={"flow": flow}), solve_qp(two, qp)
        solutions = await asyncio.gather(*calls)
    assert_allclose(flow.value, [[1, 3], [2, 4]])
    assert [nothing.value, *(s.cost for s in solutions)] == pytest.approx([5, -10, -10])


def test_a_huge_constant_costs_no_accuracy_and_a_limit_may_be_infinite(alone):
    x, limit = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.square(x - 1e-3) + 1e15), [x <= limit])
    for limit.value in (np.inf, 1e-4, np.inf):
        assert alone(problem).cost == pytest.approx(1e15)
        assert x.value == pytest.approx(min(limit.value, 1e-3), rel=1e-7)


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
@pytest.mark.parametrize(
    ("constraints", "reason"),
    [
        (lambda x: [x >= 1, x <= 0], "infeasible"),
        (lambda x: [x == 1, x == 2], "infeasible"),
        (lambda x: [x[0] == 1], "unbounded"),
    ],
)
def test_a_problem_with_no_solution_ends_as_in_cvxpy(alone, sense, constraints, reason):
    x = cp.Variable(2, value=np.ones(2))
    problem, loose = cp.Problem(sense(cp.sum(x)), constraints(x)), x[0] <= 9
    assert alone(problem, coupling={"loose": loose}).reason == reason
    ours = problem.status, problem.value, x.value, loose.dual_value
    problem.solve(cp.SCS)
    assert ours == (problem.status, problem.value, None, None)


async def test_a_conflict_is_told_in_the_models_terms():
    x, y = cp.Variable(3), cp.Variable(3, name="y", nonneg=True)
    one = cp.Problem(cp.Minimize(cp.sum_squares(x)), [x[0] == 0, cp.abs(x - [0, 0, 5]) <= 1])
    two = cp.Problem(cp.Minimize(cp.sum_squares(y)))
    async with agents(2) as swarm:
        first, second = await asyncio.gather(
            solve_cvxpy(swarm[0], one, coupling={"other": x[0] <= 9, "feeder": x <= 1}),
            solve_cvxpy(swarm[1], two, coupling={"feeder": y <= 1}),
        )
    assert first.conflicts == [("constraints[1]", 2), ("coupling['feeder']", 2)]
    assert second.conflicts == [("y", 2), ("coupling['feeder']", 2)]


def test_the_tightest_limit_on_a_variable_gets_the_multiplier_and_crossed_ones_conflict(alone):
    x, least = cp.Variable(2), cp.Parameter(2)
    limits = [2 * x >= least, x >= 1, -4 * x >= -12]
    problem, solution = cp.Problem(cp.Minimize(cp.sum_squares(x - [0, 9])), limits), None
    for least.value, duals in (
        ([4, 0], [[2, 0], [0, 0], [0, 3]]),
        ([0, 7], None),
        ([0, 6], [[0, 0], [2, 0], [0, 3]]),
    ):
        solution = alone(problem, start=solution)
        if duals:
            assert_allclose([limit.dual_value for limit in limits], duals, atol=1e-6)
        else:
            assert solution.conflicts == [("constraints[0]", 1), ("constraints[2]", 1)]


async def test_limits_on_a_shared_variable_that_leave_no_room_are_named():
    x, y = cp.Variable(2), cp.Variable(2)
    one, two = (cp.Problem(cp.Minimize(0), [c]) for c in (x >= [0, 2], y <= 1))
    async with agents(2) as (a, b):
        calls = solve_cvxpy(a, one, shared={"v": x}), solve_cvxpy(b, two, shared={"v": y})
        assert [s.conflicts for s in await asyncio.gather(*calls)] == 2 * [[("constraints[0]", 1)]]
    assert one.status == two.status == cp.INFEASIBLE


def test_a_solve_that_is_cut_short_gives_its_point(alone):
    part = RandomPart(np.random.default_rng(0), False)
    part.change(np.random.default_rng(1), matrices=True)
    for options, status in (({"max_steps": 1}, "max_iterations"), ({"deadline": 0}, "deadline")):
        part.x.value = None
        with pytest.warns(UserWarning, match="inaccurate"):
            assert alone(part.problem, **options).status == status
        assert (part.problem.status, part.x.value.shape) == (cp.USER_LIMIT, (5,))


def test_a_problem_is_not_kept_alive(alone):
    x = cp.Variable()
    alone(problem := cp.Problem(cp.Minimize(cp.square(x))), coupling={"a": x >= 1})
    references = weakref.ref(problem), weakref.ref(x)
    del problem, x
    gc.collect()
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def refusals():
    x, p = cp.Variable(2), cp.Parameter(2, name="price")
    infinite = cp.Parameter(name="gain", value=np.inf)

    def problem(cost=0, *constraints):
        return cp.Problem(cp.Minimize(cp.sum_squares(x) + cost), [x >= -1, *constraints])

    plain = problem()
    return [
        (problem(cp.norm(x)), {}, "The objective needs the second-order cone"),
        (problem(0, cp.sum_squares(x) <= 1), {}, r"constraints\[1\] needs the second-order cone"),
        (problem(cp.exp(x[0])), {}, "needs the exponential cone"),
        (problem(0, cp.PowCone3D(x[0], x[1], x[0] - 1, 0.3)), {}, "needs the power cone"),
        (problem(0, cp.diag(x) >> 0), {}, r"constraints\[1\] needs the semidefinite cone"),
        (problem(cp.trace(cp.Variable((2, 2), "S", PSD=True))), {}, "S needs the semidefinite"),
        (problem(cp.Variable(name="on", boolean=True)), {}, "variable on is boolean"),
        (problem(cp.Variable(name="k", integer=True)), {}, "variable k is integer"),
        (problem(0, cp.FiniteSet(x, [1, 2])), {}, "is a FiniteSet"),
        (problem(0, cp.square(x) >= 1), {}, r"constraints\[1\] does not follow"),
        (problem(p @ x), {}, "parameter price has no value"),
        (problem(infinite * x[0]), {}, "parameter gain is not finite"),
        (cp.Problem(cp.Minimize(0)), {}, "has no variable"),
        (plain.objective, {}, "takes a cvxpy.Problem, not a Minimize"),
        (plain, {"shared": [x]}, "shared must map names"),
        *(
            (plain, {"shared": {"v": v}}, r"shared\['v'\] must be a variable or a slice")
            for v in (0, 2 * x, x + 1, cp.sum(x), cp.abs(x), infinite * x, cp.Constant(0))
        ),
        (plain, {"coupling": {"c": x}}, r"coupling\['c'\] must be one constraint"),
        (plain, {"coupling": {"c": cp.abs(x) <= 1}}, r"coupling\['c'\] is not affine"),
        (plain, {"coupling": {"c": plain.constraints[0]}}, "also among the problem's"),
    ]


@pytest.mark.parametrize(("problem", "ties", "cause"), refusals())
def test_what_is_no_qp_is_refused_by_name(alone, problem, ties, cause):
    with pytest.raises(InputError, match=cause):
        alone(problem, **ties)
