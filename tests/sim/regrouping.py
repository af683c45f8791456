"""Swarms that grow and shrink while faults strike, with owners that drop whoever is missing."""

import asyncio
import contextlib
from collections import defaultdict
from functools import partial

import numpy as np

from dcg_net import DcgError, InputError, Result, StepMissed
from dcg_net.agent.jobs.job import Call
from dcg_net.agent.membership import events
from dcg_net.agent.serving.submission import Submission
from dcg_net.solvers.options import SolverOptions
from tests.problems import whole
from tests.sim.lasting import LastingWorld
from tests.sim.oracles import require, require_no_hang
from tests.sim.plan import PATIENCE
from tests.sim.world import PORT

RECOVERY = 5 * PATIENCE
"""From the last mending, the time in which all that run must have solved together."""


def regrouping_world(plan):
    return (OperatedWorld if plan.seed % 3 == 0 else EmbeddedWorld)(plan)


class RegroupingWorld(LastingWorld):
    def __init__(self, plan):
        super().__init__(plan)
        rng, names = self.chance("regrouping"), plan.names
        self.founders = names[: rng.randint(min(3, len(names) - 1), len(names))]
        self.period = 300 * plan.latency + 0.3
        self.busy_until = plan.stagger + self.period * rng.randint(4, 8)
        self.leavers = set(rng.sample(names, rng.randint(0, len(names) // 2)))
        self.left, self.over, self.reunited = set(), False, False
        self.views, self.knowers = defaultdict(set), defaultdict(list)
        self.calm_since, self.is_forgotten = None, False
        self.agreements = {}
        """By epoch, in their order: the view in which each agreed first."""
        self.members_of = {}
        """By agent and epoch."""
        for fault in plan.faults:
            if rng.random() < 0.3:
                fault.kind = "partition"
        if rng.random() < 0.7:
            event = rng.choice(["asked", "asked", "proposed", "proposed", "regrouped"])
            plan.faults[0].after = event, rng.randint(1, 2 * len(names))
            plan.faults[0].deliveries = rng.randrange(2 * len(names))

    def time_limit(self):
        return 4 * PATIENCE + RECOVERY

    def options(self, problem):
        return self.plan.jobs[0][1]

    def _start_time(self, name):
        late = self.plan.stagger + self.rng.uniform(0, 3 * self.period)
        return super()._start_time(name) if name in self.founders else late

    def _own_settings(self, name):
        """The manual asks for a way in that is a running member."""
        nodes = {other: self.now(other).node for other in self._running() if other != name}
        members = [n for n, node in nodes.items() if node.membership.roster.knows_names]
        if members and (self.now(name).restarted or name not in self.founders):
            self.ways_in[name] = [*self.ways_in[name][-1:], self.rng.choice(members)]
        return {"agents": len(self.founders)} if name in self.founders else {}

    def _move(self, name):
        """Only once the others know one another, and nobody else is down."""
        others = [n for n in self.plan.names if n != name and n not in self.left]
        if self.agreements and len(self.struck) == 1 and set(others) <= set(self._running()):
            self._hosts[name] = self._new_host()

    async def _main(self):
        self.loop.create_task(self._supervise())
        await super()._main()

    async def _supervise(self):
        await asyncio.sleep(self.busy_until)
        await self.calm()
        self.calm_since = self.loop.time()
        for _ in range(10):
            self._show_the_way()
            await asyncio.sleep((RECOVERY if self._must_reunite() else PATIENCE / 2) / 10)
        self.over = True
        self.mark("over")

    def _show_the_way(self):
        """To one that is outside or behind, if all whose address it has have gone or moved."""
        memberships = {name: self.now(name).node.membership for name in self._running()}
        members = [one for one in memberships.values() if one.roster.knows_names]
        staying = set(self.plan.names) - self.left - self.lost
        for name, one in memberships.items():
            roster, known = one.roster, {*one.join, *one.regrouping.join_request.addresses}
            if roster.knows_names:
                known.update(member.address for member in roster.members.values())
            ahead = [m for m in members if one not in members or m.roster.number > roster.number]
            if ahead and known.isdisjoint(f"{self._hosts[n]}:{PORT}" for n in staying - {name}):
                one.join.append(ahead[0].address)
                self.loop.call_soon(one.refresh, context=self.now(name).process.context)

    def _kill(self, name, fault, power_cut=False):
        """A view is lost once a crash has spared none of the members that had heard of it."""
        restart = super()._kill(name, fault, power_cut)
        self.is_forgotten |= any(
            self.now(name) in lives
            and all(life.crashed or life.process.name in self.left for life in lives)
            for lives in self.knowers.values()
        )
        if self.views:
            members = set().union(*self.views[max(self.views)])
            self.is_forgotten |= members.isdisjoint(self._running())
        return restart

    def _is_over(self):
        return self.over

    def emit(self, record):
        super().emit(record)
        if record.getMessage().startswith(("Began", "Resumed")):
            roster = self.now(record.agent).node.membership.roster
            self.agreements.setdefault(roster.tag, roster.present_view().changed)
            self.members_of[record.agent, roster.tag] = roster.names

    def members_at(self, record):
        return self.members_of[record.name, int(record.outcome.solve_id.split("-")[0], 16)]

    def _watch(self, life):
        def handle(event):
            if isinstance(event, events.Regrouped) and event.view.number:
                self.views[event.view.number].add(event.view.names)
                if not event.entered:
                    self.knowers[event.view.number].append(life)
                self.mark("regrouped", life.process.name)
            elif getattr(event, "proposal", None):
                self.knowers[event.view + 1].append(life)
                self.mark("proposed", life.process.name)

        life.node.membership.listeners.append(handle)

    def solved(self, record, outcome):
        self.conclude(record, outcome)
        everyone = set(self.plan.names) - self.left - self.lost
        if (
            self.calm_since
            and isinstance(outcome, Result)
            and {*self.members_at(record)} == everyone
        ):
            alike = [r for r in self.records if r.problem == record.problem]
            if {r.name for r in alike if getattr(r.outcome, "converged", False)} == everyone:
                self.over = self.reunited = True
                self.mark("over")

    def judge(self):
        solves = defaultdict(list)
        for record in self.records:
            if isinstance(record.outcome, Result):
                solves[record.outcome.solve_id].append(record)
        for records in solves.values():
            self._check_solve(records)
        require_no_hang(self)
        if self.is_forgotten:
            return "forgotten"
        self._check_unity([record for records in solves.values() for record in records])
        require(self.reunited or not self._must_reunite(), "healed in vain: no solve by all")
        return "converged" if self.reunited else "stopped"

    def _check_unity(self, records):
        for number, variants in self.views.items():
            require(len(variants) == 1, f"split swarm: view {number} is {variants}")
        finished = {int(record.outcome.solve_id.split("-")[0], 16) for record in records}
        order = [view for tag, view in self.agreements.items() if tag in finished]
        require(order == sorted(order), f"split swarm: jobs began in the views {order}")
        for problem in {record.problem for record in records}:
            members = {self.members_at(r) for r in records if r.problem == problem}
            require(len(members) == 1, f"split swarm: {problem} was solved by {members}")

    def _must_reunite(self):
        """After all that heals, and after one death among three or more."""
        kinds = [fault.kind for _, fault in self.struck]
        sizes = [len(self.founders), *(len(n) for views in self.views.values() for n in views)]
        one_death = kinds in (["kill"], ["power cut"]) and self.formed and min(sizes) >= 3
        return self.heals or one_death

    def _all_began(self):
        return all(any(life.began for life in self.lives[name]) for name in self.founders)

    def _check_solve(self, records):
        """The answer is that of the blocks of exactly those whom each agent takes for members."""
        problem, members = records[0].problem, self.members_at(records[0])
        S, s = whole([self.blocks(problem)[self.plan.names.index(name)] for name in members])
        exact = np.linalg.lstsq(S, s)[0]
        tolerance = self.options(problem).get("rtol", 1e-8) * np.linalg.norm(s)
        for record in records:
            part = record.outcome
            require(record.problem == problem, f"wrong pairing: {problem} with {record.problem}")
            same = self.members_at(record) == members and part.agents == len(members)
            require(same, f"split swarm: {problem} ended with different members")
            require(part.status in ("converged", "deadline"), f"not converged: {part.message}")
            error = np.linalg.norm(part.x - exact[part.indices])
            require(error <= 1.001 * tolerance or not part.converged, f"wrong answer: {problem}")


class EmbeddedWorld(RegroupingWorld):
    """Each step is a regroup and a solve. An owner drops whom its last error has named."""

    def __init__(self, plan):
        super().__init__(plan)
        rng = self.chance("owners")
        self.deadline = rng.choice([None, 4 * self.period, 8 * self.period])
        self.rashness = rng.choice([0.3, 1, 1])

    async def _work(self, life):
        name, node, step, suspects = life.process.name, life.node, 0, ()
        goes_at = self.chance(name).uniform(self.plan.stagger, self.busy_until)
        self._watch(life)
        self.left.discard(name)  # it may have crashed as it left, and been restarted
        while True:
            step = max(step, int(self.loop.time() / self.period))
            await asyncio.sleep(min(step * self.period - self.loop.time(), self.period))
            goes = name in self.leavers and goes_at < self.loop.time() and self.calm_since is None
            try:
                without = {name} if goes and node.membership.roster.agents else set(suspects)
                members = await self._regroup(life, without, step)
                if name in without:
                    self.left.add(name)
                    return
                if name in members:
                    step = max(step, node.status()["step"] or 0)
                    await self._solve_step(life, step)
                step, suspects = step + 1, ()
            except StepMissed as missed:
                step = missed.step
            except InputError as error:
                require("no member" in str(error).lower(), f"wrong error: {error}")
                step, suspects = step + 1, ()
            except DcgError as error:
                self.note(name, f"step {step} raises {error}")
                down = set(error.missing) - {name}
                if self.calm_since is not None:
                    down &= self.lost | self.left
                elif self.rng.random() > self.rashness:
                    down = ()
                step, suspects = step + 1, down

    async def _regroup(self, life, without, step):
        self.note(life.process.name, f"regroups at step {step} without {sorted(without)}")
        outcome = life.node.regroup.begin(Call(step, self.deadline), frozenset(without))
        self.mark("asked", life.process.name)
        return await outcome

    async def _solve_step(self, life, step):
        record, task = (
            self.record(life.process.name, (step,)),
            self.task(life.process.name, (step,)),
        )
        self.solved(record, await life.node.solve(task, Call(step, self.deadline)))


class OperatedWorld(RegroupingWorld):
    """Serving daemons. Jobs come to all of them, and operators ask at any, on either side."""

    def __init__(self, plan):
        super().__init__(plan)
        self.servers = {}

    async def _work(self, life):
        self._watch(life)
        server = self.servers[life.process.name] = life.node.serve(
            SolverOptions(**self.options(()))
        )
        await server.run()
        self.left.add(life.process.name)

    async def _main(self):
        self.loop.create_task(self._submit_jobs())
        for _ in range(self.rng.choice([1, 2])):
            self.loop.create_task(self._operate())
        await super()._main()

    def _at(self, name, act):
        life = self.now(name)
        self.loop.call_soon(act, life, context=life.process.context)

    def _serving(self):
        return [name for name in self._running() if name in self.servers and name not in self.left]

    async def _submit_jobs(self):
        for job in range(10**6):
            await asyncio.sleep(self.period * (1 if job < 20 else 5))
            for name in self._serving():
                self._at(name, partial(self._submit, job))

    def _submit(self, job, life):
        name = life.process.name
        record, server = self.record(name, (job,)), life.node.clients.server
        submission = Submission(str(job), self.task(name, (job,)), 3 * self.period)
        with contextlib.suppress(DcgError):
            if server:
                server.submit(submission, lambda kept: self.solved(record, kept.outcome))

    async def _operate(self):
        while True:
            await asyncio.sleep(self.period * self.rng.choice([0.5, 1, 2, 4]))
            if names := self._serving():
                self._at(self.rng.choice(names), self._ask)

    def _ask(self, life):
        name, status = life.process.name, life.node.status()
        without = self.lost | self.left
        if self.calm_since is None:
            without = {n for n in sorted(self.leavers) if self.rng.random() < 0.3}
            blocked = self.network.blocked
            without |= {
                n for n in self.plan.names if blocked[n, name] or n in status["unreachable"]
            }

        def done(outcome):
            self.note(name, f"answers {outcome.exception() or outcome.result()}")

        with contextlib.suppress(InputError):
            without = frozenset(without.intersection(status["members"]))
            life.node.regroup.begin(Call(), without, summons=True).add_done_callback(done)
            self.note(name, f"is asked to regroup without {sorted(without)}")
            self.mark("asked", name)
