"""Takes one agent's calls in their order, and sees each job through faults to its end.

    begin       gives a call's next job its key, and starts its clock
    _advance    starts an attempt, once membership has a channel
    _attempt    agrees with the others, does the work, and waits until all hold their answers
    _interrupt  aborts the attempt when its epoch ends; the next `Ready` leads to `_advance` again
    _finish     returns the answer, or `_fail` raises the error

A call has one or more jobs. An epoch lasts as long as its channel: a lost link begins the next.

Membership's events come in by `_handle`. To end a job early, as the timekeeper does, `stop_all`
floods a `Stop`, which comes back as an event here too. `job.py` has the table of stages.
"""

import asyncio
import logging
import secrets
from functools import partial
from typing import Any, TypeVar

from dcg_net.agent.jobs import absence
from dcg_net.agent.jobs.absence import Absences, as_error
from dcg_net.agent.jobs.agreement import Agreement, Behind, Refused
from dcg_net.agent.jobs.job import Call, HeldAnswer, Job, Stage, Trigger
from dcg_net.agent.jobs.meter import Meter
from dcg_net.agent.jobs.order import Key, Order
from dcg_net.agent.jobs.timekeeper import Timekeeper
from dcg_net.agent.jobs.work import NewIndices, SkippedStages, Work
from dcg_net.agent.membership import events
from dcg_net.agent.membership.membership import Membership
from dcg_net.agent.settings import AgentSettings
from dcg_net.errors import DcgError, InputError, StepMissed
from dcg_net.net.channel import Channel
from dcg_net.net.log import Log
from dcg_net.net.messages import NO_STEP, Absent, RollCall, Stop
from dcg_net.net.rounds import PeerFault
from dcg_net.net.runner import Runner, outcome_of, quiet_context

T = TypeVar("T")

_BUSY = "This agent is already at a job. Await one call before the next."


class Conductor:
    def __init__(
        self, membership: Membership, settings: AgentSettings, log: Log, meter: Meter
    ) -> None:
        self.job: Job | None = None
        self.finished = False
        """Whether the last job has ended well."""
        self.calls_made = 0
        self._membership, self._settings, self._log, self._meter = membership, settings, log, meter
        self._loop = asyncio.get_running_loop()
        self._call: Call | None = None
        self._order = Order()
        self._drop_notice: Stop | None = None
        self._time = Timekeeper(membership, settings, lambda: self.job, self.stop_all)
        self._context = quiet_context()
        membership.subscribe(self._handle)
        membership.set_job_probe(lambda: self.job is not None)

    # Calls.

    def begin(
        self, call: Call, work: Work[T], held: HeldAnswer | None = None, waited: float = 0.0
    ) -> asyncio.Future[T]:
        """Start the next job of a call that was made `waited` seconds ago.

        `held` is an answer from an earlier life, which counts if the swarm says so.
        """
        membership, now = self._membership, self._loop.time()
        key = self._accept(call, now - waited)
        agreement = Agreement(key, f"{call.kind} {work.terms}".lstrip())
        clock = self._time.clock_for(call, key)
        job = self.job = Job(call, work, agreement, clock, self._loop.create_future(), held)
        self._meter.start(job)
        after_success, self.finished = self.finished, False
        # Each of the next steps may end the job, which clears `self.job`.
        if held:
            self._handle(events.Finished(membership.last_finished))
        if self.job:
            self._fail_if_impossible(job)
        if self.job:
            if key.is_stepped and not after_success:
                membership.spread_progress()
            self._time.start(job)
            self._advance()
        return job.outcome

    def open_call(self, call: Call) -> Key:
        """Accept a call that has no job, and return the next key. It counts only with a step."""
        if call.step is not None:
            return self._accept(call, self._loop.time()).following()
        if self._call:
            raise InputError(_BUSY)
        self._call = call
        return self._order.next

    def pause(self) -> bool:
        """Say whether this agent is between two jobs, and abort an agreement that is under way."""
        if self.job and self.job.machine.state is Stage.AGREEING:
            self._membership.new_epoch()
        return self.job is None or self.job.is_gathering

    def take_drop_notice(self) -> Stop | None:
        """Return the news that this agent was dropped, if no call has reported it yet."""
        news, self._drop_notice = self._drop_notice, None
        return news

    def missed_step(self, key: Key, reached: tuple[int, int]) -> StepMissed:
        step = key.first_open_step(reached)
        if key.step == reached[0]:
            # It has lost its place in this step, so its later calls there must pair with none.
            self._reach(Key(step, 0))
            self._membership.spread_progress()
        own = f"Step {key.step} is over" if key.is_stepped else "This call has no step"
        return StepMissed(f"{own}: the others are further on. Go on with step={step}.", step)

    def end_call(self, call: Call, why: str | Exception | None = None) -> None:
        """End a call of many jobs, or with a reason `why` give up any call.

        One that is cancelled before its first job counts all the same.
        """
        if isinstance(why, str) and call.key is None and self._call is None:
            try:
                self._accept(call, 0.0)
            except InputError:
                return
        if self._call is call:
            if why is not None:
                self.withdraw(why)
            self._release(call)

    def withdraw(self, why: str | Exception) -> None:
        """End the present call, or else the next, on every agent, and tell them `why`."""
        if not self._membership.is_refused or self.job:
            progressed = bool(self.job and self.job.work.iterations)
            self.stop_all(absence.withdrawal(self._settings.name, why, progressed))

    def stop_all(self, stop: Stop, key: Key | None = None) -> None:
        """End the job of that `key`, by default the present one, on every agent."""
        key = key or (self.job.key if self.job else self._call.key if self._call else None)
        fields: dict[str, Any] = {"job": tuple(key or self._order.next)}
        if key is None:
            fields["leaver"] = self._membership.roster.own.incarnation
        elif key.is_submitted:
            fields["serial"] = secrets.randbits(62)
        self._membership.announce(stop.model_copy(update=fields))

    def confirm(self) -> None:
        """Finish the present job, since the launcher has all of its answers."""
        if self.job and self.job.held:
            self._finish(self.job)
        self.retract()

    def retract(self) -> None:
        """Drop the present job at this agent only. The others go on waiting for it."""
        if job := self.job:
            self._end(job, None)
            job.outcome.cancel()

    def _accept(self, call: Call, began: float) -> Key:
        if self._call is None and call.key is None:
            key = self._order.key(call.step) if call.number is None else Key(NO_STEP, call.number)
            self._call, call.key, call.began = call, key, began
            self.calls_made += 1
            self._reach(key)
        elif self._call is not call or self.job:
            raise InputError(_BUSY)
        assert call.key is not None
        return call.key

    def _release(self, call: Call) -> None:
        if self._call is call:
            self._call = None
            if call.key and not call.key.is_submitted and self._membership.roster.agents:
                self._order.last, self._order.next = call.key, call.key.following()
                self._reach(self._order.next)

    def _reach(self, key: Key) -> None:
        if key.is_stepped:
            self._membership.note_reached(key[:2])

    def _fail_if_impossible(self, job: Job) -> None:
        """End a job that cannot be done any more."""
        membership = self._membership
        stop = self._order.stop_for(job.key)
        if stop and stop.leaver:
            stop = stop if membership.roster.is_member(stop.leaver) else None
        if membership.failure:
            self._fail(as_error(membership.failure))
        elif membership.is_known_outsider and not job.key.is_submitted:
            self._fail(as_error(self.take_drop_notice() or absence.outside(membership)))
        elif stop:
            self._fail(absence.job_error(self._membership, job.key, stop, late=True))
        elif gone := membership.departed():
            self._departed(gone)
        if membership.reached:
            self._handle(events.Overtaken())

    # An attempt.

    def _advance(self) -> None:
        """Start an attempt, if the job waits for one and a channel is ready."""
        if self.job and self.job.machine.state is Stage.WAITING:
            self._membership.declare(self.job.work.indices)
        job = self.job
        if job and job.machine.state is Stage.WAITING and (channel := self._membership.channel()):
            if job.pending_stop:
                self.stop_all(job.pending_stop)
                return
            job.machine.must_take(Trigger.LINKED)
            finish, failed = partial(self._finish, job), partial(self._attempt_failed, job)
            attempt, context = self._attempt(job, channel), self._context.copy()
            runner = Runner(attempt, finish, failed, context, channel.stopwatch)
            job.attempt = runner, channel
            runner.step()

    async def _attempt(self, job: Job, channel: Channel) -> None:
        roster, resumed = self._membership.roster, job.has_begun
        newcomer = job.call.number is None and not roster.settled
        skipped = max(job.skipped, SkippedStages(job.overdue))
        # 1. Agree on the job, and reduce its facts.
        facts, job.skipped = await job.agreement.reach(
            channel, job.work, skipped, newcomer, roster.restarted
        )
        job.machine.must_take(Trigger.AGREED)
        job.held, job.absences = None, Absences()
        job.clock.agreed()
        self._membership.agreed()
        channel.jobs += 1
        level = logging.INFO if resumed or job.work.terms.startswith("solve") else logging.DEBUG
        self._log.log(
            level, "%s in epoch %d", "Resumed" if resumed else "Began a job", roster.epoch
        )
        # 2. Do the work, and hold its answer.
        solve_id = f"{channel.tag:016x}-{channel.jobs}"
        job.held = HeldAnswer(
            solve_id, await job.work.perform(channel, facts, job.skipped, solve_id)
        )
        job.machine.must_take(Trigger.ANSWERED)
        # 3. Wait until all hold theirs. A launcher says so by `confirm`, in place of a barrier.
        if job.call.gathered:
            self._meter.stop(job.held.value)  # the launcher's word may be long in coming
            self._time.answered(job)
            await outcome_of(self._loop.create_future())
        await channel.barrier()
        self._time.answered(job)
        job.attempt = None

    def _attempt_failed(self, job: Job, error: Exception) -> None:
        if isinstance(error, Refused):
            job.attempt = None  # raised between rounds, so the channel is clean
            self._membership.refused()
            self._fail(error)
        elif isinstance(error, NewIndices):
            self._begin_again(job)
        elif isinstance(error, Behind):
            self._fall_behind(job, error)
        elif isinstance(error, PeerFault):
            name = error.link.name
            message = f"{name} sent {error}; check that all agents run the same release."
            self.stop_all(absence.peer_lost(message, [name]))
        else:
            job.cause = None if isinstance(error, InputError) else error
            self.withdraw(error)

    def _begin_again(self, job: Job) -> None:
        job.attempt = None
        job.machine.must_take(Trigger.INTERRUPTED)
        self._time.bears_setback(job)
        self._advance()

    def _fall_behind(self, job: Job, behind: Behind) -> None:
        """End a job that the other agents have gone past."""
        if behind.latest[:2] == job.key[:2]:
            name = self._settings.name
            message = f"{name} came back in the middle of this call; all must make it again."
            self.stop_all(absence.peer_lost(message, [name]), behind.latest._replace(part=0))
            return
        job.attempt = None
        self._reach(behind.latest)
        self._handle(events.Overtaken())
        self._fail(behind)

    def _interrupt(self, job: Job) -> None:
        gathering = job.is_gathering
        if not (job.attempt and job.machine.takes(Trigger.INTERRUPTED)):
            return
        job.attempt[0].abort()
        job.attempt = None
        lost = self._membership.unreachable_partners()
        if not (gathering or self._time.bears_setback(job)) and lost:
            job.pending_stop = absence.relapse(self._membership, lost)
        self._finish_if_confirmed()

    # The end.

    def _finish(self, job: Job, _: None = None) -> None:
        assert job.held is not None
        self._membership.note_finished(job.held.solve_id)
        self.finished = True
        self._end(job, job.held.value, goes_on=bool(job.call.kind))
        job.work.end(None)
        if not job.outcome.done():
            job.outcome.set_result(job.held.value)

    def _finish_if_confirmed(self) -> None:
        """Return the held answer, if gossip says that some agent has passed the last wait."""
        job, membership = self.job, self._membership
        if job and job.held and job.held.solve_id == membership.last_finished != "":
            self._finish(job)
            membership.spread_progress()

    def _fail(self, error: DcgError) -> None:
        self._finish_if_confirmed()
        if job := self.job:
            error.__cause__ = job.cause
            self._end(job, error)
            job.work.end(error)
            if not job.outcome.done():
                job.outcome.set_exception(error)

    def _end(self, job: Job, outcome: object, goes_on: bool = False) -> None:
        self._meter.stop(outcome)
        at_rest = job.is_at_rest
        job.machine.must_take(Trigger.END)
        self.job, job.call.key = None, job.key._replace(part=job.key.part + 1)
        if not goes_on:
            self._release(job.call)
        if job.attempt:
            job.attempt[0].abort()
            job.attempt = None
            if not at_rest:  # frames of its last round may still be under way
                self._membership.new_epoch()

    def _departed(self, names: list[str]) -> None:
        membership = self._membership
        self._finish_if_confirmed()
        if self.job is None or (self.job.key.is_submitted and not self.job.has_begun):
            return  # a serving daemon may be back in time for a job that waits
        if membership.roster.settled or membership.last_finished:
            self.stop_all(absence.departure(names))

    def _regrouped(self, event: events.Regrouped) -> None:
        self._drop_notice = None
        if event.removed:
            self._order.forget_stops()
        if event.in_step and not (self._call and self._call.key):
            self._order.fall_in(key := Key(*event.view.next_call))
            self._reach(key)

    def _left_out(self) -> None:
        stop = absence.dropped(self._membership)
        self._finish_if_confirmed()
        self._drop_notice = None if self.job else stop
        self._fail(as_error(stop))
        self._order = Order()

    # Events.

    def _handle(self, event: events.Event) -> None:
        job, membership = self.job, self._membership
        match event:
            case events.Ready():
                self._advance()
            case events.Interrupted() if job:
                self._interrupt(job)
            case events.Finished(solve_id) if job and job.held and solve_id:
                if job.held.solve_id == solve_id:
                    membership.note_finished(solve_id)
                    # The last wait is about to end by itself. To cut it short would cost an epoch.
                    if job.machine.state is not Stage.HOLDING:
                        self._finish_if_confirmed()
            case events.Overtaken() if job and job.is_gathering and job.call.number is None:
                if (reached := membership.reached) and job.key[:2] < reached:
                    self._fail(self.missed_step(job.key, reached))
            case events.Linked(link):
                for stop in self._order.recent_stops():
                    link.tell(stop.frame())
            case events.Left(name):
                self._departed([name])
            case events.Failed(stop):
                self._fail(as_error(stop))
            case events.Regrouped():
                self._regrouped(event)
            case events.LeftOut():
                self._left_out()
            case events.Answered() if job:
                self._fail_if_impossible(job)
            case Stop():
                self._order.remember(event)
                if job and job.key.is_ended_by(event):
                    self._order.stop_for(job.key)  # which uses a leaver's stop up
                    self._fail(absence.job_error(self._membership, job.key, event, late=False))
            case RollCall() | Absent():
                self._time.hear(event)
