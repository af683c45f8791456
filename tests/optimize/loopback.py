"""`solve_qp` and `solve_nlp` as users call them, on agents that are linked over loopback."""

import asyncio
from contextlib import ExitStack, contextmanager

from dcg_net import Agent
from dcg_net.apps import QP, solve_nlp, solve_qp, split_qp
from tests.optimize.memory import whole


async def _solve(agents, parts, starts, options):
    """The first error ends the other calls, which would wait for the agent that raised it."""
    tasks = {}
    for name, part in parts.items():
        solve = solve_qp if isinstance(part, QP) else solve_nlp
        call = solve(agents[name], part, start=starts.get(name), **options)
        tasks[name] = asyncio.ensure_future(call)
    try:
        return dict(zip(tasks, await asyncio.gather(*tasks.values()), strict=True))
    finally:
        for task in tasks.values():
            task.cancel()
        await asyncio.gather(*tasks.values(), return_exceptions=True)


@contextmanager
def running(names):
    """Starts agents, and gives a function like `optimize` that uses them for every call."""
    with asyncio.Runner() as runner, ExitStack() as stack:
        agents, join = {}, []
        for name in names:
            agent = agents[name] = runner.run(Agent(name, len(names), join=join).__aenter__())
            stack.callback(lambda agent=agent: runner.run(agent.__aexit__(None, None, None)))
            join = [agent.address]

        def solve(parts, starts=None, **options):
            return runner.run(_solve(agents, parts, starts or {}, options))

        yield solve


def optimize(parts, starts=None, **options):
    """The solutions by name, from new agents, one for each named QP or NLP."""
    with running(parts) as solve:
        return solve(parts, starts, **options)


def optimize_whole(P, q, A, lower, upper, agents, **options):
    """Splits a QP among new agents. Gives the whole x, and the first agent's solution."""
    parts = split_qp(P, q, A, lower, upper, agents)
    solutions = optimize(parts, **options)
    return whole(parts, solutions), next(iter(solutions.values()))
