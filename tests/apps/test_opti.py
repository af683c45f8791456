"""`solve_opti` beside IPOPT on the joined model."""

import asyncio
import gc
import pickle
import subprocess
import sys
import weakref

import casadi
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dcg_net import Agent, InputError
from dcg_net.apps import Solution, solve_opti
from dcg_net.apps.modeling.casadi import Model
from dcg_net.net import codec
from tests.agents import agents

IPOPT = {"print_level": 0, "sb": "yes", "tol": 1e-12, "bound_relax_factor": 0}


@pytest.fixture(scope="module")
def alone():
    """Solves on a swarm of one."""
    with Agent("alone", 1) as agent:
        yield lambda opti, **more: agent.run(solve_opti(agent, opti, **more))


class RandomPart:
    """A weakly nonlinear model, with a parameter in every kind of place. It has one minimum."""

    def __init__(self, opti, seed, is_first):
        self._is_first = is_first
        self.opti, F = opti, np.random.default_rng(seed).normal(size=(2, 3))
        self.X, self.u = X, u = opti.variable(2, 3), opti.variable(3)
        self.parameters = [opti.parameter(*s) for s in ((2, 3), (2,), (), (3,), (2,), (3,), ())]
        goal, first, limit, row, self._need, self._share, weight = self.parameters
        self.cost = casadi.sumsqr(X - 2 * goal) + (2 + weight) * casadi.sumsqr(u - 1) + 5
        self.cost += casadi.exp(u[0] / 2)
        self.constraints = [
            X[:, 0] == first,
            X[:, 1] == X[:, 0] / 2 + F @ u + 0.1 * casadi.sin(u[:2]),
            opti.bounded(-1.5 - limit / 4, X[:, 2], 1 + limit / 4),
            casadi.sumsqr(u) + casadi.dot(row, u) <= 3 + limit,
        ]
        for constraint in self.constraints:
            opti.subject_to(constraint)

    def sides(self):
        return {
            "most": ((1 + self._share / 2) * self.u, 0.5),
            "least": (self.X[:, 2], self._need / 2),
            "exactly": (self.X[0, 2] + self.u[2], 0.3 if self._is_first else self._need[0]),
        }

    def set(self, seed):
        random = np.random.default_rng(seed)
        for parameter in self.parameters:
            self.opti.set_value(parameter, random.uniform(-1, 1, parameter.shape))

    def results(self, value):
        duals = [self.opti.dual(constraint) for constraint in self.constraints]
        return [np.array(value(e)) for e in (self.X, self.u.T, self.cost, *duals)]


def compared(sides):
    (a, b), (c, d), (e, f) = sides.values()
    return {"most": a <= b, "least": c >= d, "exactly": e == f}


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(k, marks=pytest.mark.slow) for k in range(2, 30))]
)
async def test_random_models_agree_with_the_joined_model(seed):
    whole = casadi.Opti()
    parts = [RandomPart(casadi.Opti(), [seed, k], k == 0) for k in range(3)]
    twins = [RandomPart(whole, [seed, k], k == 0) for k in range(3)]
    for part in parts:
        part.opti.minimize(part.cost)
    whole.minimize(sum(twin.cost for twin in twins))
    a, b, c = (
        sum(left - right for left, right in (twin.sides()[name] for twin in twins))
        for name in ("most", "least", "exactly")
    )
    whole.subject_to([a <= 0, -b <= 0, c == 0])
    if seed % 2:
        whole.subject_to(twins[0].X[1, 1:] == twins[2].X[1, 1:])
    whole.solver("ipopt", {"print_time": False}, IPOPT)
    coupling_rows = slice(*(3 * parts[0].opti.ng + np.array([0, 6])))

    async with agents(3) as swarm:
        solutions = [None] * 3
        for sample in range(3):
            for k in range(3):
                parts[k].set([seed, sample, k])
                twins[k].set([seed, sample, k])
            calls = [
                solve_opti(
                    swarm[k],
                    part.opti,
                    shared={"path": part.X[1, 1:]} if seed % 2 and k != 1 else None,
                    coupling=compared(part.sides()),
                    start=solutions[k],
                )
                for k, part in enumerate(parts)
            ]
            solutions, central = await asyncio.gather(*calls), whole.solve()
            for part, twin, solution in zip(parts, twins, solutions, strict=True):
                assert solution.status == "converged"
                assert solution.cost == pytest.approx(central.value(whole.f), rel=1e-7)
                assert_allclose(solution.lam, central.value(whole.lam_g)[coupling_rows], atol=1e-5)
                pairs = zip(part.results(solution.value), twin.results(central.value), strict=True)
                for mine, theirs in pairs:
                    assert_allclose(mine, theirs, atol=1e-5, strict=True)


def test_it_compiles_again_only_what_has_changed(alone, monkeypatch):
    models, functions, build, function = [], [], Model.__init__, casadi.Function.buffer
    monkeypatch.setattr(Model, "__init__", lambda *a: models.append(1) or build(*a))
    monkeypatch.setattr(casadi.Function, "buffer", lambda f: functions.append(1) or function(f))
    opti = casadi.Opti()
    x, goal = opti.variable(2), opti.parameter()
    opti.minimize(casadi.sumsqr(x - goal))

    def solved(limit):
        functions.clear()
        solution = alone(opti, shared={"x": x[:]}, coupling={"limit": 2 * x[0] <= 2 * limit})
        return solution.value(x).round(6).tolist(), len(models), bool(functions)

    opti.set_value(goal, 5)
    assert solved(1) == ([1, 5], 1, True)
    opti.set_value(goal, 6)
    assert solved(1) == ([1, 6], 1, False)
    assert solved(2) == ([2, 6], 1, True)
    opti.subject_to(x[1] <= 4)
    assert solved(2) == ([2, 4], 2, True)
    opti.subject_to()
    opti.subject_to(x[1] <= 3)
    assert solved(2) == ([2, 3], 2, True)
    opti.minimize(casadi.sumsqr(x + goal))
    assert solved(2) == ([-6, -6], 3, True)


def test_the_initial_values_are_read_at_every_call(alone):
    opti = casadi.Opti()
    x = opti.variable()
    opti.minimize((x**2 - 1) ** 2)
    for side in (1, -1):
        opti.set_initial(x, 2 * side)
        assert alone(opti).value(x) == pytest.approx(side)


def test_a_solution_keeps_the_parameters_of_its_call(alone):
    opti = casadi.Opti()
    x, unused, goal, unit = opti.variable(), opti.variable(), opti.parameter(), opti.parameter()
    opti.minimize((x - goal) ** 2)
    opti.set_value(goal, 2)
    opti.set_value(unit, 10)
    solution = alone(opti)
    opti.set_value(goal, 3)
    opti.set_value(unit, 100)
    assert solution.value(unit * x + goal) == pytest.approx(22)
    with pytest.raises(InputError, match="not part of this solve"):
        solution.value(unused)
    with pytest.raises(InputError, match="not a str"):
        solution.value("x")
    for copy in (pickle.loads(pickle.dumps(solution)), codec.unpack(codec.pack(solution))):
        assert isinstance(copy, Solution)
        assert copy.x == solution.x
        with pytest.raises(InputError, match="without its Opti model"):
            copy.value(x)


def test_symbols_that_occur_only_in_ties_count(alone):
    opti = casadi.Opti()
    spare, x, need = opti.variable(), opti.variable(), opti.parameter()
    opti.minimize((x - 1) ** 2)
    opti.set_value(need, 5)
    solution = alone(opti, coupling={"balance": x + spare == need})
    assert_allclose([solution.value(spare), *solution.x], [4, 1, 4], atol=1e-6)


def test_a_conflict_is_told_in_the_models_terms(alone):
    opti = casadi.Opti()
    x = opti.variable(2)
    opti.minimize(casadi.sumsqr(x))
    opti.subject_to(x >= casadi.DM([0, 3]))
    solution = alone(opti, coupling={"other": x[0] <= 9, "supply": x <= 1})
    assert solution.conflicts == [("g", 1), ("coupling['supply']", 1)]


def test_a_model_is_not_kept_alive(alone):
    opti = casadi.Opti()
    opti.minimize(opti.variable() ** 2)
    alone(opti)
    reference = weakref.ref(opti)
    del opti
    gc.collect()
    assert reference() is None


NO_VARIABLE = r"shared\['v'\] must be a variable or a slice"


@pytest.mark.parametrize(
    ("ties", "cause"),
    [
        (lambda o, x, p: {"shared": {"v": 0}}, NO_VARIABLE),
        (lambda o, x, p: {"shared": {"v": p}}, NO_VARIABLE),
        (lambda o, x, p: {"shared": {"v": 2 * x}}, NO_VARIABLE),
        (lambda o, x, p: {"shared": {"v": x + 1}}, NO_VARIABLE),
        (lambda o, x, p: {"shared": {"v": casadi.sin(x)}}, NO_VARIABLE),
        (lambda o, x, p: {"shared": {"v": casadi.Opti().variable()}}, "no variable or parameter"),
        (lambda o, x, p: {"coupling": [x <= 1]}, "coupling must map names"),
        (lambda o, x, p: {"coupling": {"c": x}}, "must be one constraint"),
        (lambda o, x, p: {"coupling": {"c": x * x <= 1}}, "is not affine"),
        (lambda o, x, p: {"coupling": {"c": casadi.floor(x) <= 1}}, "is not affine"),
        (lambda o, x, p: {"coupling": {"c": o.bounded(0, x, 1)}}, "range as two names"),
        (lambda o, x, p: {"coupling": {"c": x <= o.parameter()}}, "has no value.*opti.*_p_2"),
    ],
)
def test_bad_ties_are_refused_by_name(alone, ties, cause):
    opti = casadi.Opti()
    x, p = opti.variable(2), opti.parameter()
    opti.minimize(casadi.sumsqr(x - p))
    opti.set_value(p, 1)
    with pytest.raises(InputError, match=cause):
        alone(opti, **ties(opti, x, p))


def test_a_coupling_constraint_must_not_be_the_models_own_too(alone):
    opti = casadi.Opti()
    x = opti.variable(2)
    opti.minimize(casadi.sumsqr(x - 2))
    supply = x <= 1
    assert alone(opti, coupling={"supply": supply}).converged
    opti.subject_to(supply)
    with pytest.raises(InputError, match=r"coupling\['supply'\] is also among the problem's"):
        alone(opti, coupling={"supply": supply})


def test_what_is_no_smooth_model_is_refused_by_name(alone):
    with pytest.raises(InputError, match=r"takes a casadi\.Opti, not a dict"):
        alone({})
    with pytest.raises(InputError, match="uses no variable"):
        alone(casadi.Opti())
    opti = casadi.Opti("conic")
    opti.subject_to(opti.variable(2, 2, "symmetric") >= casadi.DM.eye(2))
    with pytest.raises(InputError, match="semidefinite constraint"):
        alone(opti)


@pytest.mark.skipif(not hasattr(casadi.Opti, "set_domain"), reason="no integers in this CasADi")
def test_an_integer_variable_is_refused(alone):
    opti = casadi.Opti()
    opti.minimize((count := opti.variable()) ** 2)
    opti.set_domain(count, "integer")
    with pytest.raises(InputError, match="is integer"):
        alone(opti)


WITHOUT_EXTRAS = """
import sys
sys.modules["casadi"] = sys.modules["cvxpy"] = None
from dcg_net import Agent, InputError
from dcg_net.apps import solve_cvxpy, solve_opti
with Agent("a", 1) as agent:
    for solve in (solve_cvxpy, solve_opti):
        try:
            agent.run(solve(agent, None))
        except InputError as error:
            print(error)
"""


@pytest.mark.slow
def test_without_the_libraries_the_names_are_there_and_a_call_names_the_extra():
    output = subprocess.check_output([sys.executable, "-c", WITHOUT_EXTRAS], text=True)
    assert [line.split()[-1] for line in output.splitlines()] == [
        "'dcg-net[cvxpy]'",
        "'dcg-net[casadi]'",
    ]
