"""Who holds which job, going by the daemons' bulletins."""

from collections.abc import Callable, Collection
from typing import Any

from dcg_net.agent.jobs.absence import in_seconds, incomplete
from dcg_net.agent.membership.membership import Membership
from dcg_net.agent.serving.recent import RecentJobs
from dcg_net.agent.serving.submission import Submission, key_of
from dcg_net.errors import DcgError, SwarmError
from dcg_net.net.messages import Stop
from dcg_net.solvers.result import Result
from dcg_net.values.names import listing


def lacking(membership: Membership, number: int, held_here: bool = True) -> list[str]:
    """The known members that do not hold the job."""
    holders = {bulletin.name for bulletin in membership.bulletins if number in bulletin.jobs}
    own = {membership.roster.own.name} if held_here else set()
    return sorted(membership.roster.members.keys() - holders - own)


def is_everywhere(membership: Membership, job: Submission) -> bool:
    roster = membership.roster
    return len(roster.members) == roster.agents and not lacking(membership, job.key.call)


def lateness(membership: Membership, job: Submission, seconds: float, limit: str) -> Stop | None:
    """Why the job has not started in time. None if the swarm itself is incomplete."""
    if is_everywhere(membership, job):
        return incomplete(
            f"Job {job.label} did not get its turn within {in_seconds(seconds)}; cancel the job "
            f"that runs, or raise {limit}."
        )
    if not (names := lacking(membership, job.key.call)):
        return None
    remedy = f"submit it to every agent, or raise {limit}"
    if down := sorted(set(membership.out_of_reach()).intersection(names)):
        remedy = f"restart {listing(down)}, which cannot be reached, or regroup without it"
    return incomplete(
        f"{listing(names)} did not get job {job.label} within {in_seconds(seconds)}; {remedy}.",
        names,
    )


def update_bulletins(membership: Membership, recent: RecentJobs, done: Callable[[], None]) -> None:
    """Call `done` once the bulletins are fit for `describe_jobs`.

    A job ends at each daemon at a slightly different time. So if another daemon still holds one
    that has ended here, a second census tells whether it was just ending or its id is used again.
    """

    def check(answers: Collection[str]) -> None:
        ended = {key_of(kept.id).call for kept in recent}
        is_in_doubt = any(ended.intersection(b.jobs) for b in membership.other_bulletins())
        # A census that lacks a member has waited for it, and the next would wait as long.
        if is_in_doubt and len(answers) == len(membership.roster.members):
            membership.census(lambda _: done())
        else:
            done()

    membership.census(check)


def describe_jobs(
    membership: Membership,
    pending: list[Submission],
    running: Submission | None,
    recent: RecentJobs,
) -> list[dict[str, Any]]:
    """The job that runs, those that wait here or elsewhere, and the recent ones, latest first."""
    rows, down = [], membership.out_of_reach()

    def add(job: str, state: str, awaited: list[str], **more: Any) -> None:
        blank = {"status": None, "message": ""}
        rows.append({"job": job, "state": state, "awaited": awaited, **blank, **more})

    for job in sorted(pending, key=lambda job: job is not running):
        if job is running or not job.dormant:
            awaited = sorted({*lacking(membership, job.key.call), *down})
            add(job.id, "running" if job is running else "waiting", awaited)
    here = {job.key.call for job in pending if not job.dormant}
    elsewhere = {
        number: label
        for bulletin in membership.bulletins
        for number, label in zip(bulletin.jobs, bulletin.labels, strict=False)
        if number not in here and number not in bulletin.orphans
    }
    for number, label in elsewhere.items():
        add(label, "waiting", sorted({*lacking(membership, number, held_here=False), *down}))
    for kept in recent:
        if not isinstance(outcome := kept.outcome, DcgError):
            answer = outcome if isinstance(outcome, Result) else outcome.solution
            add(kept.id, "finished", [], status=answer.status, message=answer.message)
        else:
            status = outcome.status if isinstance(outcome, SwarmError) else "bad_input"
            add(kept.id, "failed", [], status=status, message=str(outcome))
    return rows
