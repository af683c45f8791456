"""Waiting for the swarm, and when patience runs out: who is missing, in words for the operator."""

import asyncio
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Literal

from dcg_net.agent.membership import Membership
from dcg_net.net.messages import Stop
from dcg_net.values.names import listing

ROLL_CALL_SECONDS = 1.0
"""How long before patience runs out the swarm is asked who is missing."""

MAX_SETBACKS = 5
"""Attempts in a row that may end with no progress, once they have also outlasted patience."""


class Patience:
    """One job's clock, which runs while the job waits for the swarm."""

    def __init__(
        self, seconds: float, call_roll: Callable[[], None], give_up: Callable[[], None]
    ) -> None:
        self.absences = Absences()
        self._seconds, self._call_roll, self._give_up = seconds, call_roll, give_up
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._progress, self._progress_at, self._setbacks = -1, 0.0, 0

    @property
    def running(self) -> bool:
        return self._timer is not None

    def start(self) -> None:
        if self._timer is None:
            margin = min(ROLL_CALL_SECONDS, self._seconds / 4)
            self.absences = Absences()
            self._timer = self._loop.call_later(self._seconds - margin, self._warn, margin)

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def bears_setback(self, progress: int) -> bool:
        """Count an attempt that had begun and was cut short, and say whether to try again.

        Each agreement stops the clock. So a fault that spares the agreement and ends every attempt,
        such as a path that drops large packets, would otherwise be retried for ever.
        """
        now = self._loop.time()
        if progress > self._progress:
            self._progress, self._progress_at, self._setbacks = progress, now, 0
        self._setbacks += 1
        return self._setbacks <= MAX_SETBACKS or now - self._progress_at <= self._seconds

    def _warn(self, margin: float) -> None:
        self._timer = self._loop.call_later(margin, self._give_up)
        self._call_roll()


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
        if lost and (roster.settled or causes or roster.own.name in roster.restarted):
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


def relapse(membership: Membership, lost: list[str]) -> Stop:
    cause = f" ({membership.causes[lost[0]]})" if lost[0] in membership.causes else ""
    message = (
        f"Lost {listing(lost)}{cause} again and again, with no progress in between; check its "
        "log and memory, and that large packets get through."
    )
    return Stop(status="peer_lost", message=message, missing=tuple(lost))
