"""What `solve_cvxpy` costs beyond `solve_qp`, once its problem is compiled."""

import time
from statistics import median
from typing import Any

import numpy as np

from bench.measure import Findings
from dcg_net import Agent, launch
from dcg_net.apps import QP, solve_cvxpy, solve_qp
from dcg_net.apps.households import FEEDER, HOURS, POWER, PRICE, WEAR, Household, households

SAMPLES = 20
"""For each repeat."""


def _battery(home: Household, samples: int) -> Any:
    """Yield the household's QP and CVXPY's arguments, with another price and load each time."""
    import cvxpy as cp

    power, energy = cp.Variable(HOURS), cp.Variable(HOURS)
    price, load = cp.Parameter(HOURS), cp.Parameter(HOURS)
    limits = [power >= -POWER, power <= POWER, energy <= home.capacity]
    limits.append(energy >= home.bounds[0][HOURS:])
    balance = energy == cp.hstack([home.capacity / 2, energy[:-1]]) + power
    cost = price @ power + WEAR * cp.sum_squares(power)
    problem, qp = cp.Problem(cp.Minimize(cost), [balance, *limits]), home.qp()
    for k in range(samples):
        price.value, load.value = PRICE * (1 + 0.01 * np.sin(k)), home.load * (1 + 0.01 * np.cos(k))
        vectors = {"c": np.append(price.value, 0 * PRICE), "b": FEEDER - load.value}
        yield (
            lambda vectors=vectors: qp.with_vectors(**vectors),
            problem,
            lambda: {"feeder": power + load <= FEEDER},
        )


def _generator(home: Household, samples: int, with_matrix: bool) -> Any:
    """The least that a problem can be, where CVXPY's share is the largest."""
    import cvxpy as cp

    power, slope, need = cp.Variable(), cp.Parameter(nonneg=True, value=1), cp.Parameter()
    problem = cp.Problem(cp.Minimize(slope * cp.square(power)), [power <= home.capacity])

    def whole() -> QP:
        return QP(B=[[2 * slope.value]], ub=home.capacity, A=[[1]], b=[need.value])

    need.value = 1
    qp = whole()
    for k in range(samples):
        need.value, slope.value = 1 + 0.1 * np.sin(k), 1 + 0.1 * np.cos(k) * with_matrix
        yield (
            whole if with_matrix else lambda: qp.with_vectors(b=[need.value]),
            problem,
            lambda: {"load": power == need},
        )


MODELS = {
    "a battery over 24 hours; new vectors": _battery,
    "one variable; new vectors": lambda *given: _generator(*given, with_matrix=False),
    "one variable; a new matrix": lambda *given: _generator(*given, with_matrix=True),
}


async def _loop(agent: Agent, load: Any, capacity: float, model: str, samples: int) -> Any:
    """Return the seconds and the costs of warm calls: `solve_qp`'s, and then `solve_cvxpy`'s."""
    home, rows = Household(load, capacity), []
    for is_cvxpy in (False, True):
        solution = None
        for qp, problem, coupling in MODELS[model](home, samples + 1):
            await agent.sum([])
            began = time.perf_counter()
            if is_cvxpy:
                solution = await solve_cvxpy(agent, problem, coupling=coupling())
            else:
                solution = await solve_qp(agent, qp(), start=solution)
            rows.append([time.perf_counter() - began, solution.cost, solution.converged])
    return np.array(rows).reshape(2, samples + 1, 3)[:, 1:]


def cvxpy_overhead(findings: Findings, repeats: int) -> None:
    rows = []
    for model in MODELS:
        for count in (1, 4):
            common = {"model": model, "samples": SAMPLES * repeats}
            arguments = {name: home._asdict() | common for name, home in households(count).items()}
            plain, cvxpy = next(iter(launch(_loop, arguments).values()))
            if not (cvxpy[:, 2].all() and np.allclose(plain[:, 1:], cvxpy[:, 1:], rtol=1e-6)):
                raise SystemExit(f"solve_cvxpy and solve_qp differ on {model}")
            direct, modeled = (1e3 * median(calls[:, 0]) for calls in (plain, cvxpy))
            times = {"solve_qp, ms": direct, "solve_cvxpy, ms": modeled, "ratio": modeled / direct}
            rows.append({"each agent has": model, "agents": count} | times)
    findings.table("A warm call from CVXPY, beside the same QP written as matrices", rows)
    findings.at_most("cvxpy: solve_cvxpy ÷ solve_qp, the worst", max(r["ratio"] for r in rows), 2)
