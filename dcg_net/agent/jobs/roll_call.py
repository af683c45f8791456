"""Asking the swarm who holds a job up. Only those who know of an absence answer."""

from dcg_net.agent.jobs.clock import Deadline
from dcg_net.agent.jobs.job import Job
from dcg_net.agent.jobs.order import Key
from dcg_net.agent.membership.membership import Membership
from dcg_net.net.messages import Absent, RollCall, Stop


class RollCaller:
    def __init__(self, membership: Membership, peer_timeout: float) -> None:
        self._membership, self._peer_timeout = membership, peer_timeout

    def call(self, job: Job) -> None:
        membership, deadline = self._membership, job.clock.deadline
        membership.announce(
            RollCall(
                job=tuple(job.key),  # type: ignore[arg-type]
                tag=membership.roster.tag,
                serial=(membership.jobs_begun, job.clock.beats),
                deadline=deadline.seconds if deadline and job.overdue else None,
            )
        )

    def answer(self, call: RollCall, job: Job | None, now: float) -> None:
        membership = self._membership
        roster, key = membership.roster, Key(*call.job)
        returning = not roster.settled and roster.own.name in roster.restarted
        lost_count = returning and not key.is_stepped
        idle = () if job and (job.key == key or lost_count) else (roster.own.name,)
        lost = tuple(membership.unreachable_partners())
        if (
            lost and returning and call.deadline is not None
        ):  # its links are still coming up, which is nobody else's fault
            lost, idle = (), (roster.own.name,)
        silent = () if call.deadline is None else self._silent(Deadline(call.deadline, now), now)
        if idle or lost or silent:
            where = call.model_dump(include={"job", "tag", "serial"})
            membership.announce(Absent(**where, lost=lost, idle=idle, silent=silent))

    def note(self, absent: Absent, job: Job) -> None:
        job.absences.silent.update(absent.silent)
        # An answer that an agreement has overtaken says nothing any more.
        if job.is_gathering and not (job.has_begun and absent.tag != self._membership.roster.tag):
            job.absences.lost.update(absent.lost)
            job.absences.idle.update(absent.idle)

    def misses_anyone(self, job: Job) -> bool:
        membership = self._membership
        unformed = not membership.roster.complete or membership.unreachable_partners()
        return bool(job.absences or (job.is_gathering and unformed))

    def verdict(self, job: Job, seconds: float, limit: str) -> Stop:
        return job.absences.verdict(self._membership, seconds, limit, job.agreement.refused)

    def _silent(self, deadline: Deadline, now: float) -> tuple[str, ...]:
        return self._membership.probe_partners(now, deadline.silence(self._peer_timeout))
