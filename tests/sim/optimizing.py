"""Control loops whose calls are QPs with bounds and shared names, each started from the last."""

import itertools

import numpy as np
from scipy.linalg import block_diag

from dcg_net import DcgError
from dcg_net.agent.jobs.job import Call
from dcg_net.agent.jobs.optimize import Memory, Settings, SolveQP
from dcg_net.apps import QP, Solution
from dcg_net.optimize.termination.optimality import Tolerance
from dcg_net.solvers.options import SolverOptions
from tests.optimize.problems import Whole, central
from tests.problems import whole
from tests.sim.loops import LoopWorld
from tests.sim.oracles import require
from tests.sim.plan import draw

BOUND = 0.2
SETTINGS = Settings(SolverOptions(relay=100), Tolerance(1e-8, 0), 200)


def plans(first=0):
    """Those of the usual schedules that are loops with steps."""
    drawn = map(draw, itertools.count(first))
    return (plan for plan in drawn if plan.kind == "loop" and plan.stepped)


class OptimizingWorld(LoopWorld):
    def __init__(self, plan):
        super().__init__(plan)
        self.steps, self._answers = 3, {}

    def program(self, step):
        return ["optimize"]

    def _blocks(self, problem):
        """Only the vectors change while the indices stay."""
        blocks, first = (
            super()._blocks(problem),
            super()._blocks((problem[0] % len(self.plan.jobs), 0)),
        )
        return [kept.with_rhs(new.s) for kept, new in zip(first, blocks, strict=True)]

    async def _call(self, life, problem, kind, deadline):
        """Each agent has its block's variables, and one of its own."""
        name, node = life.process.name, life.node
        block, record = self.task(name, problem).block, self.record(name, problem, deadline)
        S = self.blocks(problem)[self.plan.names.index(name)].S
        shared = {int(index): k for k, index in enumerate(block.indices)}
        B = block_diag(S @ np.eye(block.s.size), 1)
        qp = QP(B=B, c=-np.append(block.s, 1), lb=-BOUND, ub=BOUND, shared=shared)
        indices, start = self._answers.get(node, (None, None))
        start = start if np.array_equal(indices, block.indices) else None
        memory = node.memories.setdefault(Memory, Memory())
        work = SolveQP(qp, start, SETTINGS, memory, deadline is not None)
        try:
            outcome = await node.run(work, Call(problem[0], deadline))
            self._answers[node] = block.indices, outcome
        except DcgError as error:
            outcome = error
        self.conclude(record, outcome)
        return outcome

    def check_answers(self):
        solved = [record for record in self.records if isinstance(record.outcome, Solution)]
        for problem in dict.fromkeys(record.problem for record in solved):
            blocks, copies, endings = self.blocks(problem), {}, set()
            S, s = whole(blocks)
            S, box = S @ np.eye(s.size), np.full(s.size, BOUND)
            best = central(Whole(S, -s, np.eye(s.size), -box, box))
            for record in (record for record in solved if record.problem == problem):
                part, indices = record.outcome, blocks[self.plan.names.index(record.name)].indices
                endings.add((part.status, part.steps, part.iterations, repr(part.cost)))
                require(part.status in ("converged", "deadline"), f"not converged: {part.message}")
                error = abs(part.x - np.append(best[indices], BOUND)).max()
                require(error < 1e-6 or not part.converged, f"wrong answer: {problem}")
                for index, value in zip(indices, part.x, strict=False):
                    require(copies.setdefault(index, value) == value, "differing copies")
            require(len(endings) == 1, f"differing endings: {endings}")
