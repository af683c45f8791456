"""The real optimizer with no network, for the tests that solve many problems."""

import itertools
from functools import lru_cache

import numpy as np

from dcg_net.agent.jobs.optimize import Settings, SolveNLP, SolveQP
from dcg_net.agent.jobs.work import NewIndices, SkippedStages
from dcg_net.apps import QP, split_qp
from dcg_net.net.rounds import Traffic
from dcg_net.optimize.problems.part import data_of
from dcg_net.optimize.termination.optimality import Tolerance
from dcg_net.optimize.warm_start import WarmStart
from dcg_net.solvers.options import SolverOptions
from tests.solvers.memory import connect, run_together

_attempts = itertools.count()


@lru_cache(maxsize=4)
def _links(held):
    """They last from call to call, as a daemon's do."""
    nets = connect({name: np.frombuffer(indices, np.int64) for name, indices in held})
    for net in nets:
        net.groups = len(net.place.leaders)  # a rider reaches only its own group's tree
    return nets


async def _attempt(work, net, solve_id):
    (facts,) = await net.reduce(await work.facts(net, SkippedStages.NONE), rider=work.rider)
    try:
        return await work.perform(net, facts, SkippedStages.NONE, solve_id)
    except NewIndices:
        return None


def optimize(parts, start=None, max_steps=200, memories=None, **options):
    """Like `launch_qp`, for QPs or NLPs. `memories` is a dict that lasts from call to call."""
    options, memories = SolverOptions(**options), {} if memories is None else memories
    settings = Settings(options, Tolerance(options.rtol, options.atol), max_steps, 1e-6)
    works = {}
    for name in sorted(parts):
        kind = SolveQP if isinstance(parts[name], QP) else SolveNLP
        memory = memories.setdefault(name, WarmStart())
        works[name] = kind(data_of(parts[name]), start and start[name], settings, memory, False)
    traffic = {name: Traffic() for name in works}
    while True:
        none, solve_id = np.zeros(0, int), str(next(_attempts))
        held = {k: none if w.indices is None else w.indices for k, w in works.items()}
        nets = _links(tuple((k, indices.astype(np.int64).tobytes()) for k, indices in held.items()))
        for net in nets:
            net.traffic = traffic[net.overlap.name]
        agents = [
            _attempt(work, net, solve_id) for work, net in zip(works.values(), nets, strict=True)
        ]
        solutions = dict(zip(works, run_together(nets, agents), strict=True))
        if all(solutions.values()):
            return {name: solutions[name] for name in parts}


def whole(parts, solutions):
    """The x of a QP that was split. Copies must agree bit for bit."""
    x = np.zeros(1 + max(part.variables.max() for part in parts.values()))
    for name, part in parts.items():
        x[part.variables] = solutions[name].x
    for name, part in parts.items():
        assert x[part.variables].tobytes() == solutions[name].x.tobytes()
    return x


def optimize_whole(P, q, A, lower, upper, agents, **options):
    parts = split_qp(P, q, A, lower, upper, agents)
    solutions = optimize(parts, **options)
    return whole(parts, solutions), next(iter(solutions.values()))
