"""Ends a submitted job that has waited too long for its turn, or for an agent to get it."""

import asyncio
from collections.abc import Callable

from dcg_net.agent.jobs.absence import Absences
from dcg_net.agent.jobs.clock import Deadline
from dcg_net.agent.serving import overview
from dcg_net.agent.serving.host import Host
from dcg_net.agent.serving.submission import Submission

LAST_LOOK_SECONDS = 0.25
"""How long the others may take to say which jobs they hold, before one is given up."""

OUTSIDE_SECONDS = 1.0
"""How long a job waits at a newcomer, whose admission may be on its way."""


class JobTimeouts:
    def __init__(self, node: Host, is_overdue: Callable[[Submission, bool], bool]) -> None:
        """`is_overdue` gets a job whose time is up, and whether that was its deadline."""
        self._node, self._membership, self._is_overdue = node, node.membership, is_overdue
        self._loop = asyncio.get_running_loop()

    def set(self, job: Submission, since: float) -> None:
        if job.timer:
            job.timer.cancel()
        outside = self._membership.is_known_outsider
        when, limit = since + (OUTSIDE_SECONDS if outside else self._node.settings.patience), None
        if job.deadline is not None and job.since + job.deadline < when:
            when, limit = job.since + job.deadline, Deadline(job.deadline, 0)
        job.timer = None if job.dormant else self._loop.call_at(when, self._expire, job, limit)

    def _expire(self, job: Submission, deadline: Deadline | None) -> None:
        if self._is_overdue(job, deadline is not None):
            seconds = deadline.beat if deadline else LAST_LOOK_SECONDS
            self._membership.census(lambda _: self._give_up(job, deadline), seconds)

    def _give_up(self, job: Submission, deadline: Deadline | None) -> None:
        if not self._is_overdue(job, deadline is not None):
            return
        if deadline is None and overview.is_everywhere(self._membership, job):
            self.set(job, self._loop.time())
            return
        seconds = deadline.seconds if deadline else self._node.settings.patience
        limit = "--deadline" if deadline else "--patience"
        stop = overview.lateness(self._membership, job, seconds, limit)
        self._node.jobs.stop_all(
            stop or Absences().verdict(self._membership, seconds, limit), job.key
        )
