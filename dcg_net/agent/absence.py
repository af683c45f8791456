"""When patience runs out: who is missing, in words for the operator."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Literal

from dcg_net.agent.membership import Membership
from dcg_net.net.messages import Stop
from dcg_net.problem.names import listing


@dataclass
class Absences:
    """The answers to a roll call."""

    lost: set[str] = field(default_factory=set)
    """Agents that a partner has no link to."""
    idle: set[str] = field(default_factory=set)
    """Agents that are there, but have not begun the job."""

    def verdict(self, membership: Membership, patience: float, refused: Collection[str]) -> Stop:
        roster, waited = membership.roster, f"{patience:g} s"
        lost = sorted({*self.lost, *membership.unreachable(), *refused} - {roster.own.name})
        undeclared = {m.name for m in roster.members.values() if m.runs is None}
        idle = sorted((self.idle | undeclared).difference(lost))
        troubles = membership.mesh.troubles
        cannot_dial = "".join(f" {a}: {why}." for a, why in sorted(troubles.items())[:3])

        def stop(message: str, missing: list[str], is_lost: bool = False) -> Stop:
            status: Literal["peer_lost", "incomplete_swarm"] = (
                "peer_lost" if is_lost else "incomplete_swarm"
            )
            return Stop(status=status, message=message, missing=tuple(missing))

        if len(roster.members) < roster.agents:
            return stop(
                f"Only {len(roster.members)} of {roster.agents} agents came within {waited} "
                f"({listing(sorted(roster.members))}); start the others, check --join, "
                f"or raise --patience.{cannot_dial}",
                [],
            )
        causes = [membership.causes[name] for name in lost if name in membership.causes]
        if lost and (roster.settled or causes):
            cause = f" ({causes[0]})" if len(lost) == len(causes) == 1 else ""
            if refused:
                cause = f" ({listing(sorted(refused))} came back with a different block)"
            return stop(
                f"Lost {listing(lost)}{cause}, and waited {waited} in vain; restart a lost "
                "daemon sooner, or raise --patience.",
                lost,
                is_lost=True,
            )
        if lost:
            return stop(
                f"No link to {listing(lost)} came up within {waited}; check --advertise and the "
                f"firewalls.{cannot_dial}",
                lost,
            )
        if idle:
            return stop(
                f"{listing(idle)} did not begin this job within {waited}; every agent must make "
                "the same calls, or raise --patience.",
                idle,
            )
        return stop(
            f"The agents did not all get together within {waited}; raise --patience.",
            [],
            is_lost=roster.settled,
        )
