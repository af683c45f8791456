"""What an agent knows of the swarm: an entry for each member, and the epoch.

Within one view this knowledge only grows, and merging it is independent of order. Its digest, the
*tag*, marks solver frames: two agents with the same tag have the same members, neighbors and tree,
and have seen the same faults.
"""

import hashlib
from collections.abc import Iterable
from typing import Any

import msgpack

from dcg_net.net.frames import ProtocolError
from dcg_net.net.messages import NO_STEP, Member, View

_SALT = 0x9E3779B97F4A7C15


class Conflict(Exception):
    """The daemons that have met cannot be one swarm."""


class Roster:
    """The members' entries, the view and the epoch, as one agent knows them."""

    def __init__(self, own: Member, agents: int) -> None:
        """`agents` is 0 for one that is no member."""
        self.own, self.agents = own, agents
        self.members = {own.name: own}
        self.view: View | None = None
        """Until there is one, the members are the first `agents` that meet."""
        self.epoch = 0
        self.settled = False
        """Whether this agent has ever begun a job with the whole swarm, or seen it regroup."""
        self.restarted: set[str] = set()
        """The agents of which more than one daemon has been seen."""
        self.layout = 0
        """Counts changes to the members' index sets."""
        self._undeclared = int(own.runs is None)
        self._digest, self._salt = _digest(own), 0
        self._allowed: frozenset[str] | None = None

    @property
    def tag(self) -> int:
        return (self._digest + self._salt + self.epoch) % 2**63

    @property
    def number(self) -> int:
        return self.view.number if self.view else 0

    @property
    def names(self) -> tuple[str, ...]:
        """The members' names, sorted. Before the swarm has formed, those known so far."""
        return self.view.names if self.view else tuple(sorted(self.members))

    @property
    def knows_names(self) -> bool:
        return self.agents > 0 and (self.view is not None or len(self.members) == self.agents)

    def allows(self, name: str) -> bool:
        return self._allowed is None or name in self._allowed

    def present_view(self) -> View:
        return self.view or View(0, 0, self.names, (), (), (NO_STEP, 0))

    def install(self, view: View) -> None:
        """Take up a view in which this agent is a member."""
        self.view, self.agents, self._allowed = view, len(view.names), frozenset(view.names)
        self._salt = _SALT * view.changed
        for name in self.members.keys() - self._allowed:
            self.drop(name)
        self.restarted &= self._allowed

    def step_outside(self) -> None:
        """Forget the swarm, and this agent's indices."""
        for name in self.members.keys() - {self.own.name}:
            self.drop(name)
        self.view, self.agents, self._allowed, self.settled = None, 0, None, False
        self.restarted.clear()
        self.revise(runs=None)

    @property
    def complete(self) -> bool:
        """Whether every member, and every index set, is known."""
        return len(self.members) == self.agents and not self._undeclared

    def is_current(self, name: str, incarnation: int) -> bool:
        return name in self.members and self.members[name].incarnation == incarnation

    def is_member(self, incarnation: int) -> bool:
        return any(member.incarnation == incarnation for member in self.members.values())

    def objection(self, name: str, agents: int) -> str | None:
        """Why a daemon of that name, which expects so many agents, has no place here."""
        if self.view and self.view.number:
            return None if self.allows(name) or name in self.view.former else self.surplus(name)
        if agents != self.agents:
            return (
                f"{name} expects {agents} agents but {self.own.name} expects {self.agents}. "
                "Give every daemon the same --agents."
            )
        full = len(self.members) == self.agents
        return self.surplus(name) if full and name not in self.members else None

    def revise(self, **changes: Any) -> Member:
        self.own = self.own._replace(revision=self.own.revision + 1, **changes)
        self._put(self.own)
        return self.own

    def merge(self, entries: Iterable[Member]) -> list[Member]:
        """Take in what is news among `entries`, and return it."""
        news = []
        for entry in entries:
            known = self.members.get(entry.name)
            if entry.runs and len(entry.runs) % 8:
                raise ProtocolError("an index set that is not a list of runs")
            if not self.allows(entry.name):
                continue
            if known and known.incarnation != entry.incarnation:
                self.restarted.add(entry.name)
            if entry.name == self.own.name:
                if entry.incarnation != self.own.incarnation and self._outranked_by(entry):
                    news.append(self.own)
            elif known is None and len(self.members) == self.agents:
                if not self.settled:
                    raise Conflict(self.surplus(entry.name))
            elif known is None or entry[:4] > known[:4]:
                self._put(entry)
                news.append(entry)
        return news

    def fill(self, members: dict[str, Member], digest: int) -> None:
        """Take all members at once, this agent among them. `digest` is their `digest_of`."""
        self.own, self.members, self._digest = members[self.own.name], members, digest
        self._undeclared = sum(member.runs is None for member in members.values())
        self.layout += 1

    def drop(self, name: str) -> None:
        entry = self.members.pop(name)
        self._digest -= _digest(entry)
        self._undeclared -= entry.runs is None
        self.layout += 1

    def surplus(self, name: str) -> str:
        return (
            f"There is one agent too many: {name} came to a swarm that had its {self.agents}. "
            "Check --agents, or keep swarms apart with --swarm. A newcomer takes no --agents."
        )

    def _outranked_by(self, other: Member) -> bool:
        """Meet another daemon's entry under this agent's name, and outrank it if need be.

        It may be a dead predecessor's. But one that names this daemon as replaced was written
        while both lived. Then a daemon that has solved with the swarm keeps its place.
        """
        own = self.own
        if other.replaces == own.incarnation and (other.veteran or not self.settled):
            raise Conflict(f"Two running daemons are both named {own.name}. Rename or stop one.")
        # Until it has a block, a daemon needs its predecessor's neighbors to be found by them.
        inherits = own.runs is None and other.runs is not None
        if inherits:
            self.revise(runs=other.runs)
        if other[:3] < own[:3]:
            return inherits
        generation = min(other.generation + 1, 2**63 - 1)
        self.revise(generation=generation, replaces=other.incarnation, veteran=self.settled)
        return True

    def _put(self, entry: Member) -> None:
        old = self.members.get(entry.name)
        self.members[entry.name] = entry
        self._digest += _digest(entry) - (_digest(old) if old else 0)
        self._undeclared += (entry.runs is None) - (old is not None and old.runs is None)
        self.layout += old is None or old.runs != entry.runs


def digest_of(members: Iterable[Member]) -> int:
    return sum(map(_digest, members)) % 2**63


def _digest(entry: Member) -> int:
    return int.from_bytes(hashlib.blake2b(msgpack.packb(entry[:4]), digest_size=8).digest())
