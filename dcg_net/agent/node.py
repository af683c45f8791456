"""One agent on the running event loop: it takes jobs, and sees each through faults to its end.

An attempt at a job is: agree, work, hold the answer, and wait until all hold theirs. A fault aborts
the attempt and starts the patience clock, which the next agreement stops. An agent that has passed
the last wait never takes the job up again. It tells its peers that the job is finished, and they
return the answers that they hold. So no two agents return answers from different attempts.
"""

import asyncio
import logging
import secrets
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeVar, cast

from dcg_net.agent.absence import Patience, relapse
from dcg_net.agent.agreement import Agreement, OutOfStep, Refused
from dcg_net.agent.desk import Desk
from dcg_net.agent.membership import Membership
from dcg_net.agent.settings import AgentSettings
from dcg_net.agent.status import Phase, describe_agent
from dcg_net.agent.stops import as_error, withdrawal
from dcg_net.agent.work import Keep, Solve, Work
from dcg_net.errors import DcgError, InputError, SwarmError
from dcg_net.net.channel import Channel
from dcg_net.net.limits import MAX_CLIENTS, MAX_STRANGERS
from dcg_net.net.link import Link
from dcg_net.net.log import Log
from dcg_net.net.loop import allow_open_files
from dcg_net.net.messages import Absent, Notice, RollCall, Stop
from dcg_net.net.rounds import PeerFault
from dcg_net.net.runner import Runner
from dcg_net.solvers.result import Result
from dcg_net.solvers.solver import Solver
from dcg_net.solvers.task import Progress, Task
from dcg_net.values.names import listing

T = TypeVar("T")

GOODBYE_SECONDS = 1.0

DOOM_SECONDS = 3.0
"""How long a swarm that cannot form stays up, to tell the daemons that are just starting."""

SUBMITTED = 2**62
"""Job numbers from here up stand for ids, which may be used again. Those below count calls."""

_REMEMBERED_STOPS = 16


class Service(Protocol):
    """What a daemon that stays up adds."""

    def noticed(self, notice: Notice) -> None: ...

    def greet(self, link: Link) -> None: ...

    def roster_changed(self) -> None: ...


@dataclass
class Job:
    work: Work[Any]
    agreement: Agreement
    counted: bool
    """Whether its number came from counting this agent's calls."""
    outcome: asyncio.Future[Any]
    patience: Patience
    held: tuple[str, Any] | None = None
    runner: Runner[Any] | None = None
    cause: Exception | None = None
    last_word: Stop | None = None
    """Ends the job as soon as the links are back, so that the neighbors hear it."""


class Node:
    def __init__(
        self, settings: AgentSettings, *, secret: bytes = b"", incarnation: int | None = None
    ) -> None:
        self.settings, self.log = settings, Log(settings.name)
        self.desk = Desk(self.status)
        self.serve = self.desk.serve
        self.service: Service | None = None
        if incarnation is None:
            incarnation = secrets.randbits(62) + 1
        self.membership = Membership(settings, incarnation, secret, self, self.log)
        self._loop = asyncio.get_running_loop()
        self._solver = Solver()
        self._job: Job | None = None
        self._next_number = 0
        self._stops: dict[int, Stop] = {}
        self._doom: Stop | None = None
        self._stay_until = 0.0
        self._last_job_finished = self._refused = False
        self._progress = Progress()
        """Of the latest solve."""

    async def start(self) -> None:
        allow_open_files(0, 2 * self.settings.agents + MAX_STRANGERS + MAX_CLIENTS + 256)
        await self.membership.start()

    async def solve(
        self,
        task: Task,
        *,
        number: int | None = None,
        keep: Keep | None = None,
        kept: Result | None = None,
    ) -> Result:
        """`kept` is what `keep` got in an earlier life: the answer, if the swarm says so."""
        work = Solve(task, self._solver, keep)
        held = (kept.solve_id, kept) if kept and kept.block_id == work.digest.hex() else None
        self._progress = task.progress
        try:
            result = await self.run(work, number, held)
        except SwarmError as error:
            error.result = work.unfinished(error, self.settings.agents)
            raise
        self.log.info("%s", result.message)
        return result

    async def run(
        self, work: Work[T], number: int | None = None, held: tuple[str, Any] | None = None
    ) -> T:
        if self._job:
            raise InputError("This agent is already at a job. Await one call before the next.")
        agreement = Agreement(self._next_number if number is None else number)
        patience = Patience(self.settings.patience, self._call_roll, self._give_up)
        outcome = self._loop.create_future()
        job = self._job = Job(work, agreement, number is None, outcome, patience, held)
        self._last_job_finished = False
        if held:
            self.heard_finished(self.membership.finished)
        if stop := self._doom or self._stops.get(agreement.number):
            self._fail(as_error(stop))
        elif gone := self.membership.gone():
            self.departed(*gone)
        if self._job:
            patience.start()
            self.membership.declare(work.indices)
            self.advance()
        try:
            return cast(T, await job.outcome)
        except asyncio.CancelledError:
            if self._job is job:
                self.withdraw("had its call cancelled")
            raise

    def withdraw(self, why: str | Exception) -> None:
        """End the current job, or else the next, on every agent, and tell them `why`."""
        if not self._refused:
            progressed = bool(self._job and self._progress.iterations)
            self.stop_all(withdrawal(self.settings.name, why, progressed))

    async def close(self, linger: bool = True) -> None:
        """With `linger`, first see that every partner knows that the last job is finished."""
        try:
            if self._job:
                self.withdraw("was closed")
            if linger and self._doom:
                await asyncio.sleep(self._stay_until - self._loop.time())
            if not self._refused:  # the swarm waits on for the agent that this one is not
                linger = linger and self._last_job_finished
                seconds = max(self.settings.patience if linger else 0, GOODBYE_SECONDS)
                await self.membership.leave(seconds, linger)
        finally:
            await self.membership.close()

    def status(self) -> dict[str, Any]:
        return describe_agent(self.membership, self._phase(), self._progress)

    def _phase(self) -> Phase:
        job, roster = self._job, self.membership.roster
        if job is None:
            return "idle" if len(roster.members) == roster.agents else "forming"
        if not job.patience.running:
            return "finishing" if job.held else "solving"
        return "recovering" if job.agreement.inputs else "forming"

    # An attempt.

    def advance(self) -> None:
        job = self._job
        if job and job.runner is None and (channel := self.membership.channel()):
            if job.last_word:
                self.stop_all(job.last_word)
                return
            finish = partial(self._finish, job)
            job.runner = Runner(self._attempt(job, channel), finish, self._attempt_failed)
            job.runner.step()

    async def _attempt(self, job: Job, channel: Channel) -> None:
        roster = self.membership.roster
        newcomer = job.counted and not roster.settled
        resumed = bool(job.agreement.inputs)
        facts = await job.agreement.reach(channel, job.work, newcomer, roster.restarted)
        job.patience.stop()
        job.held, self._refused = None, False
        self.membership.agreed()
        channel.jobs += 1
        level = logging.INFO if resumed or isinstance(job.work, Solve) else logging.DEBUG
        self.log.log(level, "%s in epoch %d", "Resumed" if resumed else "Began a job", roster.epoch)
        solve_id = f"{channel.tag:016x}-{channel.jobs}"
        job.held = solve_id, await job.work.perform(channel, facts, solve_id)
        await channel.barrier()
        job.runner = None

    def _finish(self, job: Job, _: None = None) -> None:
        assert job.held is not None
        self.membership.finished, value = job.held
        self._last_job_finished = True
        self._end(job)
        if not job.outcome.done():
            job.outcome.set_result(value)

    def _attempt_failed(self, error: Exception) -> None:
        assert self._job is not None
        if isinstance(error, Refused | OutOfStep):  # raised between rounds: the channel is clean
            self._refused = isinstance(error, Refused)
            self._job.runner = None
            self._fail(error)
        elif isinstance(error, PeerFault):
            name = error.link.name
            message = f"{name} sent {error}; check that all agents run the same release."
            self.stop_all(Stop(status="peer_lost", message=message, missing=(name,)))
        else:
            if not isinstance(error, InputError):
                self._job.cause = error
            self._refused = False
            self.withdraw(error)

    def _end(self, job: Job) -> None:
        self._job = None
        job.patience.stop()
        if job.agreement.number < SUBMITTED:
            self._next_number = job.agreement.number + 1
        if job.runner:  # it was cut short, and frames of its last round may still be under way
            job.runner.abort()
            self.membership.new_epoch()

    def _fail(self, error: DcgError) -> None:
        if job := self._job:
            error.__cause__ = job.cause
            self._end(job)
            if not job.outcome.done():
                job.outcome.set_exception(error)

    def stop_all(self, stop: Stop) -> None:
        number = self._job.agreement.number if self._job else self._next_number
        serial = secrets.randbits(62) if number >= SUBMITTED else 0
        stop = stop.model_copy(update={"job": number, "serial": serial})
        self.membership.gossip.flood(stop)
        self.noticed(stop)

    # Patience.

    def _call_roll(self) -> None:
        assert self._job is not None
        call = RollCall(job=self._job.agreement.number, tag=self.membership.roster.tag)
        if self.membership.gossip.flood(call):
            self._answer_roll(call)  # another's call will not be news here, and it may end first

    def _answer_roll(self, call: RollCall) -> None:
        job, roster = self._job, self.membership.roster
        at_it = job and job.agreement.number == call.job
        lost_count = job and not roster.settled and roster.own.name in roster.restarted
        idle = () if at_it or lost_count else (roster.own.name,)
        if (lost := tuple(self.membership.unreachable())) or idle:
            answer = Absent(job=call.job, tag=call.tag, lost=lost, idle=idle)
            self.membership.gossip.flood(answer)
            self.noticed(answer)

    def _give_up(self) -> None:
        assert self._job is not None
        absences, refused = self._job.patience.absences, self._job.agreement.refused
        self.stop_all(absences.verdict(self.membership, self.settings.patience, refused))

    # What the membership reports.

    def interrupted(self) -> None:
        if self.service:
            self.service.roster_changed()
        if (job := self._job) and job.runner:
            job.runner.abort()
            job.runner = None
            worth_it = job.patience.running or job.patience.bears_setback(self._progress.iterations)
            job.patience.start()
            if not worth_it and (lost := self.membership.unreachable()):
                job.last_word = relapse(self.membership, lost)

    def noticed(self, notice: Notice) -> None:
        job, roster = self._job, self.membership.roster
        number = job.agreement.number if job else None
        if isinstance(notice, Stop) and notice.job is None:
            if not roster.settled:
                self._meet_doom(notice)
        elif isinstance(notice, Stop) and notice.job is not None:
            if notice.job < SUBMITTED:
                self._stops.setdefault(notice.job, notice)
                if len(self._stops) > _REMEMBERED_STOPS:
                    del self._stops[next(iter(self._stops))]
            if notice.job == number:
                self._fail(as_error(notice))
        elif isinstance(notice, RollCall):
            self._answer_roll(notice)
        elif isinstance(notice, Absent) and job and notice.job == number:
            job.patience.absences.lost.update(notice.lost)
            job.patience.absences.idle.update(notice.idle)
        if self.service:
            self.service.noticed(notice)

    def greet(self, link: Link) -> None:
        if self._doom:
            stay = max(self._stay_until - self._loop.time(), 0.0)
            link.tell(self._doom.model_copy(update={"stay": stay}).frame())
        if self.service:
            self.service.greet(link)

    def heard_finished(self, solve_id: str) -> None:
        if (job := self._job) and job.held and job.held[0] == solve_id != "":
            self._finish(job)
            self.membership.gossip.announce(solve_id)
        elif not self.membership.finished:  # restarted, and perhaps the news's only way onward
            self.membership.finished = solve_id
            self.membership.gossip.announce(solve_id)

    def departed(self, *names: str) -> None:
        if self._job and (self.membership.roster.settled or self.membership.finished):
            message = f"{listing(names)} left the swarm; every agent must stay for every job."
            self.stop_all(Stop(status="peer_lost", message=message, missing=names))

    def conflict(self, message: str) -> None:
        stop = Stop(job=None, status="bad_input", message=message, stay=DOOM_SECONDS)
        self.membership.gossip.flood(stop)
        self._meet_doom(stop)
        if self.service:
            self.service.noticed(stop)

    def _meet_doom(self, stop: Stop) -> None:
        if self._doom is None:
            stay = min(stop.stay, self.settings.patience)
            self._doom, self._stay_until = stop, self._loop.time() + stay
        self._fail(as_error(stop))

    @property
    def doom(self) -> DcgError | None:
        """Why this agent can never take part, if so."""
        return as_error(self._doom) if self._doom else None
