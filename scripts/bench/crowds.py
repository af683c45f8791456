"""Many daemons, one hub with many neighbors, and many solves."""

from statistics import median
from typing import Any

import numpy as np

from bench.measure import Findings, System, daemon_megabytes
from dcg_net import Result, Swarm
from dcg_net.apps.sensors import sensor_problem

ATOL = 1e-4


def _depth(result: Result) -> int:
    def depth(name: str) -> int:
        parent = result.graph[name]["parent"]
        return 0 if parent is None else 1 + depth(parent)

    return max(map(depth, result.graph))


def _crowd(topology: str, sensors: int, edges: int | None, repeats: int) -> dict[str, Any]:
    system = System(sensor_problem(topology, sensors=sensors, edges=edges).blocks())
    with Swarm(sensors) as swarm:
        results = [swarm.solve(system.blocks) for _ in range(1 + repeats)]
        memory = daemon_megabytes()
        first = results[0]
        loose = swarm.solve(system.blocks, rtol=0, atol=ATOL)
    if not system.solved_by(first.x) or np.linalg.norm(system.S @ loose.x - system.s) >= ATOL:
        raise SystemExit(f"{sensors} sensors gave a wrong answer")
    step = median(r.seconds["iterate"] / r.iterations for r in results[1:])
    frames = loose.traffic["messages"] / loose.iterations
    return {
        "graph": topology,
        "agents": sensors,
        "auto": first.preconditioner,
        "depth": _depth(first),
        "iterations": first.iterations,
        "to 1e-4": loose.iterations,
        "start-up s": first.seconds["startup"],
        "set-up s": first.seconds["setup"],
        "iteration ms": 1e3 * step,
        "frames an iteration": frames,
        "bytes a frame": loose.traffic["bytes"] / loose.traffic["messages"],
        "µs a frame": 1e6 * step / frames,
        "MB a daemon": memory,
        "recoveries": sum(r.recoveries for r in (*results, loose)),
    }


def thousand(findings: Findings, repeats: int) -> None:
    rows = [_crowd("random", n, 3 * n // 2, repeats) for n in (10, 30, 100, 300, 1000)]
    findings.table("Many sensors", [*rows, _crowd("star", 301, None, repeats)])
    hundred, most = rows[2], rows[-1]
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
