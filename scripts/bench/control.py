"""`MPC` on three plants beside warm-started central IPOPT, on loopback and over delayed links.

The pendulums also run through the release's `solve_nlp`, and by consensus ADMM. The first sample
starts cold, so it is shown apart and left out of the other times and of the sweeps.
"""

import math
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import numpy as np
from robots import nearest

from bench.central_mpc import REFERENCE_TOLERANCE, CentralMPC
from bench.delayed_optima import DELAY
from bench.measure import Findings
from bench.plants import PLANTS, Pendulums, Plant
from bench.real_time_admm import by_admm, tune
from bench.sampling import Log, closed_loop, on_daemons
from bench.selection import Selection
from bench.slow_network import Unavailable, one_way_times, with_delay
from bench.versions import LAST_RELEASE, running
from dcg_net import Agent
from dcg_net.values.names import counted

EXCESS, ACCURACY = 0.01, 1e-5
"""Of a closed-loop cost over converged MPC's, and of converged MPC's inputs."""
IPOPT, CONVERGED, REAL_TIME = "central IPOPT", "converged", "real-time"
RELEASE = f"solve_nlp at {LAST_RELEASE[:7]}"

Runners = dict[tuple[str, str], Callable[[], Log]]
Rows = dict[tuple[str, str], dict[str, Any]]
"""Both by plant and method."""


async def mpc_agent(agent: Agent, i: int, simulation: list[Any], name: str, real_time: bool) -> Log:
    plant, stale = PLANTS[name](), []
    mpc = plant.controller(i, real_time)
    arguments = [plant.arguments(i, sample) for sample in range(plant.samples)]

    async def control(sample: int, state: np.ndarray) -> np.ndarray:
        plan = await mpc.control(agent, state, **arguments[sample])
        stale.append(plan.age > 0)
        return plan.u

    return await closed_loop(agent, i, simulation, control) | {"stale": sum(stale)}


def _ours(name: str, real_time: bool) -> Log:
    plant = PLANTS[name]()
    each = [{"name": name, "real_time": real_time}] * plant.agents
    return on_daemons(mpc_agent, plant.simulation(), each)


def _released(selection: Selection, plant: Pendulums) -> Log:
    snippet = "from bench.sampling import through_solve_nlp as answer"
    with selection.release(LAST_RELEASE) as tree:
        if not tree:
            return {}
        with running(tree, snippet) as answer:
            return answer(plant.simulation(), list(map(plant.part, range(plant.agents))))


def _race(runners: Runners, turns: int) -> dict[tuple[str, str], Log]:
    """A sample's time is its median over the turns, in each of which every runner runs once."""
    logs = [{key: run() for key, run in runners.items()} for _ in range(turns)]
    return {
        key: log | {"seconds": np.median([turn[key]["seconds"] for turn in logs], axis=0)}
        for key, log in logs[0].items()
        if log
    }


def _delayed_race(runners: Runners) -> tuple[float, dict[tuple[str, str], Log]]:
    """Delay, not the load on the machine, decides these times, so each is taken once."""
    if min(probes := one_way_times()) < DELAY:
        raise SystemExit("the links were not delayed")
    return median(probes), _race(runners, 1)


def _rows(logs: dict[tuple[str, str], Log], plants: dict[str, Plant]) -> Rows:
    rows = {}
    for (name, method), log in logs.items():
        (first, *later), states = 1e3 * log["seconds"], np.array(log["states"])
        rows[name, method] = {
            "plant": name,
            "method": method,
            "first ms": "" if method.startswith("ADMM") else first,
            "median ms": median(later),
            "slowest ms": max(later),
            "sweeps": np.mean(log["sweeps"][1:]) if "sweeps" in log else "",
            "stale plans": log.get("stale", ""),
            "closed-loop cost": f"{plants[name].closed_loop_cost(states, log['inputs']):.4f}",
        } | ({"nearest": nearest(states.swapaxes(0, 1))} if name == "robots" else {})
    return rows


def _ratio(rows: Rows, column: str, plant: str, one: str, other: str) -> float:
    return float(rows[plant, one][column]) / float(rows[plant, other][column])


def _loopback_targets(findings: Findings, rows: Rows) -> None:
    converged, real_time = rows["pendulums", CONVERGED], rows["pendulums", REAL_TIME]
    findings.at_most("pendulums, converged: error in the inputs", converged["error"], ACCURACY)
    for method, most in ((CONVERGED, 3), (REAL_TIME, 1)):
        ratio = _ratio(rows, "median ms", "pendulums", method, IPOPT)
        findings.at_most(f"pendulums, {method}: median sample ÷ IPOPT's", ratio, most)
    findings.at_most("pendulums, real-time: sweeps a sample", real_time["sweeps"], 6)
    for name in ("pendulums", "robots"):
        excess = abs(_ratio(rows, "closed-loop cost", name, REAL_TIME, CONVERGED) - 1)
        findings.at_most(
            f"{name}, real-time: cost's difference from converged MPC's", excess, EXCESS
        )
    findings.at_least("robots, real-time: distance", rows["robots", REAL_TIME]["nearest"], 0.57)
    findings.at_most("control: stale plans", sum(r["stale plans"] or 0 for r in rows.values()), 0)


def _admm_runners(plant: Pendulums, central: CentralMPC) -> Runners:
    log = central.closed_loop()
    tuning = tune(plant, plant.closed_loop_cost(log["states"], log["inputs"]), EXCESS)
    if not tuning:
        print(f"(ADMM is left out, since no setting kept its cost within {EXCESS:.0%})")
        return {}
    name = f"ADMM, ρ = {tuning.rho}, {counted(tuning.iterations, 'iteration')}"
    return {
        ("pendulums", f"{name}, {how}"): partial(by_admm, plant, tuning, one_job)
        for how, one_job in (("by Agent.share", False), ("as one job", True))
        if tuning.iterations > 1 or not one_job  # a single share is one job already
    }


def control(findings: Findings, repeats: int, selection: Selection) -> None:
    plants = {name: plant() for name, plant in PLANTS.items()}
    carts, runners = Pendulums(), {}
    # Each way for the robots to pass is a local minimum. IPOPT is shown ours, so costs compare.
    routes = {"robots": _ours("robots", real_time=True)}
    for name, plant in plants.items():
        central = CentralMPC(plant, routes.get(name))
        runners[name, IPOPT] = central.closed_loop
        runners[name, CONVERGED] = partial(_ours, name, real_time=False)
        runners[name, REAL_TIME] = partial(_ours, name, real_time=True)
        runners |= _admm_runners(carts, central) if name == "pendulums" else {}
    logs = {}
    for name in plants:  # only the pendulums' times have targets, so they get the most turns
        turns = repeats if name == "pendulums" else math.ceil(repeats / 3)
        logs |= _race({key: run for key, run in runners.items() if key[0] == name}, turns)
    rows = _rows(logs, plants)
    for name, plant in plants.items():
        reference = CentralMPC(plant, routes.get(name), REFERENCE_TOLERANCE)
        rows[name, CONVERGED]["error"] = reference.error(logs[name, CONVERGED])
    findings.table("Model predictive control on loopback: a sample", list(rows.values()))
    _loopback_targets(findings, rows)

    runners = {key: run for key, run in runners.items() if key[1] != IPOPT}
    runners["pendulums", RELEASE] = partial(_released, selection, carts)
    try:
        link, logs = with_delay(DELAY, _delayed_race, runners)
    except Unavailable as reason:
        print(f"(control over delayed links is left out, since {reason})")
        return
    rows = _rows(logs, plants)
    title = f"Model predictive control with a measured {1e3 * link:.2f} ms on every link: a sample"
    findings.table(title, sorted(rows.values(), key=lambda row: list(plants).index(row["plant"])))
    if ("pendulums", RELEASE) in rows:
        what = f"{1e3 * DELAY:g} ms of delay, pendulums: median of {RELEASE} ÷ real-time"
        findings.at_least(what, _ratio(rows, "median ms", "pendulums", RELEASE, REAL_TIME), 8)
