"""An infeasible problem's solution names the agents and the constraints that conflict.

A conflict is planted as constraints whose normals add up to zero and whose limits do not, among
others that leave room. It is kept only if the swarm is feasible without any one of them. Then it is
the only irreducible conflict, so there is one right answer.
"""

import itertools

import casadi
import numpy as np
import pytest
from scipy.optimize import linprog

from dcg_net.apps import NLP, QP
from tests.optimize.memory import optimize
from tests.optimize.planted import NAMES, random_swarm, some

CONFLICTS = [
    (1, "bounds"),
    (1, "rows"),
    (1, "coupling"),
    (2, "shared"),
    (2, "coupling"),
    (3, "shared"),
    (3, "coupling"),
    (3, "both"),
]
"""How many agents take part, and through what."""
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 10))]


def is_feasible(rows):
    sides = [(s * r.normal, s * b) for r in rows for s, b in ((1, r.upper), (-1, r.lower))]
    if not (sides := [(normal, limit) for normal, limit in sides if limit < np.inf]):
        return True
    normals, limits = map(np.array, zip(*sides, strict=True))
    answer = linprog(np.zeros(normals.shape[1]), normals, limits, bounds=(None, None))
    assert answer.status in (0, 2), answer.message
    return answer.status == 0


def random_normal(random, swarm, variables):
    """Whole numbers, so that sums of normals cancel exactly."""
    normal = np.zeros(swarm.n)
    normal[variables] = random.choice([-3, -2, -1, 1, 2, 3], len(variables))
    return normal


def add_background(random, swarm, x):
    """Costs that press against constraints, all of which x meets."""
    names = list(swarm.variables)

    def room():
        return random.uniform(1, 3)

    for name, variables in swarm.variables.items():
        root = random.normal(size=(variables.size,) * 2)
        swarm.B[name] = root @ root.T + 0.1 * np.eye(variables.size)
        swarm.c[name] = 10 * random.normal(size=variables.size)
        for k in some(random, variables):
            swarm.bound(name, "lb", k, x[k] - room())
        for k in some(random, variables):
            swarm.bound(name, "ub", k, x[k] + room())
        for kind in some(random, "GFF", 0):
            normal = random_normal(random, swarm, some(random, variables, 2))
            below, above = (0, 0) if kind == "G" else (random.choice([room(), np.inf]), room())
            swarm.add(kind, normal, normal @ x - below, normal @ x + above, [name])
    for equal in some(random, [True, False, False]):
        holders = some(random, names, 2)
        normal = random_normal(random, swarm, [random.choice(swarm.private(k)) for k in holders])
        limits = (0, 0) if equal else (-np.inf, room())
        swarm.add("A", normal, *(normal @ x + np.array(limits)), holders)


def plant(random, swarm, x, guilty, through):
    """Adds constraints normal · x ≤ limit with normals that cancel, which x misses by a little."""
    planted, shortfall = [], 10 ** random.uniform(-3, -1)
    owed = {name: np.zeros(swarm.n) for name in guilty}  # the sum of each agent's own normals

    def add_row(name, normal):
        limit, unit = normal @ x - shortfall, 2.0 ** random.integers(-4, 5)
        kind, sign, lower, upper = [
            ("G", 1, limit, limit),
            ("G", -1, -limit, -limit),
            ("F", 1, -np.inf, limit),
            ("F", -1, -limit, random.choice([np.inf, 5 - limit])),
        ][random.integers(4)]
        planted.append(swarm.add(kind, unit * sign * normal, unit * lower, unit * upper, [name]))

    coupled = {"coupling": guilty, "both": guilty[:2]}.get(through, [])
    if coupled:
        normal = np.zeros(swarm.n)
        for name in coupled:
            owed[name] -= random_normal(random, swarm, some(random, swarm.private(name), 1, 2))
            normal -= owed[name]
        limit = normal @ x - shortfall
        planted.append(swarm.add("A", normal, random.choice([limit, -np.inf]), limit, coupled))
    for pair in itertools.pairwise({"shared": guilty, "both": guilty[1:]}.get(through, [])):
        common = np.intersect1d(*(swarm.variables[name] for name in pair))
        normal = random_normal(random, swarm, some(random, common, 1, 2))
        owed[pair[0]] += normal
        owed[pair[1]] -= normal
    for name, rest in owed.items():
        for _ in range(random.integers(2) + (not rest.any())):
            normal = random_normal(random, swarm, some(random, swarm.variables[name], 2, 3))
            add_row(name, normal)
            rest = rest - normal
        if through == "rows" or (through != "bounds" and random.random() < 0.4):
            if rest.any():
                add_row(name, rest)
            continue
        for k in np.flatnonzero(rest):
            kind, side = ("ub", 1) if rest[k] > 0 else ("lb", -1)
            planted.append(swarm.bound(name, kind, k, x[k] - side * shortfall))
    return planted


def is_refused(conflict):
    """One agent's Gx = e that contradict each other are an `InputError`, and not a solution."""
    return len({(row.kind, *row.holders) for row in conflict}) == 1 and conflict[0].kind == "G"


def with_conflicts(seed, count, through, apart=False):
    """A swarm, and the sorted names of the agents in its conflict. `apart` gives each its own."""
    random = np.random.default_rng([seed, count, *through.encode()])
    while True:
        names = NAMES[: random.integers(4, 7)]
        guilty = some(random, names, count, count)
        links = [some(random, names, 2, 3) for _ in names] + list(itertools.pairwise(guilty))
        swarm = random_swarm(random, names, links)
        x = random.normal(size=swarm.n)
        add_background(random, swarm, x)
        groups = [[name] for name in guilty] if apart else [guilty]
        conflicts = [plant(random, swarm, x, group, through) for group in groups]
        swarm.rows = some(random, swarm.rows, len(swarm.rows))
        holders = {name for rows in conflicts for row in rows for name in row.holders}
        if (
            holders == set(guilty)
            and not any(map(is_refused, conflicts))
            and not any(map(is_feasible, conflicts))
            and all(
                is_feasible([row for row in swarm.rows if row not in dropped])
                for dropped in itertools.product(*conflicts)
            )
        ):
            return swarm, sorted(guilty)


def _smooth(arguments):
    """B, c, the rows' matrix and limits with G's first, and the arguments that tie agents."""
    B, c, G, e, F, lower, upper = (
        arguments[k] for k in ["B", "c", "G", "e", "F", "lower", "upper"]
    )
    ties = {key: arguments[key] for key in ("A", "b", "indices", "at_most", "shared")}
    return B, c, np.vstack([G, F]), np.r_[e, lower], np.r_[e, upper], ties


def as_qp(arguments):
    return QP(**arguments)


def as_callbacks(arguments):
    B, c, J, lower, upper, ties = _smooth(arguments)
    rows = {"constraints": lambda x: J @ x, "jacobian": lambda x: J, "lower": lower, "upper": upper}
    return NLP(
        x0=np.zeros(c.size),
        cost=lambda x: x @ (B @ x / 2 + c),
        gradient=lambda x: B @ x + c,
        hessian=lambda x, kappa: B,
        lb=arguments["lb"],
        ub=arguments["ub"],
        **(rows if J.size else {}),
        **ties,
    )


def as_casadi(arguments):
    B, c, J, lower, upper, ties = _smooth(arguments)
    x = casadi.SX.sym("x", c.size)
    model = {"x": x, "f": casadi.bilin(B, x, x) / 2 + casadi.dot(c, x)}
    rows = {"lbg": lower, "ubg": upper} if J.size else {}
    model |= {"g": casadi.DM(J) @ x} if J.size else {}
    return NLP.from_casadi(model, lbx=arguments["lb"], ubx=arguments["ub"], **rows, **ties)


def labels(swarm, name, form):
    """An agent's constraints, by what this form's arguments call them."""
    if form is as_qp:
        return swarm.labels(name)
    rows, suffix = ("g", "x") if form is as_casadi else ("constraints", "")
    kinds = {"lb": f"lb{suffix}", "ub": f"ub{suffix}", "A": "A"}
    kept = {(kinds[kind], k): row for (kind, k), row in swarm.labels(name).items() if kind in kinds}
    return kept | {(rows, k): row for k, row in enumerate(swarm.own(name, "G", "F"))}


def named_rows(swarm, guilty, form):
    """Solves, checks who is named, and gives the constraints that each agent names."""
    solutions = optimize({name: form(swarm.arguments(name)) for name in swarm.variables})
    named = {}
    for name, solution in solutions.items():
        assert solution.status == "inconsistent", solution.message
        assert (solution.reason, solution.conflict_agents) == ("infeasible", guilty)
        assert all(agent in solution.message for agent in guilty)
        assert bool(solution.conflicts) == (name in guilty)
        known = labels(swarm, name, form)
        assert set(solution.conflicts) <= set(known)
        assert len(set(solution.conflicts)) == len(solution.conflicts)
        named[name] = [known[label] for label in solution.conflicts]
    return named


AS_NLPS = [pytest.param(form, marks=pytest.mark.slow) for form in (as_callbacks, as_casadi)]
FORMS = pytest.mark.parametrize("form", [as_qp, *AS_NLPS])


@FORMS
@pytest.mark.parametrize(("count", "through"), CONFLICTS)
@pytest.mark.parametrize("seed", SEEDS)
def test_a_planted_conflict_is_named(seed, count, through, form):
    named = named_rows(*with_conflicts(seed, count, through), form)
    assert not is_feasible([row for rows in named.values() for row in rows])


@FORMS
@pytest.mark.parametrize(("count", "through"), [(2, "bounds"), (3, "rows")])
@pytest.mark.parametrize("seed", SEEDS)
def test_every_agent_that_is_infeasible_by_itself_is_named(seed, count, through, form):
    swarm, guilty = with_conflicts(seed, count, through, apart=True)
    named = named_rows(swarm, guilty, form)
    assert not any(is_feasible(named[name]) for name in guilty)


@FORMS
@pytest.mark.parametrize("seed", SEEDS)
def test_a_feasible_swarm_has_no_conflict(seed, form):
    random = np.random.default_rng(seed)
    swarm = random_swarm(random, NAMES[:4], itertools.pairwise(NAMES[:4]))
    add_background(random, swarm, random.normal(size=swarm.n))
    for solution in optimize({k: form(swarm.arguments(k)) for k in swarm.variables}).values():
        assert solution.converged, solution.message
        assert (solution.reason, solution.conflict_agents, solution.conflicts) == (None, [], [])
