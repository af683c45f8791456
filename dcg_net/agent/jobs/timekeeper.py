"""Rings the present job's alarms, and does what each calls for."""

import asyncio
import math
from collections.abc import Callable
from dataclasses import replace

from dcg_net.agent.jobs.absence import Absences
from dcg_net.agent.jobs.clock import Alarm, Clock, Deadline
from dcg_net.agent.jobs.job import Call, Job, Stage
from dcg_net.agent.jobs.order import Key
from dcg_net.agent.jobs.roll_call import RollCaller
from dcg_net.agent.jobs.work import SkippedStages
from dcg_net.agent.membership.membership import Membership
from dcg_net.agent.settings import AgentSettings
from dcg_net.net.messages import Absent, RollCall, Stop

QUEUE_FIRST_SECONDS = 1.0
"""Added to a submitted job's patience, since the queue knows better who lacks the job."""


class Timekeeper:
    def __init__(
        self,
        membership: Membership,
        settings: AgentSettings,
        job: Callable[[], Job | None],
        stop_all: Callable[[Stop], None],
    ) -> None:
        self._membership, self._settings = membership, settings
        self._job, self._stop_all = job, stop_all
        self._loop = asyncio.get_running_loop()
        self._roll = RollCaller(membership, settings.peer_timeout)
        self._timer: asyncio.Handle | None = None
        self._rings_at = math.inf
        self._wind_up_seconds = 0.0
        """From stopping the iterations to the answer, in the latest jobs that had to."""

    def clock_for(self, call: Call, key: Key) -> Clock:
        if call.deadline is None:
            return Clock(self._settings.patience, None)
        deadline = Deadline(call.deadline, call.began + call.deadline)
        # Between two jobs of a call, a peer may be busy with its own part.
        grace = max(call.grace, deadline.silence(self._settings.peer_timeout) * bool(key.part))
        lead = min(self._wind_up_seconds, call.deadline * 2 / 3)
        deadline = replace(deadline, excused_until=self._loop.time() + grace, lead=lead)
        return Clock(self._settings.patience, deadline)

    def start(self, job: Job) -> None:
        now, clock, key = self._loop.time(), job.clock, job.key
        clock.wait(now, key.is_stepped, QUEUE_FIRST_SECONDS * key.is_submitted)
        job.overdue = clock.deadline is not None and clock.deadline.due <= now
        self._arm(job)

    def bears_setback(self, job: Job) -> bool:
        """An attempt that had begun was cut short. Patience runs again."""
        job.clock.wait(now := self._loop.time())
        self._arm(job)
        return job.clock.bears_setback(now, job.work.iterations)

    def answered(self, job: Job) -> None:
        """The lead rises at once and falls slowly, as lateness costs more than an iteration."""
        if job.hurried_at is not None and not job.skipped:
            seconds = self._loop.time() - job.hurried_at
            self._wind_up_seconds = max(seconds, 0.9 * self._wind_up_seconds)
        job.clock.rest()

    def hear(self, notice: RollCall | Absent) -> None:
        job, now = self._job(), self._loop.time()
        ours = job if job and job.key == notice.job else None
        if isinstance(notice, Absent):
            if ours:
                self._roll.note(notice, ours)
            return
        if ours and notice.deadline is not None:
            ours.clock.adopt(now, notice.deadline, self._settings.peer_timeout)
            self._arm(ours)
        self._roll.answer(notice, job, now)

    def _arm(self, job: Job) -> None:
        """A timer that is too early is left to ring in vain, which costs less than a new one."""
        when = job.clock.next
        if when is not None and when < self._rings_at:
            if self._timer:
                self._timer.cancel()
            self._timer, self._rings_at = self._loop.call_at(when, self._ring), when

    def _ring(self) -> None:
        job, now = self._job(), max(self._loop.time(), self._rings_at)
        self._timer, self._rings_at = None, math.inf
        if job is None or (when := job.clock.next) is None:
            return
        alarm = job.clock.ring(now) if when <= now else None
        self._arm(job)
        if alarm is Alarm.ANNOUNCE:
            self._membership.spread_progress()
        elif alarm is Alarm.ROLL_CALL:
            self._roll.call(job)
        elif alarm is Alarm.GIVE_UP:
            self._membership.end_doubt()
            if job.machine.state is not Stage.ENDED:
                self._stop_all(self._roll.verdict(job, self._settings.patience, "--patience"))
        elif alarm is Alarm.HURRY:
            job.hurried_at = now
            job.work.hurry()
        elif alarm:
            self._press_on(job, now)

    def _press_on(self, job: Job, now: float) -> None:
        """The deadline has passed: find what holds the job up, and do without it or give up."""
        deadline, beats = job.clock.deadline, job.clock.beats
        assert deadline is not None
        job.overdue = True
        job.work.hurry()
        watching = now >= deadline.excused_until
        standstill = job.clock.standstill(now, self._membership.rounds_made)
        # A roll call cannot find every absence, and the deadline must hold all the same.
        stuck = min(standstill, now - deadline.excused_until) > 4 * deadline.silence(
            self._settings.peer_timeout
        )
        if beats and watching and (stuck or self._roll.misses_anyone(job)):
            self._stop_all(self._roll.verdict(job, deadline.seconds, "--deadline"))
            return
        busy = job.attempt[1].busy if job.attempt else None
        outlasts = now >= deadline.due + (job.skipped + 1) * deadline.step_allowance
        if busy == "set-up" or (busy and (outlasts or job.is_gathering)):
            job.skipped = SkippedStages(min(job.skipped + 1, SkippedStages.SET_UP_AND_PRODUCT))
            self._membership.new_epoch()
        elif not watching:
            job.absences = Absences()
        # Less and less often, lest the asking hold up a swarm that is merely slow.
        held_up = standstill > 0 or job.is_gathering
        if watching and held_up and (beats.bit_count() == 1 or beats % 16 == 0):
            self._roll.call(job)
