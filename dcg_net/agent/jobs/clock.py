"""When a job must act of its own accord. Time is an input: nothing here reads a clock.

*Patience* runs while the job waits for the swarm, and each agreement stops it. A *deadline* runs
from the call, and nothing stops it. Once it has passed, the job looks at every *beat* for what
holds it up: a long local step, or an agent that is not there.
"""

from dataclasses import dataclass
from enum import IntEnum, auto

ROLL_CALL_SECONDS = 1.0
"""How long before patience runs out the swarm is asked who is missing."""

ANNOUNCE_SECONDS = 0.1
"""A call that has waited this long tells all agents its step, in case some are behind."""

MAX_SETBACKS = 5
"""Attempts in a row that may end with no progress, once they have also outlasted patience."""


class Alarm(IntEnum):
    ANNOUNCE = auto()
    ROLL_CALL = auto()
    GIVE_UP = auto()
    HURRY = auto()
    DUE = auto()
    BEAT = auto()


@dataclass(frozen=True)
class Deadline:
    """A call's deadline, and the shorter limits that follow from its length."""

    seconds: float
    due: float
    excused_until: float = 0.0
    """No peer counts as absent before this time."""
    lead: float = 0.0
    """How much earlier to stop iterating, so that the answer is there at about the right time."""

    @property
    def beat(self) -> float:
        return min(max(self.seconds / 6, 0.015), 0.25)

    @property
    def step_allowance(self) -> float:
        """How long a product may hold the job up, before it does without."""
        return max(self.seconds / 5, 0.025)

    def silence(self, peer_timeout: float) -> float:
        """Return the seconds with no answer after which a peer is taken to be frozen."""
        return max(self.seconds / 5, peer_timeout / 50, 0.1)


class Clock:
    """One job's pending alarms."""

    def __init__(self, patience: float, deadline: Deadline | None) -> None:
        self.deadline = deadline
        self.beats = 0
        self._patience, self._margin = patience, min(ROLL_CALL_SECONDS, patience / 4)
        self._alarms: dict[Alarm, float] = {}
        if deadline:
            self._alarms = {Alarm.HURRY: deadline.due - deadline.lead, Alarm.DUE: deadline.due}
        self._progress, self._progress_at, self._setbacks = -1, 0.0, 0
        self._rounds, self._rounds_at = -1, 0.0

    @property
    def next(self) -> float | None:
        return min(self._alarms.values(), default=None)

    @property
    def is_waiting(self) -> bool:
        return Alarm.ROLL_CALL in self._alarms or Alarm.GIVE_UP in self._alarms

    def wait(self, now: float, announce: bool = False, extra: float = 0.0) -> None:
        """Start patience, unless it runs."""
        if not self.is_waiting:
            self._alarms[Alarm.ROLL_CALL] = now + self._patience + extra - self._margin
        if announce:
            self._alarms[Alarm.ANNOUNCE] = now + ANNOUNCE_SECONDS

    def agreed(self) -> None:
        for alarm in (Alarm.ANNOUNCE, Alarm.ROLL_CALL, Alarm.GIVE_UP):
            self._alarms.pop(alarm, None)

    def rest(self) -> None:
        """Cancel every alarm."""
        self._alarms.clear()

    def adopt(self, now: float, seconds: float, peer_timeout: float) -> None:
        """Take on another agent's expired deadline, and let that agent be the first to act."""
        if self.deadline is None or Alarm.DUE in self._alarms:
            excused = now + Deadline(seconds, now).silence(peer_timeout)
            self.deadline, self._alarms[Alarm.DUE] = Deadline(seconds, now, excused), now

    def ring(self, now: float) -> Alarm:
        """Take the next alarm off the clock, and set the one that follows from it."""
        alarm = min(self._alarms, key=self._alarms.__getitem__)
        del self._alarms[alarm]
        if alarm is Alarm.ROLL_CALL:
            self._alarms[Alarm.GIVE_UP] = now + self._margin
        elif self.deadline and alarm in (Alarm.DUE, Alarm.BEAT):
            self.beats += alarm is Alarm.BEAT
            self._alarms[Alarm.BEAT] = now + self.deadline.beat
        return alarm

    def standstill(self, now: float, rounds: int) -> float:
        """Return for how long the count of `rounds` has not changed, as seen since the deadline."""
        if rounds != self._rounds:
            self._rounds, self._rounds_at = rounds, now
        return now - self._rounds_at

    def bears_setback(self, now: float, progress: int) -> bool:
        """Count an attempt that had begun and was cut short, and say whether to try again.

        Each agreement stops patience. So a fault that spares the agreement and ends every attempt,
        such as a path that drops large packets, would otherwise be retried for ever.
        """
        if progress > self._progress:
            self._progress, self._progress_at, self._setbacks = progress, now, 0
        self._setbacks += 1
        return self._setbacks <= MAX_SETBACKS or now - self._progress_at <= self._patience
