"""Control loops whose calls are QPs or NLPs, made as an owner makes them."""

import itertools
import math
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace
from unittest import mock

from dcg_net import DcgError
from dcg_net.agent import api, embedded
from dcg_net.apps import Solution, solve_nlp, solve_qp
from tests.sim.loops import LoopWorld
from tests.sim.oracles import require
from tests.sim.plan import PATIENCE
from tests.sim.programs import TIES, Program
from tests.sim.world import Life

TOLERANCE = 1e-8
ERROR = 100 * TOLERANCE
"""Variables and costs are of about unit size."""
HOPS = 500_000
"""With no relay, a schedule's optimizations take up to 10,000 iterations of 50 hops each."""


@dataclass
class Answer:
    life: Life
    problem: tuple
    solution: Solution
    warm: bool
    returned: float


def check_optimum(solution, program, place, timed, where, nonlinear=False):
    stopped = timed and solution.status == "deadline"
    require(solution.converged or stopped, f"not converged: {where}: {solution.message}")
    if solution.converged:
        part, x = program.parts[place], solution.x
        best, cost, margin = program.optimum
        # An interior point stays a gap ÷ multiplier off a weakly active limit. A QP's is exact.
        allowed = ERROR + nonlinear * TOLERANCE / max(margin, TOLERANCE**0.5)
        error = abs(part.u(x) - best[place]).max()
        require(error <= allowed, f"wrong answer: {where} is off by {error:.1e}")
        error = abs(solution.cost - cost)
        require(error <= ERROR * (1 + abs(cost)), f"wrong cost: {where} is off by {error:.1e}")


class OptimizingWorld(LoopWorld):
    def __init__(self, plan):
        super().__init__(plan)
        rng = self.chance("optimizing")
        self.nonlinear = plan.kind == "nlp"
        self.steps = 2 if self.nonlinear else rng.randint(2, 4)
        # Time for more rounds than a solve's, but being late must not outlast patience.
        self.period = min(self.period * (4 if self.nonlinear else 2), PATIENCE / 5)
        self.ties, self.relay = rng.choice(TIES), rng.choice([0, 100])
        self.answers, self._starts, self._crashes = [], {}, {}
        self.posed = cache(self._posed)

    def play(self):
        """A call takes the time that it waited for the agent's thread off its deadline."""
        with mock.patch.object(embedded, "time", SimpleNamespace(monotonic=self.loop.time)):
            return super().play()

    def program(self, step):
        return ["optimize"]

    def _model(self, problem):
        """Two samples in a row have the same matrices."""
        return problem[0] // 2 % len(self.plan.jobs)

    def _posed(self, problem):
        """Now and then a sample repeats the last, so that a call may go on where one stopped."""
        model, step = self._model(problem), problem[0]
        sample = step - (step % 2 and self.chance("repeat", step).random() < 0.3)
        sets, seed = [block.indices for block in self.plan.jobs[model][0]], self.plan.seed
        return Program(sets, self.ties, self.nonlinear, (seed, 0, model), (seed, 1, sample))

    def time_limit(self):
        return super().time_limit() + HOPS * self.plan.latency

    def _cancel_at_once(self, life, step):
        """By the owner's way, on which it cannot overtake the end of the call before."""
        api.attach(life.node)._forfeit(step)

    async def _call(self, life, problem, kind, deadline):
        name, model = life.process.name, self._model(problem)
        part = self.posed(problem).parts[self.plan.names.index(name)]
        cold = self.chance("cold", problem).random() < 0.15
        start = None if cold else self._starts.get((life, model))
        if self.nonlinear:
            solve, own = solve_nlp, part.nlp(self.chance("hessian", name).random() < 0.8)
        else:
            solve, own = solve_qp, part.qp()
        record, step = self.record(name, problem, deadline), problem[0]
        try:
            outcome = self._starts[life, model] = await solve(
                api.attach(life.node),
                own,
                start=start,
                step=step if self.plan.stepped else None,
                deadline=deadline,
                relay=self.relay,
            )
            self.answers.append(Answer(life, problem, outcome, start is not None, self.loop.time()))
        except DcgError as error:
            outcome = error
        self.conclude(record, outcome)
        return outcome

    def _kill(self, name, fault, power_cut=False):
        self._crashes[self.now(name)] = self.loop.time()
        return super()._kill(name, fault, power_cut)

    def check_answers(self):
        for answer in self.answers:
            self._check_optimum(answer)
        for earlier, later in itertools.combinations(self.answers, 2):
            # If all who had an answer have crashed, the others begin that optimization anew.
            forgotten = self._crashes.get(earlier.life, math.inf) <= later.returned
            if earlier.problem == later.problem and not forgotten:
                self._check_agreement(earlier, later)
        for answer in self.answers:
            part, x = self.posed(answer.problem).parts[self._place(answer)], answer.solution.x
            require(((part.lb <= x) & (x <= part.ub)).all(), f"out of bounds: {answer.problem}")

    def _place(self, answer):
        return self.plan.names.index(answer.life.process.name)

    def _check_optimum(self, answer):
        solution, program = answer.solution, self.posed(answer.problem)
        where = f"{answer.life.process.name} in {answer.problem}"
        timed = any(r.problem == answer.problem and r.deadline is not None for r in self.records)
        check_optimum(solution, program, self._place(answer), timed, where, self.nonlinear)

    def _check_agreement(self, *answers):
        solutions = [answer.solution for answer in answers]
        endings = {(s.status, s.steps, s.iterations, repr(s.cost)) for s in solutions}
        require(len(endings) == 1, f"differing endings: {endings} in {answers[0].problem}")
        one, other = map(self._copies, answers)
        for tie in sorted(one.keys() & other.keys()):
            require(one[tie] == other[tie], f"differing copies: {tie} in {answers[0].problem}")

    def _copies(self, answer):
        """The bits of its shared variables, and of its coupling rows' multipliers."""
        part, solution = self.posed(answer.problem).parts[self._place(answer)], answer.solution
        rows = zip(part.indices, solution.lam, strict=True)
        return {f"name {name}": solution.x[at].tobytes() for name, at in part.shared.items()} | {
            f"row {row}": multiplier.tobytes() for row, multiplier in rows
        }
