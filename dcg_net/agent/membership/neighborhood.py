"""From the roster to an agent's place in the tree, the links that it needs, and a channel on them.

Forming and recovering are one mechanism. Whenever the roster's tag changes, because an agent came,
came back, changed its indices, or lost a link, the old channel is dropped with all that was in
flight on it, and a new one opens as soon as the links that it needs are up.
"""

import asyncio
from collections.abc import Collection, Iterable

import numpy as np

from dcg_net.net.channel import Channel
from dcg_net.net.gossip import Gossiper
from dcg_net.net.groups import GroupBoard
from dcg_net.net.link import Link
from dcg_net.net.mesh import Mesh
from dcg_net.net.messages import GroupRows
from dcg_net.net.roster import Roster
from dcg_net.net.rounds import Traffic
from dcg_net.net.topology import Place, Topology, find_place
from dcg_net.net.workers import Workers
from dcg_net.problem.overlap import Overlap, find_overlap, to_runs
from dcg_net.values.arrays import Indices


class Neighborhood:
    def __init__(self, roster: Roster, gossip: Gossiper, mesh: Mesh, workers: Workers) -> None:
        self.tag = -1
        self.place: Place | None = None
        self.traffic = Traffic()
        self.groups = GroupBoard()
        self.bridges: set[str] = set()
        """Members that have been linked to, and so may be what ties separate groups together."""
        self.sought: dict[str, None] = {}
        """Members that are dialed until the next job, since the neighbors' links may not do."""
        self._roster, self._gossip, self._mesh, self._workers = roster, gossip, mesh, workers
        self._agreed_tag = self._vouched_tag = self._planned_layout = -1
        self._agreed_epoch = 0
        self._indices: Indices | None = None
        self._overlap: Overlap | None = None
        self._channel: Channel | None = None

    @property
    def is_outdated(self) -> bool:
        """Whether index sets have changed since the place was worked out."""
        return self._planned_layout != self._roster.layout

    def declare(self, indices: Indices | None) -> bool:
        """Make `indices` this agent's Cᵢ, and say whether that changed the roster.

        None keeps what it has, and at first means none.
        """
        if indices is None:
            indices = np.empty(0, np.int64) if self._indices is None else self._indices
        if indices is self._indices or np.array_equal(indices, self._indices):  # type: ignore[arg-type]
            return False
        self._indices, self._overlap = indices, None
        if (runs := to_runs(indices)) == self._roster.own.runs:
            return False
        self._gossip.spread([self._roster.revise(runs=runs)])
        return True

    def enter(self) -> bool:
        """Take up the roster's tag, and say whether it was new."""
        if self._roster.tag == self.tag:
            return False
        self.tag, self._channel, self.groups = self._roster.tag, None, GroupBoard()
        for link in self._mesh.links.values():
            link.enter(self.tag)
        return True

    def plan(self, topology: Topology | None = None) -> None:
        roster = self._roster
        if roster.complete and self.is_outdated:
            self._gossip.flush()
            self.place = find_place(roster.own.name, roster.members, topology)
            self._planned_layout, self._overlap = roster.layout, None

    def vouch(self) -> None:
        """Every member starts with this very roster. While it stands, no way in is needed."""
        self._vouched_tag = self._roster.tag

    def channel(self) -> Channel | None:
        """The current epoch's channel, if everything that it needs is there."""
        place, roster = self.place, self._roster
        if place is None or self._indices is None or self.is_outdated:
            return None
        if self._overlap is None:
            others = [(name, roster.members[name].runs or b"") for name in place.neighbors]
            self._overlap = find_overlap(roster.own.name, self._indices, others, place.holder_trees)
        if self._channel is None:
            links = [link for name in place.neighbors if (link := self.link_to(name))]
            if len(links) < len(place.neighbors):
                return None
            self._gossip.flush()
            self._channel = Channel(
                self.tag, place, self._overlap, links, self.traffic, self._workers, self._across
            )
        self._channel.reorder(self._overlap)
        return self._channel

    @property
    def jobs_begun(self) -> int:
        """In this epoch."""
        return self._channel.jobs if self._channel else 0

    def rests_on(self, link: Link) -> bool:
        """Whether this epoch needs `link`. Another group may begin before there is a channel."""
        if (channel := self._channel) is None:
            return any(self.groups)
        return link in channel.links or channel.groups > 1

    def agree(self) -> bool:
        """The whole swarm has begun a job. Says whether it is the first of this epoch."""
        first, self._agreed_tag = self._agreed_tag != self.tag, self.tag
        self._agreed_epoch, self.sought = self._roster.epoch, {}
        return first

    def close_ways_in(self) -> None:
        """As one group, the swarm needs only neighbors' links."""
        if self._channel and self._channel.groups == 1:
            self.bridges.clear()
            needed = set(self._channel.links)
            for link in self._mesh.links.values():
                current = self._roster.is_current(link.name, link.incarnation)
                if link not in needed and link.connection.dialed and current:
                    link.connection.close()

    def partners(self) -> list[str]:
        """Whom this agent needs a link to: neighbors, and whoever ties it to other groups."""
        if self.place is None:
            return []
        return sorted({*self.place.neighbors, *(self.bridges if self.place.leaders[1:] else ())})

    def unreachable(self) -> list[str]:
        return [name for name in self.partners() if not self.link_to(name)]

    def link_to(self, name: str) -> Link | None:
        link = self._mesh.links.get(self._roster.members[name].incarnation)
        return link if link and not link.outside else None

    def want_links(
        self, ways_in: list[str], someone_left: bool, shunned: Collection[int], lost: Iterable[str]
    ) -> None:
        """Have the partners dialed, but for `shunned` incarnations; in doubt the ways in too.

        Before there are partners, the members whose links are `lost` stand in.
        """
        roster, place = self._roster, self.place
        names = [*(self.partners() if place or not roster.knows_names else lost), *self.sought]
        leaders = place.leaders if place else []
        is_common = self.tag in (self._agreed_tag, self._vouched_tag)
        at_ease = is_common and len(leaders) == 1 and not someone_left
        wanted: dict[str, tuple[str, int] | None] = {} if at_ease else dict.fromkeys(ways_in)
        troubled = self._gossip.formed and roster.epoch > self._agreed_epoch
        if troubled and place and leaders[1:] and leaders[place.group] == roster.own.name:
            # Only ways in tie separate groups together, and those may have died with a daemon.
            names.append(leaders[place.group - 1])
        for member in map(roster.members.get, names):
            if member and member.address and member.incarnation not in shunned:
                wanted[member.address] = member.name, member.incarnation
        self._mesh.want(wanted)

    def forget(self) -> None:
        """Until the next `plan`, there is no place."""
        self._channel = self.place = None
        self._planned_layout = -1
        self.bridges &= self._roster.members.keys()

    def start_over(self, may_be_cut: bool) -> None:
        """The members have changed. Until the next job, each keeps its partners.

        Some that went may have tied the rest together. Then each dials the next member by name.
        """
        roster = self._roster
        later = [name for name in roster.names if name > roster.own.name] or roster.names
        names = (*self.partners(), *self.sought, *later[:may_be_cut])
        self.sought = dict.fromkeys(n for n in names if n != roster.own.name and roster.allows(n))
        self.forget()
        if not roster.agents:
            self.sought, self._indices = {}, None

    def _across(self, ours: GroupRows | None, number: int) -> asyncio.Future[list[bytes]]:
        assert self.place is not None
        if ours:
            self._gossip.flood(ours)
            self.groups.add(ours)
        return self.groups.wait(number, len(self.place.leaders))
