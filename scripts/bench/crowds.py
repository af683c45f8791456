"""Many daemons, one hub with many neighbors, and many solves."""

from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from bench.measure import Findings, System, daemon_megabytes, interleaved, ours
from dcg_net import Result, Swarm
from dcg_net.apps.sensors import sensor_problem

ATOL = 1e-4
STEPS = 30
"""Enough to time an iteration."""


def _depth(result: Result) -> int:
    def depth(name: str) -> int:
        parent = result.graph[name]["parent"]
        return 0 if parent is None else 1 + depth(parent)

    return max(map(depth, result.graph))


def _crowd(swarm: Swarm, system: System) -> dict[str, Any]:
    result = swarm.solve(system.blocks)
    if not system.solved_by(result.x) or np.linalg.norm(system.S @ result.x - system.s) >= ATOL:
        raise SystemExit(f"{result.agents} sensors gave a wrong answer")
    return {
        "agents": result.agents,
        "auto": result.preconditioner,
        "depth": _depth(result),
        "iterations": result.iterations,
        "to 1e-4": next(k for k, norm in enumerate(result.history) if norm < ATOL),
        "recoveries": result.recoveries,
        "start-up s": result.seconds["startup"],
        "set-up s": result.seconds["setup"],
        "MB a daemon": daemon_megabytes(),
        "frames an iteration": result.traffic["messages"] / result.iterations,
        "bytes a frame": result.traffic["bytes"] / result.traffic["messages"],
    }


def thousand(findings: Findings, repeats: int) -> None:
    shapes = [*(("random", n, 3 * n // 2) for n in (10, 30, 100, 300, 1000)), ("star", 301, None)]
    rows, runners = [], {}
    with ExitStack() as stack:
        for topology, sensors, edges in shapes:
            system = System(sensor_problem(topology, sensors=sensors, edges=edges).blocks())
            swarm = stack.enter_context(Swarm(sensors))
            rows.append({"graph": topology, **_crowd(swarm, system)})
            runners[str(sensors)] = partial(ours, swarm, system.blocks, max_iterations=STEPS)
        for row, run in zip(rows, interleaved(runners, repeats).values(), strict=True):
            row["iteration ms"] = 1e3 * run.per_iteration
            row["µs a frame"] = 1e6 * run.per_iteration / row["frames an iteration"]
    findings.table("Many sensors", rows)
    hundred, most = rows[2], rows[4]
    step = most["iteration ms"]
    findings.at_most("1000 sensors: iterations to 1e-4", most["to 1e-4"], 150)
    findings.at_most("1000 sensors: MB a daemon", most["MB a daemon"], 12)
    findings.at_most("1000 sensors: peers declared lost", most["recoveries"], 0)
    findings.at_most("1000 sensors: iteration ÷ that of 100", step / hundred["iteration ms"], 15)
    findings.at_most("1000 sensors: start-up, in iterations", 1e3 * most["start-up s"] / step, 300)


def endurance(findings: Findings, repeats: int) -> None:
    blocks, rng, rows = sensor_problem("strong").blocks(), np.random.default_rng(0), []
    with Swarm(10) as swarm:
        for count in range(1, 1101):
            scale = rng.normal()
            if not swarm.solve([block.with_rhs(scale * block.s) for block in blocks]).converged:
                raise SystemExit("a repeated solve did not converge")
            if count in (100, 600, 1100):
                rows.append({"solves": count, "MB a daemon": daemon_megabytes()})
    findings.table("Memory over many solves", rows)
    ratio = rows[-1]["MB a daemon"] / rows[0]["MB a daemon"]
    findings.at_most("1000 more solves: growth of memory", ratio, 1.02)
