"""Warm QP jobs through `Client` and three serving daemons, beside `solve_qp` on three `Agent`s."""

import time
from functools import partial
from itertools import count

from bench.crews import Crew, agent_crew, client_crew, serving
from bench.measure import Findings, Run, interleaved
from dcg_net import Agent, Client
from dcg_net.apps import QP, Solution, solve_qp
from tests.optimize.feeder import Feeder

NAMES = ["north", "south", "west"]
JOBS = 200
ACCURACY = 1e-5
"""Of a power in kW, or an energy in kWh."""


async def _jobs(owned: Agent | Client, parts: dict[int, QP]) -> list[tuple[float, Solution]]:
    """Each job but the first starts from the one before."""
    jobs: list[tuple[float, Solution]] = []
    for step, part in parts.items():
        began = time.perf_counter()
        if isinstance(owned, Client):
            solution = owned.submit(part, str(step), start=str(step - 1) if jobs else None)
        else:
            solution = await solve_qp(owned, part, start=jobs[-1][1] if jobs else None, step=step)
        jobs.append((time.perf_counter() - began, solution))
    return jobs


def served_qps(findings: Findings, repeats: int) -> None:
    feeder, steps = Feeder(len(NAMES)), count()

    def run(crew: Crew) -> Run:
        parts = {next(steps): feeder.parts(job) for job in range(JOBS + 1)}
        inputs = [{step: own[k] for step, own in parts.items()} for k in range(len(NAMES))]
        by_caller = crew.each(_jobs, inputs)
        for job, answers in enumerate(zip(*by_caller, strict=True)):
            if feeder.error(job, [solution for _, solution in answers]) > ACCURACY:
                raise SystemExit(f"job {job} gave a wrong answer")
        return Run(max(sum(seconds for seconds, _ in jobs[1:]) for jobs in by_caller) / JOBS, 0, 0)

    with (
        serving(NAMES) as daemons,
        client_crew(list(daemons)) as submitters,
        agent_crew(NAMES) as agents,
    ):
        runners = {"Client": partial(run, submitters), "solve_qp": partial(run, agents)}
        served, own = (1e3 * r.seconds for r in interleaved(runners, repeats).values())
    row = {"Client ms": served, "solve_qp ms": own, "Client ÷ solve_qp": served / own}
    findings.table(f"A warm QP of three households, as the mean of {JOBS} jobs", [row])
    findings.at_most("served-qps: Client ÷ solve_qp", served / own, 2)
