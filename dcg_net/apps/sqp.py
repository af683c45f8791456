"""Decentralized SQP: the paper's blueprint, repeated, with a line search.

Every step condenses a convexified quadratic model and solves its Schur system. The line search
moves the variables and the multipliers ν = (κ, λ) together, on the augmented Lagrangian
Σ fᵢ + νᵀv + ½μ‖v‖², where v stacks all constraint violations. That function is a sum over agents,
and it accepts full steps near a solution. Every decision follows from global sums, so all agents
take the same one. The coupling is linear, so the links never change.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcg_net.agent.api import Agent, Caller, whole_call
from dcg_net.agent.counted import always_counted
from dcg_net.apps.condensing import Condensed
from dcg_net.apps.nlp import NLP, Callbacks
from dcg_net.apps.separable import SharedRows, Solution, check_call, typical_curvature, vector
from dcg_net.errors import InputError
from dcg_net.problem.block import Block
from dcg_net.solvers.options import SolverOptions
from dcg_net.solvers.result import Status
from dcg_net.values.arrays import ROUNDING, Vector
from dcg_net.values.checked import checked

_ARMIJO = 1e-4
_HALVINGS = 50

_MESSAGES: dict[Status, str] = {
    "converged": "The constraints hold and the last step was within the tolerance.",
    "max_iterations": "The step limit was reached: raise max_steps, or start nearer a solution.",
    "stagnated": "No step makes progress: check the derivatives, or start elsewhere.",
    "inconsistent": "The linearized constraints contradict each other: check them, or start "
    "elsewhere.",
}


@dataclass(frozen=True)
class _Point:
    x: Vector
    kappa: Vector
    lam: Vector
    cost: float
    local: Vector
    """gᵢ(xᵢ)."""
    shared: Vector
    """This agent's equal share of Σ Aᵢxᵢ − b."""


@dataclass(frozen=True)
class _Step:
    x: Vector
    kappa: Vector
    lam: Vector
    shared: Vector


@always_counted
async def solve_nlp(
    agent: Agent,
    nlp: NLP,
    *,
    start: Solution | None = None,
    tolerance: float = 1e-8,
    max_steps: int = 200,
    regularization: float = 1e-6,
    step: int | None = None,
    deadline: float | None = None,
    **options: Any,
) -> Solution:
    """Find a KKT point together with the other agents, each of which calls this with its own part.

    Converged means that a full step p has ‖p / (1 + |x|)‖₂ ≤ `tolerance`, and that the
    constraints hold to `tolerance` times the size of their terms. Where an agent's model is not
    strictly convex, its curvature is mirrored and raised to `regularization` times the Hessian's
    diagonal. `start` is an earlier solution, and the other arguments are those of `solve`.
    """
    check_call("solve_nlp", nlp, NLP, start)
    with whole_call(agent, "solve_nlp", step, deadline) as caller:
        return await _solve(caller, nlp, start, tolerance, max_steps, regularization, options)


async def _solve(
    agent: Caller,
    nlp: NLP,
    start: Solution | None,
    tolerance: float,
    max_steps: int,
    regularization: float,
    options: dict[str, Any],
) -> Solution:
    settings = checked(SolverOptions, options)
    await _check(agent, tolerance, max_steps, regularization)
    calls, A = Callbacks(nlp, agent.name), nlp._A
    rows = await SharedRows.find(agent, nlp._indices)
    point = await _first_point(agent, nlp, calls, rows, start)
    steps = iterations = 0
    penalty = 0.0
    status: Status = "max_iterations"
    message = ""

    while steps < max_steps:
        x, local, shared = point.x, point.local, point.shared
        slope, G = calls.derivatives(x, local.size)
        B = calls.hessian(x, point.kappa)
        condensed = Condensed(B, G, await typical_curvature(agent, B))
        gradient = slope + G.T @ point.kappa + A.T @ point.lam
        reach = 1 + abs(x)
        terms = (abs(G) @ reach, abs(A) @ reach + abs(nlp._b))
        totals = await agent.sum([local @ local, rows.dot(shared, shared), *(t @ t for t in terms)])
        violations, sizes = np.sqrt(totals[:2]), np.sqrt(totals[2:])

        S = condensed.schur(A, regularization)
        block = Block(nlp._indices, S, shared + A @ condensed.step(gradient, local))
        atol = max(settings.atol, ROUNDING * float(sizes[1]))
        result = await agent.solve(block, **options | {"atol": atol})
        steps, iterations = steps + 1, iterations + result.iterations
        if result.status not in ("converged", "stagnated"):
            status = result.status
            message = "" if status == "inconsistent" else result.message
            break
        pull = gradient + A.T @ result.x
        p = condensed.step(pull, local)
        kappa = condensed.multipliers(pull + B @ p)
        step = _Step(p, kappa, result.x, await rows.spread(agent, A @ p))

        # The slope of the merit function along the step is `descent` − μ·`repair`.
        size = abs(point.cost) + abs(x) @ (abs(B) @ abs(x) + abs(slope) + abs(A.T) @ abs(point.lam))
        squared_length, descent, repair, curvature, size = await agent.sum(
            [
                (p / reach) @ (p / reach),
                gradient @ p + step.kappa @ local + step.lam @ shared,
                -(local @ (G @ p)) - rows.dot(shared, step.shared),
                -pull @ p,
                size,
            ]
        )
        if squared_length <= tolerance**2 and np.all(violations <= tolerance * sizes):
            point, status = _advance(calls, point, step, 1.0), "converged"
            break
        needed = (2 * descent + abs(curvature)) / repair if repair > 0 else 0.0
        penalty = max(needed, penalty / 2)
        rate, noise = min(descent - penalty * repair, 0), ROUNDING * size
        accepted = None
        if squared_length > ROUNDING**2:
            accepted = await _search(agent, calls, rows, point, step, penalty, rate, noise)
        if accepted is None:
            status = "stagnated"
            break
        point = accepted

    return Solution(
        x=point.x,
        kappa=point.kappa,
        lam=point.lam,
        indices=nlp._indices.copy(),
        status=status,
        message=message or _MESSAGES[status],
        cost=float((await agent.sum([point.cost]))[0]),
        steps=steps,
        iterations=iterations,
    )


async def _check(agent: Caller, tolerance: float, max_steps: int, regularization: float) -> None:
    if not (0 < tolerance < 1 and 0 < regularization < math.inf and 0 <= max_steps < 2**31):
        raise InputError(
            "tolerance must lie between 0 and 1, regularization above 0, and max_steps from 0 up."
        )
    # Agents that stop at different steps would leave each other waiting.
    mine = np.array([1, tolerance, max_steps])
    totals = await agent.sum(mine)
    if not np.allclose(totals, totals[0] * mine, rtol=1e-11, atol=0):
        raise InputError("The agents differ in tolerance or max_steps. Give them all the same.")


async def _first_point(
    agent: Caller, nlp: NLP, calls: Callbacks, rows: SharedRows, start: Solution | None
) -> _Point:
    name = agent.name
    x = vector(start.x if start else nlp._x0, f"{name}: start.x", nlp._x0.size)
    cost, local = calls.values(x)
    if not np.isfinite([cost, *local]).all():
        raise InputError(f"{name}: the cost or a constraint is not finite at the starting point.")
    kappa = vector(start and start.kappa, f"{name}: start.kappa", local.size)
    lam = vector(start and start.lam, f"{name}: start.lam", nlp._indices.size)
    lam, shared = await rows.spread(agent, lam), await rows.spread(agent, nlp._A @ x - nlp._b)
    return _Point(x, kappa, lam, cost, local, shared)


def _advance(calls: Callbacks, point: _Point, step: _Step, size: float) -> _Point:
    x = point.x + size * step.x
    kappa, lam = point.kappa + size * step.kappa, point.lam + size * step.lam
    return _Point(x, kappa, lam, *calls.values(x), point.shared + size * step.shared)


async def _search(
    agent: Caller,
    calls: Callbacks,
    rows: SharedRows,
    point: _Point,
    step: _Step,
    penalty: float,
    rate: float,
    noise: float,
) -> _Point | None:
    """Halve the step until the merit function falls, or return None."""

    def merit(at: _Point) -> float:
        with np.errstate(all="ignore"):
            violation = at.local @ at.local + rows.dot(at.shared, at.shared)
            paid = at.kappa @ at.local + at.lam @ at.shared
            return float(at.cost + paid + penalty / 2 * violation)

    for halvings in range(_HALVINGS):
        size = 0.5**halvings
        trial = _advance(calls, point, step, size)
        change = merit(trial) - merit(point)
        usable = abs(change) < 1e300
        total, unusable = await agent.sum([change if usable else 0, not usable])
        # Only a full step may hide in the rounding of the cost: a short one always could.
        if not unusable and total <= _ARMIJO * size * rate + (noise if size == 1 else 0):
            return trial
    return None
