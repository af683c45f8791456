"""How soon after a deadline ten daemons return, from a system that needs far longer."""

import math
import time
from statistics import median
from typing import Any

import numpy as np

from bench.crews import agent_crew
from bench.measure import Findings, System, poisson
from dcg_net import Agent, Block, Result, Swarm, SwarmError, split
from dcg_net.solvers.result import join

DEADLINE, SLACK, CALLS, SIDE = 0.05, 1.5, 100, 200
PRECONDITIONERS = ("auto", "none")

Timed = tuple[float, Result | None]
"""None stands for a `SwarmError`."""


async def _loop(agent: Agent, order: tuple[Block, range, dict[str, Any]]) -> list[Timed]:
    block, steps, options = order
    calls = []
    for step in steps:
        began = time.perf_counter()
        try:
            result = await agent.solve(block, step=step, **options)
        except SwarmError:
            result = None
        calls.append((time.perf_counter() - began, result))
    return calls


def deadlines(findings: Findings, repeats: int) -> None:
    S = poisson(SIDE, SIDE)
    system = System(split(S, np.random.default_rng(0).normal(size=S.shape[0]), 10))
    blocks, rows = system.blocks, []

    def judge(through: str, name: str, full: float, calls: list[list[Timed]]) -> None:
        """Each of the `calls` is as slow as its slowest caller."""
        what = f"deadline, {through}, {name}:"
        times = sorted(max(seconds for seconds, _ in call) for call in calls)
        outcomes = [[result for _, result in call] for call in calls]
        wholes = [join(parts) for parts in outcomes if all(parts)]
        for whole in wholes:
            norm = np.linalg.norm(system.S @ whole.x - system.s)
            if not math.isclose(norm, whole.residual_norm, rel_tol=1e-6):
                raise SystemExit(f"{what} a residual is not that of its x")
        in_time = sum(seconds <= SLACK * DEADLINE for seconds in times)
        rows.append(
            {
                "through": through,
                "preconditioner": name,
                "with no deadline ms": 1e3 * full,
                "in time": in_time,
                "median ms": 1e3 * median(times),
                "99th ms": 1e3 * times[-2],
                "slowest ms": 1e3 * times[-1],
                "iterations": int(median([whole.iterations for whole in wholes] or [0])),
                "raised": len(calls) - len(wholes),
            }
        )
        findings.at_least(f"{what} calls of {CALLS} within {SLACK} times it", in_time, CALLS - 1)
        alike = sum(all(part and part.status == "deadline" for part in parts) for parts in outcomes)
        findings.at_least(f"{what} calls with that status at every caller", alike, CALLS)

    # The first solve forms the swarm, and the second shows how long the system needs.
    with agent_crew([f"agent{k}" for k in range(len(blocks))]) as crew:
        for turn, name in enumerate(PRECONDITIONERS):
            steps, options = range(turn * (CALLS + 2), 2**31), {"preconditioner": name}
            untimed = crew.each(_loop, [(block, steps[:2], options) for block in blocks])
            options = options | {"deadline": DEADLINE}
            timed = crew.each(_loop, [(block, steps[2 : CALLS + 2], options) for block in blocks])
            judge("Agent", name, untimed[0][1][0], [list(c) for c in zip(*timed, strict=True)])

    with Swarm(len(blocks)) as swarm:

        def call(**options: Any) -> Timed:
            began = time.perf_counter()
            try:
                result = swarm.solve(blocks, **options)
            except SwarmError:
                result = None
            return time.perf_counter() - began, result

        for name in PRECONDITIONERS:
            _, (full, _) = (call(preconditioner=name) for _ in range(2))
            calls = [[call(preconditioner=name, deadline=DEADLINE)] for _ in range(CALLS)]
            judge("Swarm", name, full, calls)
    title = f"A deadline of {1e3 * DEADLINE:g} ms: ten daemons, Poisson {SIDE} × {SIDE}"
    findings.table(title, rows)
