"""Why a job ends short of its answer, in words for the operator: who is missing, or gave it up."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from dcg_net.agent.jobs.agreement import Disagreement
from dcg_net.agent.jobs.order import Key
from dcg_net.agent.membership.membership import Membership
from dcg_net.errors import DcgError, InputError, StepMissed, SwarmError
from dcg_net.net.messages import Ballot, Stop
from dcg_net.values.names import listing

_MAX_CHARACTERS = 4096


@dataclass
class Absences:
    """The answers to a roll call."""

    lost: set[str] = field(default_factory=set)
    """Agents that a partner has no link to."""
    idle: set[str] = field(default_factory=set)
    """Agents that are there, but have not begun the job."""
    silent: set[str] = field(default_factory=set)
    """Agents that do not answer a partner, though the peer timeout is not over."""

    def __bool__(self) -> bool:
        return bool(self.lost or self.idle or self.silent)

    def verdict(
        self,
        membership: Membership,
        seconds: float,
        limit: str = "--patience",
        refused: Collection[str] = (),
    ) -> Stop:
        """Say who was missing for `seconds`, which is the value of the option named `limit`."""
        roster, waited = membership.roster, in_seconds(seconds)
        unreachable = membership.unreachable_partners()
        lost = sorted({*self.lost, *self.silent, *unreachable, *refused} - {roster.own.name})
        lost = lost or membership.out_of_reach()
        undeclared = {m.name for m in roster.members.values() if m.runs is None}
        idle = sorted((self.idle | undeclared).difference(lost))
        troubles = membership.dial_errors
        cannot_dial = "".join(f" {a}: {why}." for a, why in sorted(troubles.items())[:3])

        if not roster.agents and not membership.names:
            return incomplete(
                f"{roster.own.name} found no running swarm within {waited}; check --join, or raise "
                f"{limit}.{cannot_dial}"
            )
        if not roster.agents:
            return outside(membership)
        if len(roster.members) < roster.agents:
            return incomplete(
                f"Only {len(roster.members)} of {roster.agents} agents came within {waited} "
                f"({listing(sorted(roster.members))}); start the others, check --join, "
                f"or raise {limit}.{cannot_dial}"
            )
        causes = [membership.causes[name] for name in lost if name in membership.causes]
        if lost and (membership.has_formed or causes or roster.own.name in roster.restarted):
            cause = f" ({causes[0]})" if len(lost) == len(causes) == 1 else ""
            if refused:
                cause = f" ({listing(sorted(refused))} came back with a different block)"
            elif self.silent.issuperset(lost):
                cause = " (it does not answer)"
            return peer_lost(
                f"Lost {listing(lost)}{cause}, and waited {waited} in vain; restart a lost "
                f"daemon sooner, raise {limit}, or regroup to go on without it.",
                lost,
            )
        if lost:
            return incomplete(
                f"No link to {listing(lost)} came up within {waited}; check --advertise and the "
                f"firewalls.{cannot_dial}",
                lost,
            )
        if idle:
            return incomplete(
                f"{listing(idle)} did not begin this job within {waited}; every agent must make "
                f"the same calls, or raise {limit}.",
                idle,
            )
        ending = peer_lost if roster.settled else incomplete
        return ending(f"The agents did not all get together within {waited}; raise {limit}.")


def in_seconds(seconds: float) -> str:
    return f"{round(seconds, 3):g} s"


def peer_lost(message: str, missing: Sequence[str] = ()) -> Stop:
    return Stop(status="peer_lost", message=_sendable(message), missing=tuple(missing))


def incomplete(message: str, missing: Sequence[str] = ()) -> Stop:
    return Stop(status="incomplete_swarm", message=_sendable(message), missing=tuple(missing))


def relapse(membership: Membership, lost: list[str]) -> Stop:
    """Say that links were lost in attempt after attempt."""
    cause = f" ({membership.causes[lost[0]]})" if lost[0] in membership.causes else ""
    return peer_lost(
        f"Lost {listing(lost)}{cause} again and again, with no progress in between; check its "
        "log and memory, and that large packets get through.",
        lost,
    )


def departure(names: Sequence[str]) -> Stop:
    return peer_lost(
        f"{listing(names)} left the swarm; every agent must stay for every job, until a regroup "
        "lets it go.",
        names,
    )


def outside(membership: Membership) -> Stop:
    name = membership.roster.own.name
    return incomplete(f"{name} is no member of the swarm; a regroup by the members admits it.")


def dropped(membership: Membership) -> Stop:
    name = membership.roster.own.name
    return peer_lost(
        f"{name} was dropped from the swarm, which goes on without it; as a newcomer, it can be "
        "admitted again by a regroup."
    )


def shortfall(
    membership: Membership,
    ballot: Ballot | None,
    without: Collection[str],
    seconds: float | None = None,
    limit: str = "",
) -> Stop:
    """Say why a regroup was refused, or has not come about within `seconds`."""
    names, counted = membership.roster.names, ballot and ballot.serial > 1
    within = "" if seconds is None else f" within {in_seconds(seconds)}"
    absent = ballot.absent if ballot and counted else membership.out_of_reach()
    without = {*without, *(ballot.without if ballot else ())}
    lost = [n for n in (ballot.silent if ballot and counted else absent) if n not in without]
    if ballot and counted and (lost or without.issuperset(absent)) and absent:
        count, restarted = len(names) - len(absent) - len(ballot.uncounted), ballot.uncounted
        since = f" A restart keeps {listing(restarted)} from counting." if restarted else ""
        if 2 * count <= len(names):
            return peer_lost(
                f"Only {count} of {len(names)} members are for this regroup, and it takes more "
                f"than half; bring {listing(absent)} back.{since}",
                absent,
            )
    if lost:
        return peer_lost(
            f"{listing(lost)} did not answer{within}; restart it, or regroup without it.", lost
        )
    if idle := [name for name in absent if name not in without]:
        return incomplete(
            f"{listing(idle)} did not come to regroup{within}; every agent must make the same "
            f"calls, and a running job goes first. Or raise {limit}.",
            idle,
        )
    if seconds is None:
        return Stop(status="bad_input", message="That regroup would leave no member.")
    return incomplete(f"The members did not all get together to regroup{within}; raise {limit}.")


def withdrawal(name: str, why: str | Exception, progressed: bool) -> Stop:
    """Say that the agent `name` has given a job up, and why."""
    if isinstance(why, MemoryError):
        why = InputError("there is too little memory for its part. Use more agents.")
    if isinstance(why, InputError):
        named = isinstance(why, Disagreement) or str(why).startswith(f"{name}: ")
        return Stop(status="bad_input", message=_sendable(str(why) if named else f"{name}: {why}"))
    if isinstance(why, str):
        keep = ", with --x0 to keep its progress" if progressed else ""
        return peer_lost(f"{name} {why}; start the solve again{keep}.", [name])
    return peer_lost(f"{name} failed with {why!r}; its traceback shows where.", [name])


def is_anothers(error: InputError, name: str) -> bool:
    """Whether the swarm was told of this error, and it is not the fault of that agent alone."""
    return error.announced and not str(error).startswith(f"{name}: ")


def job_error(membership: Membership, key: Key, stop: Stop, late: bool) -> DcgError:
    """Return what a stopped job raises: `StepMissed` if its step was given up before it came."""
    reached, name = membership.reached, membership.roster.own.name
    awaited = stop.status == "incomplete_swarm" and name in stop.missing
    fails_anyway = stop.status == "bad_input" or stop.leaver or key.part
    if reached and key.is_stepped and (late or awaited) and not fails_anyway:
        step = key.first_open_step(reached)
        return StepMissed(f"Step {key.step} was given up. {stop.message}", step)
    return as_error(stop)


def as_error(stop: Stop) -> DcgError:
    """Return the error that a job raises when `stop` ends it."""
    if stop.status == "bad_input":
        error = InputError(stop.message)
        error.announced = True
        return error
    return SwarmError(stop.message, stop.status, stop.missing)


def _sendable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()[:_MAX_CHARACTERS]
