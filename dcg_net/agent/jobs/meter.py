"""How far an agent's solves and optimizations have come, and where their time went."""

from collections import Counter
from time import perf_counter
from typing import Any, NamedTuple

from dcg_net.agent.jobs.job import Job
from dcg_net.agent.jobs.work import Figures
from dcg_net.errors import DcgError, SwarmError
from dcg_net.net.rounds import Traffic
from dcg_net.solvers.stopwatch import Stopwatch


class Usage(NamedTuple):
    """What a job has taken at one agent, from its call on."""

    seconds: float = 0.0
    computing: float = 0.0
    global_sums: int = 0
    exchanges: int = 0


class Meter:
    """Keeps numbers only, and nothing of an ended job. The metrics read it from another thread.

    Sums and shares are passed over, or one after each solve would hide that solve.
    """

    def __init__(self, stopwatch: Stopwatch, traffic: Traffic) -> None:
        self.outcomes: Counter[tuple[str, str]] = Counter()
        """The ended jobs, by kind and status."""
        self.seconds = self.computing = 0.0
        self.newton_steps = 0
        """These three are sums over the ended jobs."""
        self._stopwatch, self._traffic = stopwatch, traffic
        self._running: tuple[Job, Usage] | None = None
        self._figures = Figures()
        self._last: Usage | None = None

    def start(self, job: Job) -> None:
        if job.work.kind:
            self._running = job, self._reading()

    def stop(self, outcome: Any) -> None:
        """`outcome` is the answer, the error, or None for a job that was put aside."""
        if not self._running:
            return
        job, before = self._running
        usage, figures = self._since(before), job.work.figures()
        self._running, self._figures = None, figures or Figures(job.work.kind)
        if job.has_begun:
            self._last = usage
        self.seconds += usage.seconds
        self.computing += usage.computing
        self.newton_steps += self._figures.newton_step or 0
        if outcome is not None:
            is_refused = isinstance(outcome, DcgError) and not isinstance(outcome, SwarmError)
            self.outcomes[job.work.kind, "bad_input" if is_refused else outcome.status] += 1

    def figures(self) -> Figures:
        """Those of the running job once it has any, and else of the last."""
        running = self._running
        return (running and running[0].work.figures()) or self._figures

    def usage(self) -> Usage | None:
        """That of the last job, or of the running one once it has lasted longer.

        In a control loop, the first moments of a job would say nothing about who is slow.
        """
        running, last = self._running, self._last
        if not (running and running[0].has_begun):
            return last
        so_far = self._since(running[1])
        return last if last and last.seconds > so_far.seconds else so_far

    def _reading(self) -> Usage:
        traffic = self._traffic
        return Usage(
            perf_counter(), self._stopwatch.seconds, traffic.global_sums, traffic.exchanges
        )

    def _since(self, before: Usage) -> Usage:
        now = self._reading()
        seconds = now.seconds - before.seconds
        return Usage(
            seconds,
            max(min(now.computing - before.computing, seconds), 0.0),
            now.global_sums - before.global_sums,
            now.exchanges - before.exchanges,
        )
