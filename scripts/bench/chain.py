"""The chain of examples/mpc.py in closed loop, beside the release, consensus ADMM and central PIQP.

A run's figures are means over its masses and samples, the cold first sample included.
"""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import mpc
import numpy as np

from bench.consensus import Consensus
from bench.measure import Findings
from bench.optima import Optimizers, optimizers
from bench.selection import Selection
from bench.workloads import closed_loop, peak_memory
from dcg_net import Agent, launch
from tests.optimize.problems import central, chain_of_masses

MASSES, HORIZON, ACCURACY = 10, 15, 1e-6
RHOS, TOLERANCES = (0.3, 1, 3, 10), (1e-6, 1e-7, 1e-8)

Row = dict[str, Any]


def _row(method: str, horizon: int, logs: list[list[dict[str, float]]]) -> Row:
    log = {key: np.array([[line[key] for line in own] for own in logs]) for key in logs[0][0]}
    row = {
        "horizon": horizon,
        "method": method,
        "steps": log["steps"][0].mean(),
        "sweeps": log["sweeps"].mean(axis=1).max(),
        "exchanges": log["exchanges"].mean(axis=1).max(),
        "ms a sample": 1e3 * log["seconds"].mean(),
        "MB gained": log["megabytes"][:, -1].mean(),
    }
    if horizon == HORIZON:
        states = np.vstack([log["position"], log["velocity"]]).T
        problems = [chain_of_masses(state, horizon) for state in states]
        began = time.perf_counter()
        forces = np.array([central(problem)[:MASSES] for problem in problems])
        row["PIQP ms"] = 1e3 * (time.perf_counter() - began) / len(problems)
        row["error"] = abs(forces - log["force"].T).max()
    return row


def _ours(versions: Optimizers, version: str, horizon: int = HORIZON) -> Row:
    return _row(version, horizon, versions[version]("chain", MASSES, horizon))


def _medians(runners: Mapping[str, Callable[[], Row]], turns: int) -> dict[str, Row]:
    """Each runner's run of median time, out of `turns` in which each runs once."""
    rows = [{name: run() for name, run in runners.items()} for _ in range(turns)]
    by_time = partial(sorted, key=itemgetter("ms a sample"))
    return {name: by_time(turn[name] for turn in rows)[turns // 2] for name in runners}


def race(versions: Optimizers, turns: int) -> dict[str, Row]:
    return _medians({version: partial(_ours, versions, version) for version in versions}, turns)


def chain(findings: Findings, repeats: int, selection: Selection) -> None:
    with optimizers(selection) as versions:
        rows = findings.figures["chain"] = race(versions, 2 * repeats + 1)
        ours, long = rows["today"], _ours(versions, "today", 10 * HORIZON)
    findings.table("A chain of ten masses: a sample", [*rows.values(), long])
    findings.at_most("chain: steps a sample", ours["steps"], 2.5)
    findings.at_most("chain: sweeps a sample", ours["sweeps"], 5)
    findings.at_most("chain: error in the forces", ours["error"], ACCURACY)
    if "release" in rows:
        ratio = ours["ms a sample"] / rows["release"]["ms a sample"]
        findings.at_most("chain: time a sample ÷ the release's", ratio, 0.5)
    for key in ("ms a sample", "MB gained"):
        findings.at_most(
            f"chain, ten times the horizon: growth of {key}", long[key] / ours[key], 15
        )


async def admm_agent(
    agent: Agent, i: int, masses: int, horizon: int, position: float, rho: float, tolerance: float
) -> Any:
    peak, planned = peak_memory(), np.array([i, *mpc.neighbors(i, masses)])
    indices = (horizon * planned[:, None] + np.arange(horizon)).ravel()
    rival = Consensus(mpc.planning_problem(i, masses, horizon), indices, rho, tolerance)
    await rival.solve(agent, np.zeros(2 * horizon))  # at rest, to bring the links up
    return await closed_loop(agent, partial(rival.solve, agent), horizon, position, peak)


def _admm(rho: float, tolerance: float) -> Row:
    settings = {"rho": rho, "tolerance": tolerance}
    arguments = {k: v | settings for k, v in mpc.arguments_for(MASSES, HORIZON).items()}
    logs = list(launch(admm_agent, arguments).values())
    return _row(f"ADMM, ρ = {rho}, to {tolerance:g}", HORIZON, logs)


def beside_admm(findings: Findings, repeats: int, selection: Selection) -> None:
    """Each ρ gets the loosest tolerance at which its forces are accurate. The best then takes turns
    with us.
    """
    tried = {}
    for rho in RHOS:
        for tolerance in TOLERANCES:
            if (row := _admm(rho, tolerance))["error"] <= ACCURACY:
                tried[rho, tolerance] = row
                break
    findings.table("Consensus ADMM on a chain of ten masses", list(tried.values()))
    best = min(tried, key=lambda admm: tried[admm]["ms a sample"])
    with optimizers(replace(selection, releases=False)) as versions:
        runners = {"today": partial(_ours, versions, "today"), "ADMM": partial(_admm, *best)}
        ours, rival = _medians(runners, 2 * repeats + 1).values()
    findings.table("A chain of ten masses beside ADMM's best: a sample", [ours, rival])
    findings.at_least("chain: ADMM's best ÷ ours", rival["ms a sample"] / ours["ms a sample"], 3)
