"""An agent's standing in the swarm: from any way in, to a channel to its neighbors.

Forming and recovering are one mechanism. Whenever the roster's tag changes, because an agent came,
came back, changed its indices, or lost a link, the old channel is dropped with all that was in
flight on it, and a new one opens as soon as the links that it needs are up.
"""

import asyncio
from collections.abc import Awaitable
from typing import Protocol

import numpy as np

from dcg_net.agent.farewell import Farewell
from dcg_net.agent.settings import AgentSettings
from dcg_net.errors import InputError
from dcg_net.net.address import Address
from dcg_net.net.channel import Channel
from dcg_net.net.connection import Connection
from dcg_net.net.frames import ProtocolError
from dcg_net.net.gossip import Gossiper
from dcg_net.net.groups import GroupBoard
from dcg_net.net.handshake import Identity
from dcg_net.net.link import Link
from dcg_net.net.log import Log
from dcg_net.net.mesh import Mesh
from dcg_net.net.messages import Bye, Gossip, GroupRows, Hello, Member, Message, Notice, Request
from dcg_net.net.roster import Conflict, Roster
from dcg_net.net.rounds import Traffic
from dcg_net.net.runner import Offloader
from dcg_net.net.tls import Credentials
from dcg_net.net.topology import Place, find_place
from dcg_net.problem.overlap import Overlap, find_overlap, to_runs
from dcg_net.values.arrays import Indices

CALM = 2e-4
"""For each agent: how long index sets must stay unchanged before the tree is worked out again."""


class Observer(Protocol):
    def interrupted(self) -> None:
        """The channel is void."""

    def advance(self) -> None:
        """A channel may be ready."""

    def noticed(self, notice: Notice) -> None: ...

    def greet(self, link: Link) -> None: ...

    def heard_finished(self, solve_id: str) -> None: ...

    def departed(self, name: str) -> None: ...

    def conflict(self, message: str) -> None: ...

    def serve(self, connection: Connection, request: Request) -> None: ...


class Membership:
    def __init__(
        self, settings: AgentSettings, incarnation: int, secret: bytes, observer: Observer, log: Log
    ) -> None:
        self.join = list(settings.join)
        self.address = ""
        self.finished = ""
        """The id of the last job that every agent is known to hold the answer of."""
        self.place: Place | None = None
        self.traffic = Traffic()
        self.offload = Offloader()
        self.causes: dict[str, str] = {}
        """Why the link to an agent was lost, until it is back."""
        self.serve = observer.serve
        name = settings.name
        self.roster = Roster(Member(name, 0, incarnation, 0, "", None, 0, False), settings.agents)
        self.gossip = Gossiper(self.roster)
        hello = Hello(
            incarnation=incarnation, **settings.model_dump(include=set(Hello.model_fields))
        )
        self.mesh = Mesh(Identity(hello, secret), _credentials(settings), self, log)
        self._settings, self._observer, self._log = settings, observer, log
        self._loop = asyncio.get_running_loop()
        self._tag = self._agreed_tag = self._planned_layout = -1
        self._agreed_epoch = 0
        self._indices: Indices | None = None
        self._overlap: Overlap | None = None
        self._channel: Channel | None = None
        self._groups = GroupBoard()
        self._bridges: set[str] = set()
        self._planner: asyncio.Handle | None = None
        self._farewell = Farewell()

    async def start(self) -> None:
        bound = await self.mesh.listen(Address.parse(self._settings.listen))
        self.address = self._settings.advertise or str(bound)
        if not Address.parse(self.address).is_wildcard:
            self.gossip.spread([self.roster.revise(address=self.address)])
        self._log.info("Listening on %s", bound)
        self.refresh()

    def declare(self, indices: Indices | None) -> None:
        """Make `indices` this agent's Cᵢ. None keeps what it has, and at first means none."""
        if indices is None:
            indices = np.empty(0, np.int64) if self._indices is None else self._indices
        if indices is self._indices or np.array_equal(indices, self._indices):  # type: ignore[arg-type]
            return
        self._indices, self._overlap = indices, None
        if (runs := to_runs(indices)) != self.roster.own.runs:
            self.gossip.spread([self.roster.revise(runs=runs)])
            self.refresh()

    def new_epoch(self) -> None:
        self.roster.epoch += 1
        self.gossip.hurry()
        self.refresh()

    def channel(self) -> Channel | None:
        """The current epoch's channel, if everything that it needs is there."""
        place, roster = self.place, self.roster
        if place is None or self._indices is None or self._planned_layout != roster.layout:
            return None
        if self._overlap is None:
            others = [(name, roster.members[name].runs or b"") for name in place.neighbors]
            self._overlap = find_overlap(roster.own.name, self._indices, others)
        if self._channel is None:
            links = [link for name in place.neighbors if (link := self._link_to(name))]
            if len(links) < len(place.neighbors):
                return None
            self.gossip.flush()
            self._channel = Channel(
                self._tag, place, self._overlap, links, self.traffic, self.offload, self._across
            )
        self._channel.reorder(self._overlap)
        return self._channel

    def agreed(self) -> None:
        """The whole swarm has begun a job. As one group, it needs only neighbors' links."""
        if self._agreed_tag == self._tag:
            return
        self.roster.settled = True
        self._agreed_tag, self._agreed_epoch = self._tag, self.roster.epoch
        self._want_links()
        if self._channel and self._channel.groups == 1:
            self._bridges.clear()
            needed = set(self._channel.links)
            for link in self.mesh.links.values():
                if link not in needed and link.connection.dialed and self._is_current(link):
                    link.connection.close()

    def partners(self) -> list[str]:
        """Whom this agent needs a link to: neighbors, and whoever ties it to other groups."""
        if self.place is None:
            return []
        return sorted({*self.place.neighbors, *(self._bridges if self.place.firsts[1:] else ())})

    def unreachable(self) -> list[str]:
        return [name for name in self.partners() if not self._link_to(name)]

    def out_of_reach(self) -> list[str]:
        """Also before the first job, when there are no neighbors yet."""
        lost = self.unreachable() if self.place else self.causes.keys() & self.roster.members
        return sorted({*lost, *self.gone()})

    def gone(self) -> list[str]:
        """The members that have said goodbye to this agent."""
        left = self._farewell.left
        members = self.roster.members.values() if left else ()
        return [member.name for member in members if member.incarnation in left]

    async def leave(self, seconds: float, linger: bool) -> None:
        """With `linger`, also wait for partners that may not know that the last job is finished."""
        farewell = self._farewell
        farewell.begun = True
        self.gossip.announce(self.finished)
        self.gossip.flush()
        for link in self.mesh.links.values():
            farewell.say(link)

        def in_doubt() -> bool:
            others = set(self.partners()).difference(self.gone())
            return linger and any(farewell.told.get(name) != self.finished for name in others)

        await farewell.wait(seconds, in_doubt)

    async def close(self) -> None:
        self._farewell.begun = True
        self._channel, self.join = None, []
        self.place, self._indices = None, None
        await self.mesh.close()
        self.gossip.stop()
        if self._planner:
            self._planner.cancel()

    def refresh(self) -> None:
        """Catch up with the roster."""
        roster = self.roster
        if roster.tag != self._tag:
            self._tag, self._channel, self._groups = roster.tag, None, GroupBoard()
            for link in self.mesh.links.values():
                link.enter(self._tag)
            self.gossip.announce(self.finished)
            self._observer.interrupted()
        if self._planner:
            self._planner.cancel()
        reshaped = self.place is not None and self._planned_layout != roster.layout
        self._planner = self._loop.call_later(CALM * roster.agents * reshaped, self._plan)

    def _plan(self) -> None:
        roster = self.roster
        if roster.complete and self._planned_layout != roster.layout:
            self.gossip.flush()
            self.place = find_place(roster.own.name, roster.members)
            self._planned_layout, self._overlap = roster.layout, None
        self._want_links()
        self._observer.advance()

    def _want_links(self) -> None:
        roster, place, names = self.roster, self.place, self.partners()
        at_ease = self._agreed_tag == self._tag and place is not None and not place.firsts[1:]
        at_ease = at_ease and not self.gone()
        wanted: dict[str, tuple[str, int] | None] = {} if at_ease else dict.fromkeys(self.join)
        troubled = roster.settled and roster.epoch > self._agreed_epoch
        if troubled and place and place.firsts[1:] and place.firsts[place.group] == roster.own.name:
            # Only ways in tie separate groups together, and those may have died with a daemon.
            names.append(place.firsts[place.group - 1])
        for member in map(roster.members.__getitem__, names):
            # One that has left may be started again at its address, with no way in of its own.
            both_leave = self._farewell.begun and member.incarnation in self._farewell.left
            if member.address and not both_leave:
                wanted[member.address] = member.name, member.incarnation
        self.mesh.want(wanted)

    def _across(self, ours: GroupRows | None, number: int) -> Awaitable[list[bytes]]:
        assert self.place is not None
        if ours:
            self.gossip.flood(ours)
            self._groups.add(ours)
        return self._groups.wait(number, len(self.place.firsts))

    def _link_to(self, name: str) -> Link | None:
        return self.mesh.links.get(self.roster.members[name].incarnation)

    def _is_current(self, link: Link) -> bool:
        return self.roster.is_current(link.name, link.incarnation)

    # What the mesh reports.

    def tag(self) -> int:
        return self.roster.tag

    def objection(self, hello: Hello) -> str | None:
        roster, objection = self.roster, None
        if hello.agents != roster.agents:
            objection = (
                f"{hello.name} expects {hello.agents} agents but {roster.own.name} expects "
                f"{roster.agents}. Give every daemon the same --agents."
            )
        elif hello.name not in roster.members and len(roster.members) == roster.agents:
            objection = roster.surplus(hello.name)
        if objection:
            self.rejected(objection)
        return objection

    def rejected(self, reason: str) -> None:
        if not self.roster.settled:
            self._observer.conflict(reason)

    def linked(self, link: Link) -> None:
        self._log.debug("Linked to %s", link.name)
        self._find_own_address(link)
        self.causes.pop(link.name, None)
        link.enter(self._tag)
        self.gossip.announce(self.finished)
        self.gossip.add(link)
        for rows in self._groups:
            link.tell(rows.frame())
        self._observer.greet(link)
        if self._farewell.begun:
            self._farewell.say(link)
        self.refresh()

    def unlinked(self, link: Link, cause: str) -> None:
        self.gossip.remove(link)
        self._farewell.settle(link)
        if link.incarnation in self._farewell.left or not self._is_current(link):
            return
        self.causes[link.name] = cause
        channel = self._channel
        if channel and (link in channel.links or channel.groups > 1):
            if not self._farewell.begun:
                self._log.warning("Lost %s: %s", link.name, cause)
            self.new_epoch()

    def received(self, link: Link, message: Message) -> None:
        if isinstance(message, Gossip):
            self._merge(link, message)
        elif isinstance(message, Bye):
            self._goodbye(link, message)
        elif isinstance(message, GroupRows):
            if message.tag == self._tag and self.gossip.flood(message, link):
                self._groups.add(message)
        elif isinstance(message, Notice):
            if self.gossip.flood(message, link):
                self._observer.noticed(message)
        else:
            raise ProtocolError("a message that has no place on a link")
        self._farewell.look_again()

    def _merge(self, link: Link, gossip: Gossip) -> None:
        try:
            self.gossip.merge(link, gossip)
        except Conflict as conflict:
            self._observer.conflict(str(conflict))
        if link.name in self.roster.members and link.name != self.roster.own.name:
            self._bridges.add(link.name)
        self.refresh()
        if gossip.finished:
            self._farewell.told[link.name] = gossip.finished
            self._observer.heard_finished(gossip.finished)

    def _goodbye(self, link: Link, bye: Bye) -> None:
        self._farewell.settle(link)
        self._farewell.told[link.name] = self.finished
        if bye.leaving:
            self._farewell.left.add(link.incarnation)
            self._want_links()
            if self._is_current(link):
                self._observer.departed(link.name)
            link.tell(Bye(leaving=False).frame())

    def _find_own_address(self, link: Link) -> None:
        """In place of a wildcard, advertise the interface that reaches a peer."""
        listening, known = Address.parse(self.address), self.roster.own.address
        local = Address(link.connection.local.host, listening.port)
        better = not known or (Address.parse(known).is_loopback and not local.is_loopback)
        if listening.is_wildcard and local.host and better:
            self.gossip.spread([self.roster.revise(address=str(local))])


def _credentials(settings: AgentSettings) -> Credentials | None:
    credentials = Credentials(settings.tls) if settings.tls else None
    if credentials and credentials.name != settings.name:
        raise InputError(
            f"{settings.tls}: the certificate is for {credentials.name}, "
            f"but this agent is {settings.name}."
        )
    return credentials
