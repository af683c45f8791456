"""The optimizations that are timed. This one file runs on today's code and on the release's.

So it uses only the optimizer's released names, and imports nothing else of the benchmark. Each tree
brings its own examples, and every answer is checked against a reference that both share.

The clock and the traffic counters are read around each `solve_qp` or `solve_nlp` call, so they
include its set-up. They leave out starting the daemons, reading and splitting the problem, and
building the CasADi models and their derivatives. A sweep is one global sum.
"""

import resource
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

import mpc
import numpy as np

from dcg_net import Agent, DcgError, InputError, launch
from dcg_net.apps import NLP, QP, solve_nlp, solve_qp, split_qp
from dcg_net.files.programs import read_program

Outcome = dict[str, Any]
"""A solve's status. Unless it raised, also its steps, sweeps, exchanges, seconds and cost."""


async def measured(agent: Agent, call: Callable[[], Awaitable[Any]]) -> tuple[Any, Outcome]:
    traffic = agent._parts()[0].membership.neighborhood.traffic
    sums, exchanges, began = traffic.global_sums, traffic.exchanges, time.perf_counter()
    answer = await call()
    return answer, {
        "seconds": time.perf_counter() - began,
        "sweeps": traffic.global_sums - sums,
        "exchanges": traffic.exchanges - exchanges,
    }


def _together(outcomes: list[Outcome]) -> Outcome:
    """The first agent's outcome, with the largest counts of any agent."""
    return outcomes[0] | {key: max(o[key] for o in outcomes) for key in ("sweeps", "exchanges")}


def _failure(path: str, error: DcgError) -> Outcome:
    if isinstance(error, InputError):
        return {"status": "refused"}
    print(f"({Path(path).name}: {error})", flush=True)
    return {"status": "raised"}


async def qp_agent(agent: Agent, qp: QP, settings: list[dict[str, Any]]) -> list[Outcome]:
    outcomes = []
    await agent.sum([])
    for options in settings:
        solution, used = await measured(agent, lambda o=options: solve_qp(agent, qp, **o))
        outcomes.append(
            {"status": solution.status, "steps": solution.steps, "x": solution.x} | used
        )
    return outcomes


def quadratic_program(path: str, agents: int, settings: list[dict[str, Any]]) -> list[Outcome]:
    """One solve for each set of options, in turn on the same daemons, timed at the first agent."""
    program = read_program(path)
    parts = dict(sorted(split_qp(*program[:5], agents).items()))
    try:
        answers = launch(qp_agent, {k: {"qp": qp, "settings": settings} for k, qp in parts.items()})
    except DcgError as error:
        earlier = quadratic_program(path, agents, settings[:-1]) if settings[1:] else []
        return [*earlier, _failure(path, error)]  # the earlier ones may not be to blame
    results = []
    for outcomes in zip(*answers.values(), strict=True):
        x = np.zeros(program.q.size)
        pieces = [
            (qp.variables, o.pop("x")) for qp, o in zip(parts.values(), outcomes, strict=True)
        ]
        for variables, values in pieces:
            x[variables] = values
        if any(x[variables].tobytes() != values.tobytes() for variables, values in pieces):
            raise SystemExit(f"{path}: the copies of a shared variable differ")
        cost = x @ (program.P @ x / 2 + program.q) + program.r
        results.append(_together(list(outcomes)) | {"cost": cost})
    return results


async def area_agent(agent: Agent, area: dict[str, Any], options: dict[str, Any]) -> Outcome:
    import casadi  # here, so that the other workloads' daemons do not load it
    import power_flow

    model = power_flow.model(**area)
    nlp = NLP.from_casadi(**model)
    await agent.sum([])
    solution, used = await measured(agent, lambda: solve_nlp(agent, nlp, **options))
    symbols, x = model["model"], solution.x
    values = np.r_[x, casadi.Function("g", [symbols["x"]], [symbols["g"]])(x).full().ravel()]
    lower, upper = (np.r_[model[f"{side}x"], model[f"{side}g"]] for side in ("lb", "ub"))
    return used | {
        "status": solution.status,
        "steps": solution.steps,
        "cost": solution.cost,
        "violation": float(np.maximum(lower - values, values - upper).max()),
    }


def power_grid(path: str, agents: int, options: dict[str, Any]) -> Outcome:
    """AC optimal power flow from a flat start, timed at the slowest area."""
    import power_flow

    areas = power_flow.divide(power_flow.read_case(Path(path)), agents)
    try:
        answers = launch(area_agent, {k: {"area": a, "options": options} for k, a in areas.items()})
    except DcgError as error:
        return _failure(path, error)
    outcomes = list(answers.values())
    worst = {key: max(o[key] for o in outcomes) for key in ("seconds", "violation")}
    return _together(outcomes) | worst


async def closed_loop(
    agent: Agent, solve: Callable[[Any], Awaitable[Any]], horizon: int, position: float, peak: int
) -> list[dict[str, float]]:
    """One mass's log of every sample. `solve(e)` gives the plan and its steps.

    `peak` is the resident memory before the problem was built.
    """
    state, rest, log = (position, 0.0), np.zeros(2 * horizon - 2), []
    for _ in range(mpc.SAMPLES):
        (x, steps), used = await measured(agent, lambda now=state: solve(np.r_[now, rest]))
        motion = {"position": float(state[0]), "velocity": float(state[1]), "force": float(x[0])}
        log.append(used | motion | {"steps": steps, "megabytes": (peak_memory() - peak) / 1e3})
        state = mpc.move(state, x, horizon)
    return log


def peak_memory() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


async def mass_agent(agent: Agent, i: int, masses: int, horizon: int, position: float) -> Any:
    peak = peak_memory()
    qp, plan = QP(**mpc.planning_problem(i, masses, horizon)), None

    async def solve(e: Any) -> tuple[Any, int]:
        nonlocal plan
        plan = await solve_qp(agent, qp.with_vectors(e=e), start=plan)
        if not plan.converged:
            raise RuntimeError(plan.message)
        return plan.x, plan.steps

    await solve_qp(agent, qp)  # a chain at rest needs no work, and brings the links up
    return await closed_loop(agent, solve, horizon, position, peak)


def chain(masses: int, horizon: int) -> list[list[dict[str, float]]]:
    """Each mass's log, with default options."""
    return list(launch(mass_agent, mpc.arguments_for(masses, horizon)).values())
