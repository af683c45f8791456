"""Spreading the roster, and flooding notices, over whatever links there are.

Links deliver in order, and an agent flushes its gossip before it sends anything that rests on it.
So whoever receives a solver frame or a notice knows at least what its sender knew.

`finished`, `reached` and `formed` change with every job, so they wait for the next flush.
"""

import asyncio
from collections.abc import Hashable, Iterable
from dataclasses import dataclass

from dcg_net.net.link import Link
from dcg_net.net.messages import Gossip, Member, Notice
from dcg_net.net.roster import Roster

BATCH = 2000
"""Entries in one message."""

PAUSE = 5e-5
"""Between two batches, for each link and each agent, so that large swarms send few messages."""


@dataclass
class _Backlog:
    names: dict[str, None]
    told: tuple[object, ...] | None = None


class Gossiper:
    """Keeps, for each link between members, what its other end has yet to be told."""

    def __init__(self, roster: Roster) -> None:
        self.finished = ""
        """The id of the last job that every agent is known to hold the answer of."""
        self.reached: tuple[int, int] | None = None
        """The furthest step, and call in it, that any agent is known to have come to."""
        self.formed = False
        """Whether any agent is known to have begun a job with the whole swarm."""
        self._roster = roster
        self._backlogs: dict[Link, _Backlog] = {}
        self._seen: dict[Hashable, None] = {}
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.Handle | None = None
        self._hurried = False
        self._rested_at = 0.0

    def __contains__(self, link: Link) -> bool:
        return link in self._backlogs

    def add(self, link: Link) -> None:
        unknown = () if link.first_tag == self._roster.tag else self._roster.members
        self._backlogs[link] = _Backlog(dict.fromkeys(unknown))
        self._flush(link)

    def remove(self, link: Link) -> None:
        self._backlogs.pop(link, None)

    def merge(self, link: Link, gossip: Gossip) -> None:
        roster, backlog = self._roster, self._backlogs[link].names
        was_complete, entries = roster.complete, list(map(Member._make, gossip.members))
        self.spread(roster.merge(entries))
        for entry in entries:
            if entry.name in backlog and roster.members.get(entry.name, ())[:4] == entry[:4]:
                del backlog[entry.name]
        if gossip.epoch > roster.epoch or roster.complete > was_complete:
            roster.epoch = max(roster.epoch, gossip.epoch)
            self.hurry()

    def spread(self, news: Iterable[Member]) -> None:
        names = dict.fromkeys(entry.name for entry in news)
        for backlog in self._backlogs.values():
            backlog.names.update(names)
        if names and self._timer is None:
            self._timer = self._loop.call_at(self._rested_at, self.flush)

    def hurry(self) -> None:
        """Flush in this turn of the event loop, however short the pause has been."""
        if not self._hurried:
            self.stop()
            self._timer, self._hurried = self._loop.call_soon(self.flush), True

    def flush(self) -> None:
        self.stop()
        self._rested_at = self._loop.time() + PAUSE * self._roster.agents * len(self._backlogs)
        for link in self._backlogs:
            self._flush(link)

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer, self._hurried = None, False

    def flood(self, notice: Notice, source: Link | None = None) -> bool:
        """Pass `notice` on if it is new here, and say whether it was."""
        key = notice.key
        if key in self._seen:
            return False
        self._seen[key] = None
        if len(self._seen) > 1024 + 4 * self._roster.agents:
            del self._seen[next(iter(self._seen))]
        self.flush()
        frame = notice.frame()
        for link in self._backlogs:
            if link is not source:
                link.tell(frame)
        return True

    def _flush(self, link: Link) -> None:
        backlog, roster = self._backlogs[link], self._roster
        state = roster.epoch, self.finished, self.reached, self.formed
        if backlog.names or backlog.told != state:
            entries = [tuple(roster.members[n]) for n in backlog.names if n in roster.members]
            backlog.names, backlog.told = {}, state
            for start in range(0, len(entries) or 1, BATCH):
                batch = tuple(entries[start : start + BATCH])
                gossip = Gossip.model_construct(
                    epoch=roster.epoch,
                    members=batch,
                    finished=self.finished,
                    reached=self.reached,
                    formed=self.formed,
                )
                link.tell(gossip.frame())
