"""What each daemon tells the whole swarm of itself between jobs, and asking who is there.

A bulletin is flooded only when it has changed, and not at once, so a job that goes well costs none.
A census makes every daemon flood its bulletin now, and then answer. Links deliver in order, so by
the time that an answer arrives, its sender's bulletin has.
"""

import asyncio
import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

from dcg_net.net.gossip import Gossiper
from dcg_net.net.link import Link
from dcg_net.net.member_status import MemberStatus
from dcg_net.net.messages import Bulletin, Census, Present
from dcg_net.net.roster import Roster

CENSUS_SECONDS = 2.0
"""How long a daemon may take to answer."""

Answers = dict[str, MemberStatus | None]
"""By the name of each member that is present. Only a detailed census brings statuses."""
Reply = Callable[[MemberStatus | None], None]


@dataclass
class _Count:
    present: Answers
    done: Callable[[Answers], None]
    timer: asyncio.TimerHandle


class Bulletins:
    """This daemon's own bulletin, and the latest of every other."""

    def __init__(self, roster: Roster, gossip: Gossiper) -> None:
        self.describe: Callable[[Reply], None] = lambda reply: reply(None)
        """Finds this daemon's status for a detailed census, which takes a moment."""
        self._roster, self._gossip = roster, gossip
        self._loop = asyncio.get_running_loop()
        own = roster.own
        self._told = Bulletin(name=own.name, incarnation=own.incarnation, revision=0)
        self._changes: dict[str, Any] = {}
        self._timer: asyncio.Handle | None = None
        self._due = 0.0
        self._others: dict[int, Bulletin] = {}
        """By incarnation: a restarted daemon's can come before the roster accepts it."""
        self._counts: dict[int, _Count] = {}
        self._ways_back: WeakValueDictionary[int, Link] = WeakValueDictionary()

    def __iter__(self) -> Iterator[Bulletin]:
        """Yield the bulletins of the other members."""
        current = self._roster.is_current
        return (b for b in self._others.values() if current(b.name, b.incarnation))

    def post(self, within: float, **fields: Any) -> None:
        """Change this daemon's bulletin, and flood it `within` so many seconds unless undone."""
        changes = (self._changes | fields).items()
        self._changes = {key: value for key, value in changes if value != getattr(self._told, key)}
        when = self._loop.time() + within
        if not self._changes:
            self.stop()
        elif self._timer is None or when < self._due:
            self.stop()
            self._timer, self._due = self._loop.call_at(when, self.flush), when

    def flush(self) -> None:
        self.stop()
        if self._changes:
            changes, self._changes = self._changes | {"revision": self._told.revision + 1}, {}
            self._told = self._told.model_copy(update=changes)
            self._gossip.flood(self._told)

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def greet(self, link: Link) -> None:
        """Send every known bulletin on a new link."""
        for bulletin in (self._told, *self._others.values()):
            if bulletin.revision:
                link.tell(bulletin.frame())

    def file(self, bulletin: Bulletin) -> bool:
        """Keep another daemon's bulletin if it is news, and say whether it was."""
        known, current = self._others.get(bulletin.incarnation), self._roster.is_current
        if bulletin.incarnation == self._told.incarnation:
            return False
        if known and known.revision >= bulletin.revision:
            return False
        self._others[bulletin.incarnation] = bulletin
        if len(self._others) > 2 * self._roster.agents + 16:
            stale = (k for k, old in self._others.items() if not current(old.name, k))
            del self._others[next(stale)]
        return True

    def lost(self) -> set[str]:
        """The members that some other member has lost its link to."""
        current = self._roster.is_current
        return {name for b in self for name, incarnation in b.lost if current(name, incarnation)}

    def waiting(self) -> set[str]:
        """The newcomers that wait at other members."""
        return {name for b in self for name in b.waiting if name not in self._roster.members}

    def forget_former(self) -> None:
        self._others = {k: b for k, b in self._others.items() if b.name in self._roster.members}

    def census(
        self,
        done: Callable[[Answers], None],
        seconds: float = CENSUS_SECONDS,
        detailed: bool = False,
    ) -> None:
        """`done` gets the answers, once all are there or `seconds` are over."""
        census = Census(serial=(serial := secrets.randbits(62)), detailed=detailed)
        self._counts[serial] = _Count({}, done, self._loop.call_later(seconds, self._end, serial))
        self.flush()
        self._gossip.flood(census)
        self._attend(census)

    def answer(self, census: Census, link: Link) -> None:
        self._ways_back[census.serial] = link
        if len(self._ways_back) > 256 + self._roster.agents:
            del self._ways_back[next(iter(self._ways_back))]
        self.flush()
        self._attend(census)

    def count(self, present: Present) -> None:
        if count := self._counts.get(present.serial):
            if present.name in self._roster.members:
                count.present[present.name] = present.status
            if len(count.present) == len(self._roster.members):
                self._end(present.serial)
        elif link := self._ways_back.get(present.serial):
            link.tell(present.frame())

    def _attend(self, census: Census) -> None:
        def reply(status: MemberStatus | None) -> None:
            self.count(Present(serial=census.serial, name=self._told.name, status=status))

        if census.detailed:
            self.describe(reply)
        else:
            reply(None)

    def _end(self, serial: int) -> None:
        count = self._counts.pop(serial)
        count.timer.cancel()
        count.done(count.present)
