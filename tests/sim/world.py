"""Plays a schedule on real Nodes, and records each daemon's life."""

import asyncio
import contextlib
import itertools
import logging
import random
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from unittest import mock

import networkx as nx
from scipy.sparse.linalg import aslinearoperator

from dcg_net import Block
from dcg_net.agent.jobs.job import Call
from dcg_net.agent.node import Node
from dcg_net.agent.settings import AgentSettings
from dcg_net.errors import DcgError
from dcg_net.net.runner import outcome_of
from dcg_net.solvers.options import SolverOptions
from dcg_net.solvers.task import Task
from tests.sim.loop import PROCESS, Hang, Process, VirtualLoop
from tests.sim.network import Network
from tests.sim.oracles import judge
from tests.sim.plan import LOOPS, PATIENCE

PORT = 7001


@dataclass(eq=False)
class Life:
    """One daemon, from its start to its exit or crash."""

    process: Process
    changed: bool
    restarted: bool
    node: Node | None = None
    results: dict = field(default_factory=dict)
    began: set = field(default_factory=set)
    job: int = 0
    error: DcgError | None = None
    ended: float | None = None
    """When its last call returned."""
    exited: bool = False
    crashed: bool = False


class World(logging.Handler):
    def __init__(self, plan):
        super().__init__()
        self.plan, self.rng = plan, random.Random(f"world {plan.seed}")
        self.loop = VirtualLoop()
        self.network = self.loop.network = Network(self.loop, self.rng, plan.latency)
        self.network.firewalled = plan.firewalled
        self.network.on_delivery = partial(self.mark, "delivery")
        self.lives = {name: [] for name in plan.names}
        self.files = {name: {} for name in plan.names}
        """What `keep` got, by job. It outlives a crash."""
        self.story, self.struck, self.lost = [], [], set()
        self.formed = False
        """Whether every agent had begun a job when the first fault struck."""
        self.hang, self.resumed_at = None, {}
        self._numbers = itertools.count(1)
        self._hosts = {name: self._new_host() for name in plan.names}
        self.ways_in = {name: list(names) for name, names in plan.ways_in.items()}
        self._events, self._waiters, self._latest = Counter(), [], plan.names[0]
        self._ordered, self.faults_over = 0, False

    def play(self):
        logger = logging.getLogger("dcg_net")
        before = logger.handlers, logger.propagate, logger.level
        logger.handlers, logger.propagate = [self], False
        logger.setLevel(logging.DEBUG)
        try:
            # Agents tell one another how long they have computed, and a replay must be exact.
            with mock.patch("dcg_net.solvers.stopwatch.perf_counter", self.loop.time):
                self.loop.run(self._main(), until=self.time_limit())
        except Hang as hang:
            self.hang = hang
        finally:
            logger.handlers, logger.propagate = before[:2]
            logger.setLevel(before[2])
        return self

    def time_limit(self):
        return 10 * PATIENCE

    def judge(self):
        return judge(self)

    def now(self, name):
        return self.lives[name][-1]

    def note(self, who, what):
        self.story.append(f"{self.loop.time():9.4f} {who}: {what}")

    def emit(self, record):
        self.note(record.agent, message := record.getMessage())
        if message.startswith(("Began", "Resumed")):
            life = self.now(name := PROCESS.get().name)
            life.began.add(life.job)
            self.resumed_at[name] = life.node.status()["iteration"]
            self.mark("began", name)

    def mark(self, event, name=None):
        """Events: started, began, kept, returned, exited, struck, mended and delivery."""
        self._events[event] += 1
        self._latest = name or self._latest
        for waiter in [waiter for waiter in self._waiters if waiter[0]()]:
            self._waiters.remove(waiter)
            if not waiter[1].done():
                waiter[1].set_result(None)

    async def _until(self, condition):
        if not condition():
            self._waiters.append((condition, future := self.loop.create_future()))
            await future

    async def _main(self):
        plan = self.plan
        for name in plan.names:
            self.loop.call_later(self._start_time(name), self._start, name)
        for fault in plan.faults:
            self.loop.create_task(self._inflict(fault))
        await self._until(self._is_over)

    def _start_time(self, name):
        return self.rng.uniform(0, self.plan.stagger)

    def _is_over(self):
        if not all(self.lives.values()):
            return False
        if self.plan.launched and self._ordered == len(self.plan.jobs):
            return bool(self.struck or not self.plan.faults)
        return not self._mending() and all(
            name in self.lost or not any(life.process.alive for life in lives)
            for name, lives in self.lives.items()
        )

    def _mending(self):
        return sum(f.seconds is not None for _, f in self.struck) - self._events["mended"]

    # A daemon.

    def _new_host(self):
        return f"10.0.0.{next(self._numbers)}"

    def _start(self, name, changed=False):
        process = Process(self.loop, name, self._hosts[name])
        self.network.dark.discard(process.host)
        self.lives[name].append(life := Life(process, changed, restarted=bool(self.lives[name])))
        self.loop.create_task(self._live(life), context=process.context.copy())
        return life

    def _own_settings(self, name):
        return {"agents": len(self.plan.names)} | self.plan.mistakes.get(name, {})

    async def _live(self, life):
        plan, name = self.plan, life.process.name
        settings = AgentSettings(
            **{"name": name} | self._own_settings(name),
            listen=f"{life.process.host}:{PORT}",
            join=[f"{self._hosts[other]}:{PORT}" for other in self.ways_in[name]],
            insecure=True,
            peer_timeout=plan.peer_timeout,
            patience=PATIENCE,
        )
        node = life.node = Node(settings, incarnation=self.rng.getrandbits(62) + 1)
        await node.start()
        self.mark("started", name)
        if plan.idle:
            await asyncio.sleep(plan.idle)
        try:
            await (self._obey(life) if plan.launched else self._work(life))
        except DcgError as error:
            life.error = error
            self.note(name, f"FAILS: {error}")
        life.ended = self.loop.time()
        await node.close()
        life.exited = True
        self.network.bury(life.process, power_cut=False)
        self.note(name, "EXITS")
        self.mark("exited", name)

    async def _work(self, life):
        """As `dcg-net agent` does. With several jobs, go on from the last that left a file.

        Calls have no steps, so if all daemons have crashed, their owners must settle on one job.
        """
        file = self.files[life.process.name]
        all_crashed = all(lives and lives[0].crashed for lives in self.lives.values())
        informed = any(self.now(name).began for name in self._running())
        files = self.files.values() if all_crashed and not informed else [file]
        for job in range(min(max(one, default=0) for one in files), len(self.plan.jobs)):
            await self._solve(life, job, kept=file.get(job))
            await asyncio.sleep(self.rng.choice([0, 0, 0, 0.01, 0.5]))

    async def _obey(self, life):
        """As a launched daemon does. Its failure at a job that is over counts for nothing."""
        for job in range(self._ordered, len(self.plan.jobs)):
            await self._until(lambda job=job: self._ordered >= job)
            solving = self.loop.create_task(self._solve_for_launcher(life, job))
            await self._until(lambda job=job: self._ordered > job or life.error)
            if self._ordered > job:
                life.node.jobs.confirm()
            await asyncio.wait([solving])
            if life.error:
                raise life.error
        await self._until(self._is_over)

    async def _solve_for_launcher(self, life, job):
        try:
            await self._solve(life, job, call=Call(number=job + 1, gathered=True))
        except DcgError as error:
            life.error = error if job == self._ordered else None
            self.mark("failed")

    async def _solve(self, life, job, **arguments):
        name, (blocks, options) = life.process.name, self.plan.jobs[job]
        block = blocks[self.plan.names.index(name)]
        if life.changed:
            fewer = slice(self.rng.randrange(2) if block.indices.size > 1 else 0, None)
            block = Block(block.indices[fewer], block.S[fewer, fewer], block.s[fewer] + 1)
        if name in self.plan.operators:
            block = Block(block.indices, aslinearoperator(block.S), block.s)

        def write(result):
            self.files[name][job] = result
            ids = {file[job].solve_id if job in file else None for file in self.files.values()}
            if job == self._ordered and len(ids) == 1:
                self._ordered += 1
            self.note(name, f"keeps job {job}, {result.solve_id}")
            self.mark("kept", name)

        async def keep(result):
            if self.plan.launched:
                write(result)
            else:
                await outcome_of(life.node.workers.run(partial(write, result), "files"))

        life.job = job
        task = Task(block, SolverOptions(**options), estimate_condition=False)
        life.results[job] = await life.node.solve(task, keep=keep, **arguments)
        self.mark("returned", name)

    # Faults.

    async def _inflict(self, fault):
        event, times = fault.after
        await self._until(lambda: self._events[event] >= times)
        enough = self._events["delivery"] + fault.deliveries
        ordered = self._ordered

        def ends():
            return ordered < self._ordered == len(self.plan.jobs)

        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(2 * self.plan.peer_timeout):
                await self._until(lambda: self._events["delivery"] >= enough or ends())
        while not self._running():
            await self._until(self._running)
        if self.faults_over:
            return
        name = self._choose(fault.victim, self._running())
        if not self.struck:
            self.formed = self._all_began()
        self.struck.append((self.loop.time(), fault))
        self.note(name, f"FAULT {fault}")
        mend = getattr(self, "_" + fault.kind.replace(" ", "_").replace("-", "_"))(name, fault)
        if fault.seconds is None and fault.kind != "partition":
            self.lost.add(name)
        self.mark("struck")
        if fault.changes and self._others_are_solving(name):
            await asyncio.sleep(0.1)
            impostor = self._start(name, changed=True)
            await self._until(lambda: impostor.exited)
        if fault.seconds is not None:
            await asyncio.sleep(fault.seconds)
            self.note(name, f"MENDED {fault.kind}")
            if mend:
                mend()
            self.mark("mended")

    def _running(self):
        lives = [lives[-1] for lives in self.lives.values() if lives]
        return [life.process.name for life in lives if life.process.alive and life.node]

    def _all_began(self):
        return all(any(life.began for life in lives) for lives in self.lives.values())

    def _others_are_solving(self, name):
        job = self.now(name).job
        return all(job not in file for file in self.files.values()) and all(
            job in self.now(other).began for other in self.lives
        )

    def _choose(self, role, running):
        def fits(name):
            place = self.now(name).node.membership.neighborhood.place
            return role == name or {
                "first": name == self.plan.names[0],
                "latest": name == self._latest,
                "root": place and place.parent is None,
                "leaf": place and not place.children,
            }.get(role)

        return self.rng.choice(list(filter(fits, running)) or running)

    def _kill(self, name, fault, power_cut=False):
        life = self.now(name)
        life.crashed = True
        self.network.bury(life.process, power_cut)

        def restart():
            if fault.moves:
                self._move(name)
            self._start(name)

        return restart

    def _power_cut(self, name, fault):
        return self._kill(name, fault, power_cut=True)

    def _move(self, name):
        """A daemon at a new address needs a way in, and the others' old ones may be gone.

        After a first and only crash, one member of the formed swarm is enough. Otherwise it is
        given all that it was tied to by ways in, as the launcher does. Behind firewalls it moves
        only if that one member can be dialed and neighbors tie the whole swarm together.
        """
        plan = self.plan
        crashes = sum(fault.kind in ("kill", "power cut") for fault in plan.faults)
        whole = all(nx.is_connected(plan.neighbors(job)) for job in range(len(plan.jobs)))
        whole = whole and plan.kind not in LOOPS  # until its first job, an agent has no neighbors
        others = [n for n in plan.names if n != name and (name, n) not in plan.firewalled]
        if self.formed and crashes == 1 and not plan.firewalled and not plan.launched:
            self.ways_in[name] = [self.rng.choice(others)]
        elif not plan.firewalled:
            self.ways_in[name] += [n for n in plan.names if name in self.ways_in[n]]
        elif self.formed and crashes == 1 and whole and len(plan.jobs) == 1:
            graph = plan.neighbors(0)
            dialable = [n for n in graph[name] if n in others]
            graph.remove_node(name)
            if not (dialable and nx.is_connected(graph)):
                return
            self.ways_in[name] = [self.rng.choice(dialable)]
        else:
            return
        self._hosts[name] = self._new_host()
        self.note(name, f"moves, and joins {self.ways_in[name]}")

    def _freeze(self, name, fault):
        process = self.now(name).process
        process.freeze()
        return process.thaw

    def _twin(self, name, fault):
        """A frozen daemon is taken for dead and replaced elsewhere, and then thaws after all."""
        thaw = self._freeze(name, fault)
        self._move(name)
        self._start(name)
        return thaw

    def _long_step(self, name, fault):
        process = self.now(name).process
        process.long_steps.append(fault.seconds)
        return process.long_steps.clear

    def _an_end(self, name):
        ends = [end for end in self.network.ends if end.process.name == name]
        return [self.rng.choice(ends)] if ends else []

    def _reset(self, name, fault):
        for end in self._an_end(name):
            end.vanish(loudly=True)

    def _one_sided_reset(self, name, fault):
        for end in self._an_end(name):
            end.silent = True
            end.vanish(loudly=False)

    def _silent_link(self, name, fault):
        for end in self._an_end(name):
            end.silent = end.peer.silent = True

    def _partition(self, name, fault):
        others = [other for other in self.plan.names if other != name]
        far = self.rng.sample(others, self.rng.randint(1, len(others)))
        pairs = [(a, b) for a in self.plan.names if a not in far for b in far]
        self.note(name, f"is cut off from {far}")
        return self._block(pairs + [pair[::-1] for pair in pairs])

    def _deafness(self, name, fault):
        return self._block([(other, name) for other in self.plan.names])

    def _block(self, pairs):
        self.network.blocked.update(pairs)
        return partial(self.network.blocked.subtract, pairs)
