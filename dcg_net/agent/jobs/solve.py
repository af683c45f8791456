"""A linear solve as a job's work. It owns all that it computes, and keeps the account."""

import time
from collections.abc import Awaitable, Callable
from functools import lru_cache
from typing import Any, NamedTuple

from dcg_net.agent.jobs.work import Figures, SkippedStages, Work, digest
from dcg_net.errors import DcgError, SwarmError
from dcg_net.net.channel import Channel
from dcg_net.net.rounds import Traffic
from dcg_net.solvers.advice import slowest_hint
from dcg_net.solvers.digests import fingerprint
from dcg_net.solvers.elimination.tree import Pass
from dcg_net.solvers.facts import Facts, MatrixInfo
from dcg_net.solvers.iteration import solve_past_deadline
from dcg_net.solvers.options import SolverOptions
from dcg_net.solvers.reduction import Max
from dcg_net.solvers.result import Result
from dcg_net.solvers.solver import Solver
from dcg_net.solvers.task import Task
from dcg_net.solvers.verdict import SolveStats, Verdict, build_result, unfinished

Keep = Callable[[Result], Awaitable[None]]
"""Gets the result before the others are told that this agent holds it."""


class _Timing(NamedTuple):
    slowest: Max[list[Any]]
    """The seconds that an agent has computed, and then its rank."""


class Solve(Work[Result]):
    kind = "solve"
    rider: Pass | None

    def __init__(
        self, task: Task, solver: Solver, agents: int, keep: Keep | None = None, job: str = ""
    ) -> None:
        self.task, self._solver, self._keep = task, solver, keep
        self.indices, self.terms = task.block.indices, terms_of(task.options)
        self.digest = _digest(task, self.terms)
        self._info: MatrixInfo | None = None
        self._agents, self._job = agents, job
        self._seconds = {"startup": 0.0, "setup": 0.0, "iterate": 0.0}
        self._attempts = 0
        self._phase, self._since = "startup", time.perf_counter()
        self._net: Channel | None = None
        self._traffic_before: dict[str, int] = {}
        self._computed_before = 0.0

    @property
    def iterations(self) -> int:
        return self.task.progress.iterations

    def figures(self) -> Figures:
        progress = self.task.progress
        ends = progress.norms[-1:] + progress.norms[:1]
        last, first = [norm * progress.unit for norm in ends] if len(ends) == 2 else (None, None)
        return Figures(self.kind, progress.iterations, last, first)

    async def facts(self, net: Channel, skipped: SkippedStages) -> Facts:
        if first := self._net is None:
            self._traffic_before = vars(net.traffic).copy()
            self._computed_before = net.stopwatch.seconds
        self._net, self._agents = net, len(net.names)
        if self._info is None and not skipped:
            self._enter("setup")
            self._info = await self._solver.matrix_info(net, self.task)
        self._enter("startup")
        info, solver = None if skipped else self._info, self._solver
        # After a fault nothing rides on the agreement, so that it gets through if anything does.
        self.rider = solver.along_tree.ride(net, self.task, info) if info and first else None
        return solver.facts(net, self.task, info)

    async def perform(
        self, net: Channel, facts: Facts, skipped: SkippedStages, solve_id: str
    ) -> Result:
        task = self.task
        task.progress.attempt = fingerprint(solve_id.encode())
        if skipped:
            self._enter("iterate")
            verdict = await solve_past_deadline(
                net, task, facts, multiply=skipped < SkippedStages.SET_UP_AND_PRODUCT
            )
        else:
            assert self._info is not None
            self._attempts += 1
            verdict = await self._solver.solve(
                net, task, self._info, facts, self.rider, self._enter
            )
        if verdict.status == "deadline":  # the method's own rounds carry sums, and no maximum
            computed = net.stopwatch.seconds - self._computed_before
            (swarm,) = await net.reduce(_Timing([computed, net.place.rank]))
            hint = slowest_hint(net.names[swarm.slowest[1]], swarm.slowest[0], len(net.names))
            verdict = verdict._replace(message=verdict.message + hint)
        result = self._result(verdict, solve_id)
        if self._keep:
            await self._keep(result)
        return result

    def hurry(self) -> None:
        self.task.progress.overdue = 1.0

    def end(self, error: DcgError | None) -> None:
        self.task.progress.abandoned = True
        if isinstance(error, SwarmError):
            error.result = self._result(unfinished(self.task, error), "")

    def _enter(self, phase: str) -> None:
        now = time.perf_counter()
        self._seconds[self._phase] += now - self._since
        self._phase, self._since = phase, now

    def _result(self, verdict: Verdict, solve_id: str) -> Result:
        self._enter("startup")
        traffic, graph = vars(Traffic()), {}
        if net := self._net:
            before, place = self._traffic_before, net.place
            traffic = {key: now - before[key] for key, now in vars(net.traffic).items()}
            graph = {net.overlap.name: {"neighbors": place.neighbors, "parent": place.parent}}
        recoveries, ids = max(self._attempts - 1, 0), (solve_id, self.digest.hex(), self._job)
        stats = SolveStats(self._agents, self._seconds.copy(), traffic, recoveries, graph, *ids)
        return build_result(self.task, verdict, stats)


_FIRST_OPTIONS = (
    "method", "preconditioner", "rtol", "atol", "max_iterations", "reorthogonalize", "rho"
)  # fmt: skip


@lru_cache(maxsize=8)
def terms_of(options: SolverOptions) -> str:
    """Stored results hold a digest of this. So a later option shows only when it is set."""
    later = options.model_dump(exclude=set(_FIRST_OPTIONS), exclude_defaults=True)
    given = {key: getattr(options, key) for key in _FIRST_OPTIONS} | later
    return " ".join(["solve", *(f"{key}={value}" for key, value in given.items())])


def block_digest(task: Task) -> bytes:
    """A result's `block_id`."""
    return _digest(task, terms_of(task.options))


def _digest(task: Task, terms: str) -> bytes:
    return digest(task.matrix_digest, task.block.s.tobytes(), terms.encode())
