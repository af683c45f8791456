"""A `converged` x is as accurate as rounding allows, on QPs with conditions of up to 1e12.

Each QP is built from a KKT point. Rounding its data moves that point, so the reference is solved
again from the rounded data, with 80 digits.
"""

from dataclasses import replace
from decimal import Decimal, localcontext
from typing import NamedTuple

import numpy as np
import pytest

from tests.optimize.memory import optimize
from tests.optimize.planted import NAMES, random_swarm, some

EPS = np.finfo(float).eps
STARTS = ["cold", "unchanged", "stale", "far"]

exact = np.vectorize(Decimal, otypes=[object])


def hessian(swarm, convert=np.asarray):
    total = convert(np.zeros((swarm.n, swarm.n)))
    for name, variables in swarm.variables.items():
        total[np.ix_(variables, variables)] += convert(swarm.B[name])
    return total


def random_hessian(random, n, condition):
    """Its eigenvalues run from 1 to `condition`: evenly, or with a gap as a penalty makes it."""
    exponents = np.linspace(0, 1, n)
    if random.random() < 0.5:
        exponents = np.arange(n) >= random.integers(1, n)
    basis = np.linalg.qr(random.normal(size=(n, n)))[0]
    B = (basis * condition**exponents) @ basis.T
    return (B + B.T) / 2


def add_constraints(random, swarm, x):
    """Gives those that are active at x, each with its side: −1 for lower and 1 for upper."""
    active, size, names = {}, abs(x).max(), list(swarm.variables)

    def room():
        return 0.0 if random.random() < 0.35 else size * 10 ** random.uniform(-2, 1)

    def add(kind, variables, holders, equal):
        normal = np.zeros(swarm.n)
        normal[variables] = random.normal(size=len(variables))
        side = 1 if kind == "A" else random.choice([-1, 1])
        near = 0 if equal else room()
        far = 0 if equal else np.inf if kind == "A" else random.choice([np.inf, size])
        row = swarm.add(kind, normal, *sorted(normal @ x + side * np.array([near, -far])), holders)
        if near == 0:
            active[row] = side

    for name, variables in swarm.variables.items():
        for k in some(random, variables, 0, 2):
            side, distance = random.choice([-1, 1]), room()
            row = swarm.bound(name, "lb" if side < 0 else "ub", k, x[k] + side * distance)
            if distance == 0:
                active[row] = side
        for kind, share in (("G", 0.2), ("F", 0.5)):
            if random.random() < share:
                add(kind, some(random, variables, 2), [name], kind == "G")
    for _ in range(random.integers(3)):
        holders = some(random, names, min(2, len(names)))
        variables = [k for name in holders for k in some(random, swarm.private(name))]
        add("A", variables, holders, random.random() < 0.5)
    return active


def eliminate(matrix):
    """Solves the system whose right-hand side is the last column, by Gauss and Jordan."""
    for k in range(len(matrix)):
        pivot = k + abs(matrix[k:, k]).argmax()
        matrix[[k, pivot]] = matrix[[pivot, k]]
        row = matrix[k] / matrix[k, k]
        matrix -= np.outer(matrix[:, k], row)
        matrix[k] = row
    return matrix[:, -1]


def reference(swarm, active):
    """The minimum, by an active-set method that starts from `active`; None if that goes astray.

    An x is returned only with all its KKT conditions checked. The active rows must be far from
    dependent, so that the Hessian's condition is the problem's.
    """
    n, active = swarm.n, dict(active)
    with localcontext(prec=80):
        B, c = hessian(swarm, exact), exact(np.zeros(n))
        for name, variables in swarm.variables.items():
            c[variables] += exact(swarm.c[name])
        for _ in range(10):
            normals = np.array([row.normal for row in active]).reshape(-1, n)
            if active and (len(active) >= n or np.linalg.cond(normals) > 30):
                return None
            limits = [row.upper if side > 0 else row.lower for row, side in active.items()]
            top = np.column_stack([B, exact(normals.T), -c])
            bottom = exact(np.column_stack([normals, np.zeros((len(active),) * 2), limits]))
            x, multipliers = np.split(eliminate(np.vstack([top, bottom])), [n])
            pulling = [
                row
                for (row, side), y in zip(active.items(), multipliers, strict=True)
                if row.lower < row.upper and y * int(side) < 0
            ]
            values = {row: exact(row.normal) @ x for row in swarm.rows if row not in active}
            violated = [
                r for r, v in values.items() if not Decimal(r.lower) <= v <= Decimal(r.upper)
            ]
            if violated:
                active[violated[0]] = 1 if values[violated[0]] > Decimal(violated[0].upper) else -1
            elif pulling:
                del active[pulling[0]]
            else:
                return x.astype(float)
    return None


def with_gradient(swarm, change):
    """The swarm with `change` added to its c, each entry at the first agent that has it."""
    c = {}
    for name, variables in swarm.variables.items():
        c[name] = swarm.c[name] + [change[k] * (swarm.users(k)[0] == name) for k in variables]
    return replace(swarm, c=c)


def random_samples(seed):
    """The condition, and for each of the `STARTS` a swarm and its minimum. Only c differs."""
    random = np.random.default_rng(seed)
    names = NAMES[: 1 + seed % 4]
    while True:
        links = [
            some(random, names, 2) for _ in range(random.integers(len(names) + 1)) if names[1:]
        ]
        swarm, unit = random_swarm(random, names, links), 10 ** random.uniform(-3, 3)
        x = random.normal(size=swarm.n) * 10 ** random.uniform(-3, 3)
        spread = 10.0 ** random.choice([2, 6, 8, 9, 10, 11, 12])
        for name, variables in swarm.variables.items():
            swarm.B[name] = unit * random_hessian(random, variables.size, spread)
            swarm.c[name] = -swarm.B[name] @ x[variables]
        values, vectors = np.linalg.eigh(hessian(swarm))
        active, size = add_constraints(random, swarm, x), abs(x).max()
        forces = np.zeros(swarm.n)
        for row, side in active.items():
            forces += side * row.normal * size * unit * spread ** random.random()
        first = with_gradient(swarm, -forces)
        # This change is tiny beside c, but moves x along the valley by up to its own size.
        slight = vectors[:, 0] * values[0] * size * 10 ** random.uniform(-4, 0)
        great = hessian(swarm) @ random.normal(size=swarm.n) * size * 0.1
        swarms = [first, first, with_gradient(first, slight), with_gradient(first, great)]
        minima = [reference(each, active) for each in swarms]
        if values[-1] <= 1.01e12 * values[0] and all(minimum is not None for minimum in minima):
            return values[-1] / values[0], list(zip(STARTS, swarms, minima, strict=True))


class Trial(NamedTuple):
    seed: int
    start: str
    condition: float
    status: str
    error: float
    """Relative to the largest entry of the minimum."""

    @property
    def wrong(self):
        return self.status == "converged" and not self.error <= max(
            1e-6, 100 * self.condition * EPS
        )

    def __str__(self):
        return (
            f"seed {self.seed}, {self.start} start, condition {self.condition:.0e}: "
            f"{self.status}, off by {self.error:.1e}"
        )


def trials(seed, **options):
    """Solves each sample from the one before it, as a control loop does."""
    (condition, samples), solutions, memories = random_samples(seed), None, {}
    for start, swarm, x in samples:
        solutions = optimize(swarm.parts(), solutions, memories=memories, **options)
        errors = np.concatenate([s.x - x[swarm.variables[k]] for k, s in solutions.items()])
        (status,) = {solution.status for solution in solutions.values()}
        yield Trial(seed, start, condition, status, abs(errors).max() / abs(x).max())


@pytest.mark.parametrize(
    ("seeds", "options"),
    [
        pytest.param(range(32), {}, id="a few"),
        pytest.param(range(32, 332), {}, id="many", marks=pytest.mark.slow),
        pytest.param(range(332, 532), {"relay": "all"}, id="with a relay", marks=pytest.mark.slow),
    ],
)
@pytest.mark.timeout(900)
def test_a_converged_x_is_as_accurate_as_rounding_allows(seeds, options):
    done = [trial for seed in seeds for trial in trials(seed, **options)]
    wrong = [trial for trial in done if trial.wrong or trial.status == "inconsistent"]
    unsolved = [trial for trial in done if trial.status != "converged"]
    report = "\n".join(
        [f"Of {len(done)}, {len(wrong)} are wrong and {len(unsolved)} not solved."]
        + [str(trial) for trial in wrong + unsolved]
    )
    assert not wrong, report
    assert len(unsolved) <= 0.1 * len(done), report


def test_the_problems_cover_high_conditions_and_stale_starts_that_matter():
    drawn = [random_samples(seed) for seed in range(32)]
    assert sum(condition > 5e9 for condition, _ in drawn) >= 8
    assert max(condition for condition, _ in drawn) > 5e11
    moved = 0
    for condition, (_, (_, _, old), (_, _, new), _) in drawn:
        moved += abs(new - old).max() / abs(new).max() > max(1e-6, 100 * condition * EPS)
    assert moved >= 12
