"""Whether memory stays flat over many jobs that each bring a new sparse S."""

from collections.abc import Callable

import numpy as np
import psutil
from scipy import sparse

from bench.crews import agent_crew, client_crew, serving
from bench.measure import Findings, System, poisson
from dcg_net import Agent, Block, Client, Result, Swarm, split
from dcg_net.solvers.result import join

SIDE, EARLY, JOBS = 150, 10, 200
NAMES = ("north", "south")


async def _solve(agent: Agent, order: tuple[Block, int]) -> Result:
    return await agent.solve(order[0], step=order[1])


async def _submit(client: Client, order: tuple[Block, int]) -> Result:
    return client.submit(order[0], f"step-{order[1]}")


def _swarms_daemons() -> list[int]:
    children = psutil.Process().children()
    (nursery,) = (child for child in children if "dcg_net.swarm.nursery" in child.cmdline())
    return [daemon.pid for daemon in nursery.children()]


def memory(findings: Findings, repeats: int) -> None:
    parts, rows = split(poisson(SIDE, SIDE), np.ones(SIDE**2), len(NAMES)), []

    def watch(
        through: str, solve: Callable[[list[Block], int], Result], pids: Callable[[], list[int]]
    ) -> None:
        resident = {}
        for job in range(1, JOBS + 1):
            shift = 0.1 + job / JOBS
            blocks = [
                Block(part.indices, part.S + shift * sparse.eye_array(part.s.size), part.s)
                for part in parts
            ]
            if not System(blocks).solved_by(solve(blocks, job).x):
                raise SystemExit(f"a job through {through} gave a wrong answer")
            if job in (EARLY, JOBS):
                resident[job] = {pid: psutil.Process(pid).memory_info().rss / 1e6 for pid in pids()}
        pairs = [(resident[EARLY][pid], megabytes) for pid, megabytes in resident[JOBS].items()]
        early, late = max(pairs, key=lambda pair: pair[1] / pair[0])
        rows.append(
            {
                "through": through,
                f"after {EARLY} MB": early,
                f"after {JOBS} MB": late,
                "ratio": late / early,
            }
        )
        findings.at_most(f"memory, {through}: after {JOBS} jobs ÷ after {EARLY}", late / early, 1.1)

    with agent_crew(NAMES) as agents:
        watch(
            "Agent",
            lambda blocks, job: join(agents.each(_solve, [(block, job) for block in blocks])),
            lambda: agents.pids,
        )
    with Swarm(len(NAMES)) as swarm:
        watch("Swarm", lambda blocks, _: swarm.solve(blocks), _swarms_daemons)
    with serving(NAMES) as daemons, client_crew(list(daemons)) as clients:
        watch(
            "--serve",
            lambda blocks, job: join(clients.each(_submit, [(block, job) for block in blocks])),
            lambda: list(daemons.values()),
        )
    findings.table(f"A new S of {SIDE**2:,} unknowns each job: the daemon that grew most", rows)
