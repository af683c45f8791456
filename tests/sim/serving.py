"""Serving daemons, with clients that come in any order, go away, cancel, or never come."""

import asyncio
from functools import cache

from dcg_net import Block, Result
from dcg_net.agent.jobs.part import PartTask
from dcg_net.agent.serving.submission import Submission
from dcg_net.apps import Solution
from dcg_net.solvers.options import SolverOptions
from tests.sim.lasting import LAST, LastingWorld
from tests.sim.optimizing import HOPS, check_optimum
from tests.sim.oracles import require
from tests.sim.programs import TIES, Program

AGAIN = 2 * LAST
"""A job with the id of the last one, and at the first agent with its block too."""

MISHAPS = ["never", "late", "leaves", "leaves", "tries again", "tries again", "cancels"]


class ServingWorld(LastingWorld):
    def __init__(self, plan):
        super().__init__(plan)
        rng = self.chance("serving")
        self.period = 300 * plan.latency + 0.05
        self.times = [self.period * rng.choice([0, 0, 1, 3]) for _ in range(rng.randint(1, 4))]
        self.unrest = rng.choice([0, 0.1, 0.3])
        self._served, self._withdrawn, self._timed = set(), set(), set()
        rng = self.chance("optimizing")
        self.optimizes, self.ties = rng.random() < 0.5, rng.choice(TIES)
        self.posed, self.warm_starts = cache(self._posed), 0
        self._options = {"relay": rng.choice([0, 100])} if self.optimizes else plan.jobs[0][1]

    def time_limit(self):
        return super().time_limit() + self.optimizes * HOPS * self.plan.latency

    def options(self, problem):
        return self._options

    def _blocks(self, problem):
        if problem == (AGAIN,):
            first, *others = self.blocks((LAST,))
            return [first, *(Block(block.indices, block.S, 1 - block.s) for block in others)]
        return super()._blocks(problem)

    def is_qp(self, problem):
        """In half of the schedules, most jobs are QPs."""
        return self.optimizes and self.chance("qp", min(problem[0], LAST)).random() < 0.7

    def _model(self, job):
        """Most jobs have the same matrices."""
        return int(job == 2) % len(self.plan.jobs)

    def _posed(self, problem):
        job, seed = min(problem[0], LAST), self.plan.seed
        model = self._model(job)
        sets = [block.indices for block in self.plan.jobs[model][0]]
        program = Program(sets, self.ties, False, (seed, 0, model), (seed, len(problem), job))
        for part in program.parts[1:] if problem == (AGAIN,) else ():
            part.c = 1 - part.c
        return program

    def _qp_task(self, name, server, problem):
        """It mostly starts from the latest job with those matrices that its daemon still keeps."""
        qp = self.posed(problem).parts[self.plan.names.index(name)].qp()
        model = self._model(problem[0])
        alike = [str(job) for job in range(len(self.times)) if self._model(job) == model]
        solved = [kept.part.solution for kept in server.recent if kept.id in alike and kept.part]
        warm = solved and self.chance("cold", problem).random() > 0.15
        self.warm_starts += bool(warm)
        return PartTask(qp, server.options, server.max_steps, solved[0] if warm else None)

    async def _work(self, life):
        name = life.process.name
        server = life.node.serve(SolverOptions(**self.options(None)))
        await asyncio.gather(*(self._client(life, server, k) for k in range(len(self.times))))
        await self.calm()
        self._served.add((name, "all"))
        self.mark("served")
        # Clients of a crashed daemon start over, and must not keep these waiting past patience.
        await self._until(lambda: all(self._is_ready(other) for other in self.plan.names))
        for problem in (LAST,), (AGAIN,):
            if self.heals:
                await self._submit(name, server, problem, "last", None)
                await asyncio.sleep(self.rng.choice([0, 0.5]))
        await self.stay(life)

    def _is_ready(self, name):
        return (name, "all") in self._served or name in self.lost

    async def _client(self, life, server, job):
        name, names = life.process.name, self.plan.names
        rng, shared = self.chance(name, job, len(self.lives[name])), self.chance(job)
        mishap = rng.choice(MISHAPS) if rng.random() < self.unrest else None
        seconds = self.period * rng.choice([0, 0.02, 0.1, 0.3, 2])
        timed = shared.random() < 0.4 and rng.random() < 0.7
        deadline = self.period * rng.choice([0.05, 0.2, 0.8, 4]) if timed else None
        if (name, job) in self._served or mishap == "never":
            self._withdrawn.update([job] if name == names[0] else [])
            self.mark("withdrawn")
            return
        await asyncio.sleep(self.times[job] + self.period * rng.choice([0, 0, 0.1, 0.5]))
        await asyncio.sleep(seconds * (mishap == "late"))
        if shared.random() < 0.3:  # the first agent's client has the wrong file, and withdraws it
            if name == names[0] and job not in self._withdrawn:
                await self._submit(name, server, (job, "wrong"), str(job), None, seconds)
                self._withdrawn.add(job)
                self.mark("withdrawn")
            elif name == names[-1]:
                await self._until(lambda: job in self._withdrawn or names[0] in self.lost)
        if mishap == "cancels":
            self.loop.call_later(seconds, server.cancel, str(job), lambda _: None)
        if mishap in ("leaves", "tries again"):
            if await self._submit(name, server, (job,), str(job), deadline, seconds):
                mishap = "leaves"
            await asyncio.sleep(self.period * rng.choice([0, 1]))
        if mishap != "leaves":
            await self._submit(name, server, (job,), str(job), deadline)
        self._served.add((name, job))

    async def _submit(self, name, server, problem, job_id, deadline, stays=None):
        """Says whether the outcome came within the seconds that the client `stays`."""
        again = any((r.name, r.problem) == (name, problem) for r in self.records)
        record, answer = self.record(name, problem, None if again else deadline), asyncio.Future()
        task = self._qp_task(name, server, problem) if self.is_qp(problem) else None
        task = task or self.task(name, problem)
        self._timed.update([] if deadline is None else [problem])
        leave = server.submit(Submission(job_id, task, deadline), answer.set_result)
        await asyncio.wait([answer], timeout=stays)
        if answer.done():
            server.recent.claim(kept := answer.result())
            self.conclude(record, kept.part.solution if kept.part else kept.outcome)
        else:
            leave()
        return answer.done()

    def check_answers(self):
        super().check_answers()
        for record in self.records:
            solved = isinstance(record.outcome, Result | Solution)
            require(not (solved and "wrong" in record.problem), "wrong answer: a withdrawn block")
            if isinstance(record.outcome, Solution):
                program, place = self.posed(record.problem), self.plan.names.index(record.name)
                where, timed = f"{record.name} in {record.problem}", record.problem in self._timed
                check_optimum(record.outcome, program, place, timed, where)
