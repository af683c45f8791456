"""Which calls belong together.

A job's key is its step, its call's place in that step, and its own place in the call: `fuse` is
one call of many jobs. A call with no step is counted on in the agent's last one.
"""

from typing import NamedTuple

from dcg_net.errors import InputError
from dcg_net.net.messages import NO_STEP, Stop

SUBMITTED = 2**62
"""Call numbers from here up stand for ids, which may be used again. Those below are counted."""

_REMEMBERED_STOPS = 64


class Key(NamedTuple):
    """A job's place in the order, which is the same at all agents."""

    step: int
    call: int
    part: int = 0

    @property
    def is_stepped(self) -> bool:
        return self.step != NO_STEP

    @property
    def is_submitted(self) -> bool:
        return self.call >= SUBMITTED

    def following(self) -> "Key":
        return Key(self.step, self.call + 1)

    def is_ended_by(self, stop: Stop) -> bool:
        """Say whether `stop` ends this job. It ends its own job and the rest of that call."""
        assert stop.job is not None
        return tuple(self) >= stop.job and (stop.job[:2] == self[:2] or bool(stop.leaver))

    def first_open_step(self, reached: tuple[int, int]) -> int:
        """Return the first step that a late call can still join: one that no agent has begun."""
        step, call = reached
        return max(step + bool(call), self.step + 1)


class Order:
    """One agent's count of its calls, and the stops that it has heard for calls yet to come."""

    def __init__(self) -> None:
        self.last = self.next = Key(NO_STEP, 0)
        self._stops: dict[tuple[int, int], Stop] = {}
        self._parting: Stop | None = None
        self._joined: Key | None = None

    def fall_in(self, key: Key) -> None:
        """Continue at `key`, the others' next call after a regroup. Steps keep their own count."""
        if key.is_stepped:
            self._joined = key if key > self.next else None
        else:
            self.next = max(self.next, key)

    def forget_stops(self) -> None:
        self._stops.clear()

    def key(self, step: int | None) -> Key:
        joined, self._joined = self._joined, None
        if joined and (step is None or (step == joined.step and not self.next.is_stepped)):
            return joined
        if step is None or step == self.next.step:
            return self.next
        if step < self.next.step:
            raise InputError(
                f"step is {step}, after a call with step {self.next.step}. It must never decrease."
            )
        return Key(step, 0)

    def remember(self, stop: Stop) -> None:
        assert stop.job is not None
        if stop.leaver:
            self._parting = stop
        elif not Key(*stop.job).is_submitted:
            known = self._stops.setdefault(stop.job[:2], stop)
            if known.job and stop.job < known.job:
                self._stops[stop.job[:2]] = stop
            if len(self._stops) > _REMEMBERED_STOPS:
                del self._stops[next(iter(self._stops))]

    def recent_stops(self) -> list[Stop]:
        """Return the stops from this agent's last call on, in which another may still wait."""
        return [stop for call, stop in self._stops.items() if call >= self.last[:2]]

    def stop_for(self, key: Key) -> Stop | None:
        """Return the stop that has ended this job before it began here, if any."""
        for stop in (self._parting, self._stops.get(key[:2])):
            if stop and key.is_ended_by(stop):
                self._parting = None if stop.leaver else self._parting
                return stop
        return None
