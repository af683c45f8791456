"""Who is in the swarm. This turns what the links report into the roster, and that into events."""

import asyncio
import socket
from collections.abc import Callable

from dcg_net.agent.membership.bulletins import Bulletins
from dcg_net.agent.membership.departures import Departures
from dcg_net.agent.membership.events import (
    Event,
    Failed,
    Finished,
    Interrupted,
    Left,
    Linked,
    Overtaken,
    Ready,
)
from dcg_net.agent.membership.neighborhood import Neighborhood
from dcg_net.agent.membership.regrouping import Regrouping
from dcg_net.agent.membership.standing import TRANSITIONS, Standing, Trigger
from dcg_net.agent.settings import AgentSettings
from dcg_net.agent.states import Machine
from dcg_net.net import messages
from dcg_net.net.address import Address
from dcg_net.net.channel import Channel
from dcg_net.net.connection import Connection
from dcg_net.net.frames import ProtocolError
from dcg_net.net.gossip import Gossiper
from dcg_net.net.handshake import Identity
from dcg_net.net.link import Link
from dcg_net.net.log import Log
from dcg_net.net.mesh import Mesh
from dcg_net.net.messages import Bye, Gossip, Hello, Member, Message, Notice, Request, Stop
from dcg_net.net.roster import Conflict, Roster
from dcg_net.net.topology import Topology
from dcg_net.net.workers import Workers
from dcg_net.values.arrays import Indices

CALM = 2e-4
"""For each agent: how long index sets must stay unchanged before the tree is worked out again."""

DOUBT_SECONDS = 2.0
"""Longer than the members of a running swarm pause between two dials of a lost one."""

STAY_SECONDS = 3.0
"""How long a swarm that cannot form stays up, to tell the daemons that are just starting."""

LOSS_SECONDS = 0.05
"""A link that is back within this time, and `CALM`, is not worth a bulletin."""


class Membership:
    def __init__(
        self,
        settings: AgentSettings,
        incarnation: int,
        secret: bytes,
        workers: Workers,
        log: Log,
        serve: Callable[[Connection, Request], None],
    ) -> None:
        self.listeners: list[Callable[[Event], None]] = []
        self.join = list(settings.join)
        self.address = ""
        self.causes: dict[str, str] = {}
        """Why the link to an agent was lost, until it is back."""
        self.failure: Stop | None = None
        """Why this agent can never take part; or while it doubts, why it may not."""
        self.serve = serve
        own = Member(settings.name, 0, incarnation, 0, "", None, 0, False)
        self.roster = Roster(own, settings.agents or 0)
        self.gossip = Gossiper(self.roster)
        hello = Hello(
            incarnation=incarnation,
            agents=settings.agents or 1,
            outside=not settings.agents,
            **settings.model_dump(include={"name", "swarm", "peer_timeout"}),
        )
        self.mesh = Mesh(Identity(hello, secret), settings.credentials(), self, log)
        self.neighborhood = Neighborhood(self.roster, self.gossip, self.mesh, workers)
        self.bulletins = Bulletins(self.roster, self.gossip)
        self._machine = Machine(
            TRANSITIONS, Standing.OUTSIDE if hello.outside else Standing.FORMING
        )
        self._settings, self._log = settings, log
        self._loop = asyncio.get_running_loop()
        self._planner: asyncio.Handle | None = None
        self._stay_until = 0.0
        self.departures = Departures(self)
        self.regrouping = Regrouping(self, settings, log)

    @property
    def standing(self) -> Standing:
        return self._machine.state

    async def start(self, listener: socket.socket | None = None) -> None:
        bound = await self.mesh.listen(Address.parse(self._settings.listen), listener)
        self.address = self._settings.advertise or str(bound)
        if self.address != self.roster.own.address and not Address.parse(self.address).is_wildcard:
            self.gossip.spread([self.roster.revise(address=self.address)])
        self._log.info("Listening on %s", bound)
        self.refresh()

    def introduce(self, entries: list[Member], digest: int, topology: Topology | None) -> None:
        """Take a launcher's word for who the members are, which saves gossiping all to all."""
        self.roster.fill({entry.name: entry for entry in entries}, digest)
        self.neighborhood.plan(topology)
        self.neighborhood.vouch()

    async def leave(self, seconds: float, linger: bool, finished: bool) -> None:
        """Say goodbye. With `linger`, first stay for latecomers to a swarm that cannot form.

        And if the last job has `finished`, wait for partners that may not know so.
        """
        if linger and self.standing is Standing.FAILED:
            await asyncio.sleep(self._stay_until - self._loop.time())
        place = self.neighborhood.place
        restarted = self.roster.agents and not self.roster.settled
        if linger and finished and restarted and (not place or place.leaders[1:]):
            await asyncio.sleep(DOUBT_SECONDS)  # it cannot know which groups it tied together
        if not self._machine.takes(Trigger.LEAVE):
            return
        self.bulletins.stop()
        self.regrouping.stop()
        await self.departures.say_to_all(seconds, linger, finished)

    async def close(self) -> None:
        self._machine.takes(Trigger.CLOSE)
        self.join = []
        self.regrouping.stop()
        self.neighborhood.forget()
        await self.mesh.close()
        self.gossip.stop()
        self.bulletins.stop()
        if self._planner:
            self._planner.cancel()

    # What jobs ask for.

    def declare(self, indices: Indices | None) -> None:
        if self.roster.agents and self.neighborhood.declare(indices):
            self.refresh()

    def channel(self) -> Channel | None:
        waits = self.standing is Standing.DOUBTING or self.regrouping.paxos.holds_jobs_up
        return None if waits else self.neighborhood.channel()

    def new_epoch(self) -> None:
        self.roster.epoch += 1
        self.gossip.hurry()
        self.refresh()

    def agreed(self) -> None:
        """The whole swarm has begun a job."""
        if self._machine.takes(Trigger.AGREED):
            self.failure = None
        self.regrouping.paxos.forget_proposals()
        if self.neighborhood.agree():
            self.roster.settled = True
            self._note_formed()
            self._want_links()
            self.neighborhood.close_ways_in()

    def refused(self) -> None:
        self._machine.takes(Trigger.REFUSED)

    def announce(self, notice: Notice) -> None:
        """Flood `notice`, and hear it here too."""
        self.gossip.flood(notice)
        self.emit(notice)

    def end_doubt(self) -> None:
        """No running swarm has turned up, so the misfit was a mistake in a new one."""
        if self.failure:
            self._fail(Trigger.DOUBT_STAYS, self.failure)

    def out_of_reach(self) -> list[str]:
        """The members that this agent, or any other, has no link to and should have."""
        others = self.bulletins.lost() - {self.roster.own.name}
        return sorted({*self.neighborhood.unreachable(), *self._lost(), *others})

    def refresh(self) -> None:
        """Catch up with the roster."""
        neighborhood = self.neighborhood
        if neighborhood.enter():
            if self.gossip.finished:
                self.gossip.hurry()
            self.emit(Interrupted())
        if self._planner:
            self._planner.cancel()
        reshaped = neighborhood.place is not None and neighborhood.is_outdated
        self._planner = self._loop.call_later(CALM * self.roster.agents * reshaped, self._plan)

    def _plan(self) -> None:
        if self.standing is not Standing.CLOSED:
            self.neighborhood.plan()
            self._want_links()
            self._post_losses()
            self.regrouping.catch_up()
            self.emit(Ready())

    def _want_links(self) -> None:
        # One that has left may be started again at its address, with no way in of its own.
        shunned = self.departures.left if self.standing is Standing.LEAVING else ()
        ways_in = self.regrouping.ways_in(self.join)
        self.neighborhood.want_links(ways_in, bool(self.departures.gone()), shunned, self.causes)

    def _lost(self) -> set[str]:
        """Before the first job there are no neighbors yet, and every link counts."""
        neighborhood = self.neighborhood
        expected = neighborhood.unreachable() if neighborhood.place else self.roster.members
        return {*(self.causes.keys() & expected if self.causes else ()), *self.departures.gone()}

    def _post_losses(self) -> None:
        if self.standing not in (Standing.LEAVING, Standing.CLOSED):
            lost = tuple((n, self.roster.members[n].incarnation) for n in sorted(self._lost()))
            self.bulletins.post(LOSS_SECONDS + CALM * self.roster.agents, lost=lost)

    def _note_formed(self) -> None:
        if not self.gossip.formed:
            self._greet_with(formed=True)
        self.gossip.formed = True

    def _greet_with(self, **changes: object) -> None:
        hello, secret = self.mesh.identity.hello, self.mesh.identity.secret
        self.mesh.identity = Identity(hello.model_copy(update=changes), secret)

    def emit(self, event: Event) -> None:
        for listener in self.listeners:
            listener(event)

    def _fail(self, trigger: Trigger, stop: Stop) -> None:
        if self._machine.takes(trigger):
            self.failure = stop
            self._stay_until = self._loop.time() + min(stop.stay, self._settings.patience)
            self.gossip.flood(stop)
            self.emit(Failed(stop))

    # What a regrouping asks for.

    def take_up_view(self, changed: bool, may_be_cut: bool) -> None:
        """The roster has a new view, or has been left out of one."""
        roster = self.roster
        self._machine.takes(Trigger.LET_IN if roster.agents else Trigger.LEFT_OUT)
        self._greet_with(agents=roster.agents or 1, view=roster.number, outside=not roster.agents)
        if roster.number:
            self._machine.takes(Trigger.AGREED if roster.settled else Trigger.HEARD_FORMED)
            self._note_formed()
        if self.standing is not Standing.FAILED:
            self.failure = None
        if changed:
            self.causes.clear()
            self.neighborhood.start_over(may_be_cut)
            self.bulletins.forget_former()
            self.departures.forget_former()

    def befriend(self, link: Link) -> None:
        """Treat `link` as one between two members, which has missed all that was flooded."""
        self.causes.pop(link.name, None)
        self.gossip.add(link)
        for rows in self.neighborhood.groups:
            link.tell(rows.frame())
        if self.failure and self.standing is not Standing.DOUBTING:
            stay = max(self._stay_until - self._loop.time(), 0.0)
            link.tell(self.failure.model_copy(update={"stay": stay}).frame())
        self.bulletins.greet(link)
        self.emit(Linked(link))

    # What the mesh reports.

    def tag(self) -> int:
        return self.roster.tag

    def objection(self, hello: Hello) -> str | None:
        if hello.outside or not self.roster.agents or hello.view > self.roster.number:
            return None  # a view or a knock will say who is a member
        if hello.formed and not self.gossip.formed and hello.agents == self.roster.agents:
            return None  # its gossip will say who the members are
        if objection := self.roster.objection(hello.name, hello.agents):
            self.rejected(objection)
        return objection

    def rejected(self, reason: str) -> None:
        if self.standing is Standing.OUTSIDE:
            self._fail(Trigger.CONFLICT, Stop(status="bad_input", message=reason))
        elif self._machine.takes(Trigger.MISFIT):
            self.failure = _cannot_form(reason)
            self._loop.call_later(DOUBT_SECONDS, self.end_doubt)

    def linked(self, link: Link) -> None:
        self._log.debug("Linked to %s", link.name)
        self._find_own_address(link)
        link.enter(self.neighborhood.tag)
        self.regrouping.linked(link)
        if self.standing is Standing.LEAVING:
            self.departures.say(link)
        self.refresh()

    def unlinked(self, link: Link, cause: str) -> None:
        self.gossip.remove(link)
        self.departures.settle(link)
        self.regrouping.unlinked(link)
        if link.incarnation in self.departures.left or not self._is_current(link):
            return
        self.causes[link.name] = cause
        self._post_losses()
        if self.neighborhood.rests_on(link):
            if self.standing is not Standing.LEAVING:
                self._log.warning("Lost %s: %s", link.name, cause)
            self.new_epoch()

    def received(self, link: Link, message: Message) -> None:
        if isinstance(message, Bye):
            self._goodbye(link, message)
        elif self.regrouping.takes(link, message):
            pass
        elif isinstance(message, Gossip):
            self._merge(link, message)
        elif isinstance(message, messages.Present):
            self.bulletins.count(message)
        elif isinstance(message, Notice):
            self._hear(link, message)
        else:
            raise ProtocolError("a message that has no place on a link")
        self.departures.look_again()

    def _hear(self, link: Link, notice: Notice) -> None:
        if isinstance(notice, Stop) and notice.job is None:
            self._fail(Trigger.HEARD_FAILURE, notice)
        elif isinstance(notice, messages.GroupRows):
            if notice.tag == self.neighborhood.tag and self.gossip.flood(notice, link):
                self.neighborhood.groups.add(notice)
        elif isinstance(notice, messages.Bulletin):
            if self.bulletins.file(notice):
                self.gossip.flood(notice, link)
                self.emit(notice)
        elif self.gossip.flood(notice, link):
            if isinstance(notice, messages.Census):
                self.bulletins.answer(notice, link)
            else:
                self.emit(notice)

    def _merge(self, link: Link, news: Gossip) -> None:
        gossip, roster = self.gossip, self.roster
        if news.formed and self._machine.takes(Trigger.HEARD_FORMED):
            self.failure = None
            self._note_formed()
            gossip.hurry()
            self._drop_intruders({entry[0] for entry in news.members})
        try:
            gossip.merge(link, news)
        except Conflict as conflict:
            self._fail(Trigger.CONFLICT, _cannot_form(str(conflict)))
        if link.name in roster.members and link.name != roster.own.name:
            self.neighborhood.bridges.add(link.name)
        self.refresh()
        if news.finished:
            self.departures.told[link.name] = news.finished
            self.emit(Finished(news.finished))
            if not gossip.finished:  # restarted, and perhaps the news's only way onward
                gossip.finished = news.finished
                gossip.hurry()
        if news.reached and (gossip.reached is None or news.reached > gossip.reached):
            gossip.reached = news.reached
            gossip.hurry()
            self.emit(Overtaken())

    def _drop_intruders(self, names: set[str]) -> None:
        """A running swarm has named its members. A daemon that got in here first may be none."""
        roster = self.roster
        if len(names) == roster.agents and roster.own.name in names and not roster.view:
            for name in sorted(roster.members.keys() - names):
                link = self.neighborhood.link_to(name)
                roster.drop(name)
                self.neighborhood.forget()
                if link:
                    link.connection.refuse(roster.surplus(name), roster.surplus(name), final=True)

    def _goodbye(self, link: Link, bye: Bye) -> None:
        if self.departures.hear(link, bye):
            self._want_links()
            if self._is_current(link):
                self._post_losses()
                self.emit(Left(link.name))
        if bye.leaving:
            self.departures.answer(link)

    def _is_current(self, link: Link) -> bool:
        return self.roster.is_current(link.name, link.incarnation)

    def _find_own_address(self, link: Link) -> None:
        """In place of a wildcard, advertise the interface that reaches a peer."""
        listening, known = Address.parse(self.address), self.roster.own.address
        local = Address(link.connection.local.host, listening.port)
        better = not known or (Address.parse(known).is_loopback and not local.is_loopback)
        if listening.is_wildcard and local.host and better:
            self.gossip.spread([self.roster.revise(address=str(local))])


def _cannot_form(reason: str) -> Stop:
    return Stop(status="bad_input", message=reason, stay=STAY_SECONDS)
