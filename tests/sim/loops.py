"""Control loops: steps of several calls, which agents skip, cancel, come late to, or crash in."""

import asyncio

import numpy as np

from dcg_net import DcgError, StepMissed
from dcg_net.agent.jobs.job import Call
from dcg_net.agent.jobs.work import Share, Sum
from dcg_net.agent.node import CANCELLED
from dcg_net.net.holders import MAX_PAIRWISE
from tests.sim.lasting import LAST, LastingWorld
from tests.sim.oracles import require
from tests.sim.plan import PATIENCE

MISHAPS = ["skip", "late", "late", "cancel", "cancel", "cancel at once", "long step"]


class LoopWorld(LastingWorld):
    def __init__(self, plan):
        super().__init__(plan)
        rng = self.chance("loop")
        self.steps, self.period = rng.randint(3, 6), 300 * plan.latency + 0.05
        self.by_clock = plan.stepped and rng.random() < 0.5
        self.unrest, self.timed = rng.choice([0, 0.1, 0.3]), rng.choice([0, 0.3, 1, 1])

    def program(self, step):
        rng = self.chance("program", step)
        kinds = ["solve", "solve", "solve", "sum", "share", "two jobs"]
        return [rng.choice(kinds) for _ in range(rng.choice([1, 1, 1, 2, 2, 3]))]

    def time_limit(self):
        """After a fault that never ends, each call in turn may wait out patience."""
        calls = sum(len(self.program(step)) for step in range(self.steps))
        return max(super().time_limit(), (calls + 3) * PATIENCE)

    async def _work(self, life):
        step = 0
        while step < self.steps:
            if self.by_clock:
                now = self.loop.time() - self.plan.stagger
                step = max(step, int(now / self.period))
                await asyncio.sleep(step * self.period - now)
            step = await self._step(life, step) if step < self.steps else step
        await self.calm()
        life.process.long_steps.clear()
        await self._call(life, (LAST, 0), "solve", None)
        await self.stay(life)

    async def _step(self, life, step):
        """Returns the next."""
        name, stepped = life.process.name, self.plan.stepped
        for place, kind in enumerate(self.program(step)):
            rng = self.chance(name, step, place, len(self.lives[name]))
            mishap = rng.choice(MISHAPS) if rng.random() < self.unrest else None
            seconds = self.period * rng.choice([0, 0.02, 0.1, 0.3, 0.5, 2])
            deadline = self.period * rng.choice([0, 0.05, 0.2, 0.5, 0.8, 4])
            if mishap == "skip" and stepped:
                break
            if mishap == "late":
                await asyncio.sleep(seconds)
            elif mishap == "long step":
                life.process.long_steps.append(min(2 * seconds, 3))
            elif mishap == "cancel at once":
                self._cancel_at_once(life, step if stepped else None)
                continue
            try:
                async with asyncio.timeout(seconds if mishap == "cancel" else None):
                    timed = deadline if rng.random() < self.timed else None
                    outcome = await self._call(life, (step, place), kind, timed)
            except TimeoutError as error:
                outcome = error
            if isinstance(outcome, StepMissed):
                require(outcome.step > step, f"no way on: step {outcome.step} after {step}")
                if rng.random() < 0.7:  # else it goes on with the step, which must be safe too
                    return outcome.step
            elif isinstance(outcome, Exception) and stepped and rng.random() < 0.5:
                break
        return step + 1

    def _cancel_at_once(self, life, step):
        life.node.jobs.end_call(Call(step), CANCELLED)

    async def _call(self, life, problem, kind, deadline):
        name, node = life.process.name, life.node
        record, task = self.record(name, problem, deadline), self.task(name, problem)
        if self.chance("start", problem).random() < 0.3:
            task.x0 = task.block.s / 2
        step = problem[0] if self.plan.stepped else None
        call = Call(step, deadline, kind=kind if kind == "two jobs" else "")
        try:
            if kind == "share":
                outcome = await node.run(Share(task.block.indices, task.block.s), call)
            elif kind != "solve":
                outcome = await node.run(Sum(task.block.s[:1]), call)
            if kind == "two jobs":
                await asyncio.sleep(self.rng.choice([0, 5 * self.plan.latency]))
            if kind in ("solve", "two jobs"):
                outcome = await node.solve(task, call)
        except DcgError as error:
            outcome = error
        except asyncio.CancelledError:
            node.jobs.end_call(call, CANCELLED)
            raise
        node.jobs.end_call(call)
        self.conclude(record, outcome)
        return outcome

    def check_answers(self):
        super().check_answers()
        for record in self.records:
            if isinstance(record.outcome, np.ndarray):
                self._check_sum(record)

    def _check_sum(self, record):
        blocks, (step, place) = self.blocks(record.problem), record.problem
        own = blocks[self.plan.names.index(record.name)]
        if self.program(step)[place] == "sum":
            right = np.allclose(record.outcome, sum(b.s[0] for b in blocks), rtol=0, atol=1e-13)
            others = [r.outcome for r in self.records if r.problem == record.problem]
            copies = {other.tobytes() for other in others if isinstance(other, np.ndarray)}
            require(right, f"wrong answer: the sum of {record.problem}")
            require(len(copies) == 1, "differing copies")
        else:
            total = np.zeros(max(block.size for block in blocks))
            for name in sorted(self.plan.names):  # in this order, so to the last bit
                block = blocks[self.plan.names.index(name)]
                total[block.indices] += block.s
            holders = np.bincount(np.concatenate([block.indices for block in blocks]))
            wide, expected = holders[own.indices] > MAX_PAIRWISE, total[own.indices]
            right = record.outcome[~wide].tobytes() == expected[~wide].tobytes()
            right &= np.allclose(record.outcome, expected, rtol=0, atol=1e-13)  # in a tree's order
            require(right, f"wrong answer: the shares of {record.problem}")
            total[own.indices] = record.outcome
            for other in self.records:
                if other.problem == record.problem and isinstance(other.outcome, np.ndarray):
                    theirs = blocks[self.plan.names.index(other.name)].indices
                    both = np.isin(theirs, own.indices)
                    same = other.outcome[both].tobytes() == total[theirs[both]].tobytes()
                    require(same, "differing copies")
