"""A daemon that stays up, and solves each submitted job once every agent has it.

There is no leader. Each daemon floods a *bulletin* of the jobs that it holds, and picks by itself:

    submit      queues the job, or answers a repeated submit with the result that was kept
    _pick       takes the highest key that all daemons hold, or else guesses its newest job
    _start      hands the pick to the conductor, whose agreement tells if all picked the same
    _done       picks again if they did not; otherwise `_conclude` answers the clients

So all come to pick the same job, in whatever order the jobs arrived. While they come one at a time
the guess is right, and no bulletin is sent. A *census* brings all bulletins up to date. A job is an
*orphan* at a daemon where no client waits for it, and ends once it is one everywhere.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from dcg_net.agent.jobs.absence import as_error, incomplete
from dcg_net.agent.jobs.agreement import Behind, option_difference
from dcg_net.agent.jobs.clock import Deadline
from dcg_net.agent.jobs.solve import terms_of
from dcg_net.agent.membership import events
from dcg_net.agent.serving import overview
from dcg_net.agent.serving.host import Host
from dcg_net.agent.serving.recent import FinishedJob, Outcome, RecentJobs
from dcg_net.agent.serving.regroups import Reason, RegroupParticipant
from dcg_net.agent.serving.submission import INITIAL, Listener, Submission, key_of, label_of
from dcg_net.agent.serving.timeouts import JobTimeouts
from dcg_net.errors import DcgError, InputError, SwarmError
from dcg_net.net.limits import MAX_PENDING_JOBS
from dcg_net.net.messages import Bulletin, Stop
from dcg_net.solvers.options import SolverOptions

QUIET_SECONDS = 0.25
"""A job that is over within this time never shows in a bulletin."""

REPICK_SECONDS = 0.05
"""After a wrong guess: the bulletins that the others went by are still on their way."""


class Server:
    def __init__(
        self, node: Host, options: SolverOptions, deadline: float | None, max_steps: int
    ) -> None:
        """`deadline` and `max_steps` hold for jobs that come without their own."""
        self.options, self.max_steps, self.recent = options, max_steps, RecentJobs()
        self._node, self._membership, self._deadline = node, node.membership, deadline
        self._loop = asyncio.get_running_loop()
        self._pending: dict[int, Submission] = {}
        self._current: Submission | None = None
        self._next_pick: asyncio.Handle | None = None
        self._ended_lately: deque[int] = deque(maxlen=16)
        self._warned: dict[str, int] = {}
        self._ended: asyncio.Future[DcgError | None] = self._loop.create_future()
        self._timeouts = JobTimeouts(node, self._is_overdue)
        self.regroups = RegroupParticipant(node, self._fail_jobs, partial(self._end, failure=None))
        node.membership.subscribe(self._handle)
        node.membership.post_bulletin(0, terms=terms_of(options))

    async def run(self) -> None:
        """Serve until `stop`."""
        if failure := await self._ended:
            raise failure

    def stop(self, why: str) -> None:
        if self._current and self._has_begun(self._current):
            self._node.jobs.withdraw(why)
        self._node.regroup.close(why)
        name = self._node.settings.name
        self._end(SwarmError(f"{name} {why}; submit the job again.", missing=[name]), None)

    # What clients ask for.

    def submit(self, new: Submission, listener: Listener) -> Callable[[], None]:
        """Queue a job. Return what to call if its client goes before `listener` has the outcome."""
        self._check_owner(new)
        kept = self.recent.get(new.id)
        if new.key.call in self._pending or not (kept and self._is_second_try(new, kept)):
            return self._enqueue(new, listener)
        withdraw: Callable[[], None] | None = None
        gone = False

        def decide(_: object) -> None:
            nonlocal withdraw
            wanted = (set(b.jobs) - set(b.orphans) for b in self._membership.other_bulletins())
            anew = new.key.call in set(self._pending).union(*wanted)
            try:
                if not gone and anew:
                    withdraw = self._enqueue(new, listener)
                elif not gone:
                    listener(kept)
            except DcgError as error:
                listener(FinishedJob(new.id, error))

        def leave() -> None:
            nonlocal gone
            gone = True
            if withdraw:
                withdraw()

        # If another daemon has that id waiting, it is being used again.
        seconds = Deadline(new.deadline, 0).beat if new.deadline is not None else None
        self._membership.census(decide, seconds)
        return leave

    def _enqueue(self, new: Submission, listener: Listener) -> Callable[[], None]:
        if self._ended.done():
            raise SwarmError(f"{self._node.settings.name} is stopping; submit the job again.")
        job = self._pending.get(new.key.call)
        if job and job.dormant and not self._has_begun(job):
            self._remove(job)
            job = None
        if job is None:
            if len(self._pending) >= MAX_PENDING_JOBS:
                raise InputError(f"{MAX_PENDING_JOBS} jobs are waiting already. Try again later.")
            job = self._pending[new.key.call] = new
            job.since = self._loop.time()
            job.deadline = self._deadline if job.deadline is None else job.deadline
            self._timeouts.set(job, job.since)
        elif job.digest != new.digest:
            raise InputError(
                f"Job {job.label} is waiting already, with a different {job.noun}. Cancel it first."
            )
        job.listeners.append(listener)
        self._post(QUIET_SECONDS if job is new else 0)
        self._pick()
        return partial(self._leave, job, listener)

    def fetch(self, job_id: str) -> FinishedJob:
        job, label = self._pending.get(key_of(job_id).call), label_of(job_id)
        if job and not (job.dormant and job.is_orphan):
            raise InputError(
                f"Job {label} has not finished. To wait for it, make the same submit again."
            )
        if (kept := self.recent.get(job_id)) is None:
            raise InputError(
                f"{self._node.settings.name} has no result of a job {label}. It keeps only recent "
                "ones, and none over a restart: see dcg-net jobs."
            )
        return kept

    def holds(self, job_id: str) -> bool:
        """Say whether the job waits or runs here."""
        return key_of(job_id).call in self._pending

    def cancel(self, job_id: str, done: Callable[[bool], None]) -> None:
        """End the job on every daemon. `done` learns whether any held it."""
        key = key_of(job_id)
        stop = incomplete(f"Job {label_of(job_id)} was cancelled at {self._node.settings.name}.")

        def end(_: object = None) -> None:
            elsewhere = any(
                key.call in bulletin.jobs for bulletin in self._membership.other_bulletins()
            )
            held = elsewhere or key.call in self._pending
            if held:
                self._node.jobs.stop_all(stop, key)
            done(held)

        if key.call in self._pending:
            end()
        else:
            self._membership.census(end)

    def jobs(self) -> list[dict[str, Any]]:
        """List the swarm's jobs, as far as the bulletins tell."""
        job = self._node.jobs.job
        running = self._current if job and job.has_begun else None
        pending = list(self._pending.values())
        return overview.describe_jobs(self._membership, pending, running, self.recent)

    def differing_options(self) -> dict[str, str]:
        """By agent: the options that it has set otherwise than this one."""
        own = terms_of(self.options)
        others = (b for b in self._membership.other_bulletins() if b.terms not in ("", own))
        return {b.name: option_difference(b.terms, own) for b in others}

    def _is_second_try(self, new: Submission, kept: FinishedJob) -> bool:
        """Say whether `kept` is the result of the same block, and has never reached a client.

        An id may be used again, even with the same block here and other blocks elsewhere.
        """
        if kept.claimed or isinstance(kept.outcome, DcgError):
            return False
        return kept.outcome.block_id == new.digest.hex()

    def _check_owner(self, job: Submission) -> None:
        name = self._node.settings.name
        if job.owner != name and job.owner in self._membership.roster.members:
            raise InputError(
                f"This {job.noun} is {job.owner}'s, but the daemon is {name}. Submit it to "
                f"{job.owner}, or say with --name {name} that it is meant."
            )

    def _leave(self, job: Submission, listener: Listener) -> None:
        if self._pending.get(job.key.call) is job:
            job.listeners.remove(listener)
            if not job.listeners and self._has_begun(job):
                self._post(0)
                self._end_orphans()
            elif not job.listeners:
                self._node.log.info("Job %s is withdrawn: its client went away", job.label)
                self._remove(job)

    # The queue.

    def _pick(self) -> None:
        """Choose the job to try. The current one gives way only while it waits for the others."""
        current, running = self._current, self._node.jobs.job
        if self._next_pick or self._ended.done():
            return
        if current and (running is None or running.held or not running.is_gathering):
            return
        jobs = list(self._pending.values())
        ready = [job for job in jobs if overview.is_everywhere(self._membership, job)]
        guesses = [job for job in jobs if not (job.contested or job.dormant)]
        if ready:
            pick = max(ready, key=lambda job: job.key)
        elif current and self._has_begun(current):
            return
        else:
            pick = guesses[-1] if guesses else None  # type: ignore[assignment]
        if pick is not current:
            self._put_back()
            if pick:
                self._start(pick)

    def _pick_later(self, seconds: float = 0.0) -> None:
        def pick() -> None:
            self._next_pick = None
            self._pick()

        if self._pending and self._next_pick is None:
            self._next_pick = self._loop.call_later(seconds, pick)

    def _start(self, job: Submission) -> None:
        self._current = job
        outcome = job.begin(self._node, self._loop.time() - job.since)
        outcome.add_done_callback(partial(self._done, job))

    def _put_back(self) -> None:
        """Take the current job from the conductor, and leave it in the queue."""
        if job := self._current:
            job.begun, self._current = self._has_begun(job), None
            self._node.jobs.retract()
            self._timeouts.set(job, self._loop.time() if job.begun else job.since)

    def _done(self, job: Submission, outcome: asyncio.Future[Outcome]) -> None:
        if outcome.cancelled():
            return
        error = outcome.exception()
        if self._current is job:
            self._current = None
        self.regroups.attend()
        if self._pending.get(job.key.call) is not job:
            return
        if isinstance(error, Behind):  # the others picked another job
            job.contested = True
            self._timeouts.set(job, self._loop.time() if job.begun else job.since)
            self._post(0)
            self._pick_later(REPICK_SECONDS)
        else:
            assert error is None or isinstance(error, DcgError)
            self._conclude(job, error or job.part_result or outcome.result())

    def _has_begun(self, job: Submission) -> bool:
        """Say whether all daemons have ever agreed on the job, and remember if so."""
        running = self._node.jobs.job
        if job is self._current and (running is None or running.has_begun):
            job.begun = True
        return job.begun

    def _conclude(self, job: Submission, outcome: Outcome) -> None:
        self._remove(job)
        if isinstance(outcome, DcgError):
            if job.dormant and not job.begun:
                return
            self._node.log.warning("Job %s failed: %s", job.label, outcome)
            outcome = job.failure(outcome, self._membership.roster.agents)
        elif job.id == INITIAL:
            self._membership.post_bulletin(QUIET_SECONDS, initial_done=True)
        self.recent.add(kept := FinishedJob(job.id, outcome))
        for listener in job.listeners:
            listener(kept)

    def _remove(self, job: Submission) -> None:
        if job is self._current:
            self._put_back()
        if job.timer:
            job.timer.cancel()
        del self._pending[job.key.call]
        self._ended_lately.append(job.key.call)
        self._post(0)
        self._membership.flush_bulletin()  # now, before its client can bring the next job
        self._pick_later()

    def _end(self, error: DcgError, failure: DcgError | None) -> None:
        if not self._ended.done():
            self._ended.set_result(failure)
            self._fail_jobs(lambda _: error)

    def _post(self, within: float) -> None:
        jobs = self._pending.values()
        self._membership.post_bulletin(
            within,
            jobs=tuple(self._pending),
            labels=tuple(job.label for job in jobs),
            orphans=tuple(job.key.call for job in jobs if job.is_orphan),
        )

    # Jobs that end without being solved.

    def _is_overdue(self, job: Submission, timed: bool) -> bool:
        """Say whether a timeout ends the job here. The conductor times the one that it tries."""
        tried = job is self._current and (timed or self._has_begun(job))
        return self._pending.get(job.key.call) is job and not (tried or job.dormant)

    def _fail_jobs(self, reason: Reason) -> None:
        """Fail each job for which `reason` has an error, unless its outcome is on its way."""
        for job in list(self._pending.values()):
            if (job is not self._current or self._node.jobs.job) and (error := reason(job)):
                self._conclude(job, error)

    def _end_orphans(self) -> None:
        others = self._membership.roster.agents - 1
        for job in [job for job in self._pending.values() if not job.listeners]:
            if sum(job.key.call in b.orphans for b in self._membership.other_bulletins()) == others:
                stop = incomplete(f"Job {job.label} was ended, as all its clients went away.")
                self._node.jobs.stop_all(stop, job.key)

    def _refuse_misaddressed(self) -> None:
        """Check the owners again, since one may have joined after its block was queued."""
        for job in list(self._pending.values()):
            try:
                self._check_owner(job)
            except InputError as error:
                if self._has_begun(job):
                    self._node.jobs.stop_all(Stop(status="bad_input", message=str(error)), job.key)
                else:
                    self._conclude(job, error)

    # Events.

    def _handle(self, event: events.Event) -> None:
        match event:
            case events.Failed(stop):
                self._end(as_error(stop), as_error(stop))
            case Stop(job=(_, number, _)) if number in self._pending:
                if (job := self._pending[number]) is not self._current:
                    self._conclude(job, as_error(event))
            case events.Answered() | events.Regrouped(entered=True):
                for job in self._pending.values():
                    self._timeouts.set(job, job.since)
            case Bulletin() | events.Ready():
                # News of a job that is over here must not draw every later one into the bulletins.
                if isinstance(event, Bulletin) and set(event.jobs).difference(self._ended_lately):
                    self._membership.flush_bulletin()
                self._refuse_misaddressed()
                if not isinstance(event, Bulletin) or event.terms != terms_of(self.options):
                    self._warn_of_other_options()
                self._read_bulletins()
                self._pick_later()

    def _warn_of_other_options(self) -> None:
        members = self._membership.roster.members
        self._warned = {name: self._warned[name] for name in self._warned if name in members}
        for name, options in self.differing_options().items():
            if self._warned.get(name) != members[name].incarnation:
                self._warned[name] = members[name].incarnation
                self._node.log.warning(
                    "%s has other options than this daemon (%s), so no job can succeed. Restart "
                    "one of the two with the other's.",
                    name,
                    options,
                )

    def _read_bulletins(self) -> None:
        job = self._pending.get(key_of(INITIAL).call)
        done = job and any(bulletin.initial_done for bulletin in self._membership.other_bulletins())
        if done and job and job.keep and not (job.dormant or self._has_begun(job)):
            self._node.log.info("The swarm has done the job %s already", INITIAL)
            job.dormant = True
            self._timeouts.set(job, job.since)
            self._post(0)
        self._end_orphans()
