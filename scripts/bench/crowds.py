"""Many daemons, one hub with many neighbors, indices that all hold, and many solves."""

import time
from pathlib import Path
from statistics import median_low
from typing import Any

import numpy as np

from bench.baseline import released_swarm
from bench.measure import (
    FACTORS,
    Findings,
    System,
    beside_schwarz,
    daemon_megabytes,
    ours,
    schwarz_columns,
    verified,
)
from bench.selection import Selection
from bench.versions import FIRST_RELEASE
from dcg_net import Block, Result, Swarm
from dcg_net.apps import sensor_problem

ATOL = 1e-4
CROWDS, STAR = (10, 100, 1000), 301
HOLDERS, COMMON = 500, 10


def _depth(result: Result) -> int:
    def depth(name: str) -> int:
        parent = result.graph[name]["parent"]
        return 0 if parent is None else 1 + depth(parent)

    return max(map(depth, result.graph))


def _iterations_to_atol(swarm: Swarm, system: System, result: Result) -> float:
    """The history tells where to look, and the true residual of a solve stopped there decides."""
    claimed = next((k for k, norm in enumerate(result.history) if norm < ATOL), result.iterations)
    for k in range(claimed, result.iterations + 1):
        x = result.x if k == result.iterations else verified(swarm, system, max_iterations=k)[0].x
        if np.linalg.norm(system.S @ x - system.s) < ATOL:
            return k
    return np.inf


def _crowd(system: System, release: Path | None, repeats: int) -> dict[str, Any]:
    """Start-up is the first call's time, less its set-up and iterations, on both versions.

    They run one after the other, since two swarms of 1000 may not fit in memory.
    """
    row: dict[str, Any] = {"agents": len(system.blocks)}
    if release:
        with released_swarm(release, system) as released:
            first = released(max_iterations=2)  # the other hundred would add nothing to start-up
        row["release's start-up s"] = first.seconds - first.setting_up - first.iterating
    with Swarm(len(system.blocks)) as swarm:
        result, seconds = verified(swarm, system)
        return row | {
            "start-up s": seconds - result.seconds["setup"] - result.seconds["iterate"],
            "MB a daemon": daemon_megabytes(),
            "auto": result.preconditioner,
            "depth": _depth(result),
            "iterations": result.iterations,
            "to 1e-4": _iterations_to_atol(swarm, system, result),
            "recoveries": result.recoveries,
            "frames": result.traffic["messages"],
            **schwarz_columns(*beside_schwarz(swarm, system, repeats)),
        }


def thousand(findings: Findings, repeats: int, selection: Selection) -> None:
    rows = []
    with selection.release(FIRST_RELEASE) as release:
        for topology, sensors in (*(("random", n) for n in CROWDS), ("star", STAR)):
            system = System(sensor_problem(topology, sensors=sensors).blocks())
            tree = release if topology == "random" else None
            rows.append({"graph": topology, **_crowd(system, tree, repeats)})
    findings.table("Many sensors", rows)
    most = rows[len(CROWDS) - 1]
    what = f"{most['agents']} sensors:"
    findings.at_most(f"{what} iterations to 1e-4", most["to 1e-4"], 2)
    findings.at_most(f"{what} MB a daemon", most["MB a daemon"], 12)
    findings.at_most(f"{what} peers declared lost", most["recoveries"], 0)
    if release:
        ratio = most["start-up s"] / most["release's start-up s"]
        findings.at_most(f"{what} start-up ÷ that of {FIRST_RELEASE[:7]}", ratio, 0.5)
    ratios = {f"{row['graph']} of {row['agents']}": row["auto ÷ schwarz"] for row in rows}
    findings.never_behind_schwarz("many sensors", ratios)


def _start_and_solve(system: System) -> dict[str, float]:
    began = time.perf_counter()
    with Swarm(len(system.blocks)) as swarm:
        result, _ = verified(swarm, system)
        seconds = time.perf_counter() - began
        return {
            "links": sum(len(at["neighbors"]) for at in result.graph.values()) // 2,
            "depth": _depth(result),
            "iterations": result.iterations,
            "frames": result.traffic["messages"],
            "start and first solve s": seconds,
            "later solve s": verified(swarm, system, FACTORS[0])[1],
            "MB a daemon": daemon_megabytes(),
        }


def common_indices(findings: Findings, repeats: int) -> None:
    """Daemons that all hold the same indices, in turns with as many sensors on a sparse graph."""
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(HOLDERS, COMMON, COMMON))
    common = [Block(np.arange(COMMON), root @ root.T, rng.normal(size=COMMON)) for root in roots]
    systems = {
        f"{HOLDERS} with the same {COMMON} indices": System(common),
        f"{HOLDERS} sensors": System(sensor_problem("random", sensors=HOLDERS).blocks()),
    }
    turns = [[_start_and_solve(system) for system in systems.values()] for _ in range(repeats)]
    wide, sensors = rows = [
        {"daemons": name} | {key: median_low(run[key] for run in runs) for key in runs[0]}
        for name, *runs in zip(systems, *turns, strict=True)
    ]
    findings.table("Indices that all daemons hold", rows)
    what, timed = wide["daemons"], "start and first solve s"
    findings.at_most(f"{what}: links", wide["links"], 1000)
    findings.at_most(f"{what}: frames in a solve", wide["frames"], 10_000)
    findings.at_most(f"{what}: start and first solve ÷ sensors'", wide[timed] / sensors[timed], 2)


def endurance(findings: Findings, repeats: int) -> None:
    blocks, rng, rows = sensor_problem("strong").blocks(), np.random.default_rng(0), []
    with Swarm(10) as swarm:
        for count in range(1, 1101):
            scale = rng.normal()
            ours(swarm, System([block.with_rhs(scale * block.s) for block in blocks]))
            if count in (100, 600, 1100):
                rows.append({"solves": count, "MB a daemon": daemon_megabytes()})
    findings.table("Memory over many solves", rows)
    ratio = rows[-1]["MB a daemon"] / rows[0]["MB a daemon"]
    findings.at_most("1000 more solves: growth of memory", ratio, 1.02)
