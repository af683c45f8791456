"""Few and many households under one feeder's limit, as a QP and as an NLP.

These are counts, which do not vary from run to run, so each is taken once.
"""

import time
from typing import Any

import numpy as np
import psutil

from bench.measure import Findings
from bench.workloads import peak_memory
from dcg_net import Agent, launch
from dcg_net.apps import solve_nlp, solve_qp
from dcg_net.apps.households import Household, households

COUNTS, ACCURACY = (30, 300), 1e-6
HEADROOM = 1.25
"""Times the daemons' expected memory must be free, or they are not started."""


def _megabytes() -> float:
    """This daemon's peak, less the pages that it shares with others."""
    memory = psutil.Process().memory_full_info()
    return (memory.uss + max(1024 * peak_memory() - memory.rss, 0)) / 1e6


async def household(agent: Agent, load: Any, capacity: float) -> dict[str, Any]:
    async def outcome(solve: Any, problem: Any) -> dict[str, Any]:
        await agent.sum([])
        began = time.perf_counter()
        solution = await solve(agent, problem)
        return {
            "seconds": time.perf_counter() - began,
            "megabytes": _megabytes(),
            "messages": solution.traffic["messages"] / solution.steps,
        } | {key: getattr(solution, key) for key in ("status", "steps", "cost")}

    home = Household(load, capacity)
    qp = await outcome(solve_qp, home.qp())
    from households import with_losses  # only now, so that CasADi is no part of the QP's memory

    return {"QP": qp, "NLP": await outcome(solve_nlp, with_losses(home))}


def _rows(count: int) -> list[dict[str, Any]]:
    from households import central_cost

    homes, rows = households(count), []
    answers = launch(household, {name: home._asdict() for name, home in homes.items()}).values()
    for kind in ("QP", "NLP"):
        each = [answer[kind] for answer in answers]
        messages, megabytes = ([own[key] for own in each] for key in ("messages", "megabytes"))
        optimum = central_cost(homes, losses=kind == "NLP")
        rows.append(
            {
                "problem": kind,
                "households": count,
                "status": each[0]["status"],
                "steps": each[0]["steps"],
                "messages an agent and step": np.mean(messages),
                "at the busiest": max(messages),
                "median MB": np.median(megabytes),
                "largest MB": max(megabytes),
                "cost's error": abs(each[0]["cost"] - optimum) / max(1, abs(optimum)),
                "s": max(own["seconds"] for own in each),
            }
        )
    return rows


def many_households(findings: Findings, repeats: int) -> None:
    (least, most), few = COUNTS, _rows(COUNTS[0])
    needed = HEADROOM * most * max(row["median MB"] for row in few)
    if fits := needed < psutil.virtual_memory().available / 1e6:
        many = _rows(most)
    else:
        print(f"({most} households are left out, since they need {needed:,.0f} MB)")
        many = []
    findings.table("Households under one limit", rows := few + many)
    findings.at_most("households: not solved", sum(r["status"] != "converged" for r in rows), 0)
    findings.at_most("households: cost's error", max(r["cost's error"] for r in rows), ACCURACY)
    spread = max(row["largest MB"] / row["median MB"] for row in rows)
    findings.at_most("households: a daemon's memory ÷ the median", spread, 2)
    for small, large in zip(few, many, strict=True) if fits else ():
        growth = large["messages an agent and step"] / small["messages an agent and step"]
        what = f"{least} to {most} households, {small['problem']}"
        findings.at_most(f"{what}: growth of messages an agent and step", growth, 1.5)
