"""Turns what the links report into changes of the swarm's state, and those into events."""

from collections.abc import Callable

from dcg_net.agent.membership.events import Finished, Left, Overtaken
from dcg_net.agent.membership.regrouping import Regrouping
from dcg_net.agent.membership.standing import Standing, Trigger
from dcg_net.agent.membership.state import SwarmState, cannot_form
from dcg_net.net import messages
from dcg_net.net.address import Address
from dcg_net.net.connection import Connection
from dcg_net.net.frames import ProtocolError
from dcg_net.net.link import Link
from dcg_net.net.log import Log
from dcg_net.net.messages import Bye, Gossip, Hello, Message, Notice, Request, Stop
from dcg_net.net.roster import Conflict


class LinkHandler:
    """The mesh's `Listener`. A client's connection is handed on to `serve`."""

    def __init__(
        self,
        state: SwarmState,
        regrouping: Regrouping,
        log: Log,
        serve: Callable[[Connection, Request], None],
    ) -> None:
        self.serve = serve
        self._state, self._regrouping, self._log = state, regrouping, log
        self._roster, self._gossip = state.roster, state.gossip

    # Handshakes.

    def tag(self) -> int:
        return self._roster.tag

    def objection(self, hello: Hello) -> str | None:
        roster = self._roster
        if hello.outside or not roster.agents or hello.view > roster.number:
            return None  # a view or a knock will say who is a member
        if hello.formed and not self._gossip.formed and hello.agents == roster.agents:
            return None  # its gossip will say who the members are
        if objection := roster.objection(hello.name, hello.agents):
            self.rejected(objection)
        return objection

    def rejected(self, reason: str) -> None:
        if self._state.standing is Standing.OUTSIDE:
            self._state.fail(Trigger.CONFLICT, Stop(status="bad_input", message=reason))
        else:
            self._state.doubt(reason)

    # Links.

    def linked(self, link: Link) -> None:
        state = self._state
        self._log.debug("Linked to %s", link.name)
        self._find_own_address(link)
        link.enter(state.neighborhood.tag)
        self._regrouping.linked(link)
        if state.standing is Standing.LEAVING:
            state.departures.say(link)
        state.refresh()

    def unlinked(self, link: Link, cause: str) -> None:
        state = self._state
        self._gossip.remove(link)
        state.departures.stop_waiting(link)
        self._regrouping.unlinked(link)
        if link.incarnation in state.departures.left or not self._is_current(link):
            return
        state.causes[link.name] = cause
        state.post_losses()
        if state.neighborhood.rests_on(link):
            if state.standing not in (Standing.LEAVING, Standing.CLOSED):
                self._log.warning("Lost %s: %s", link.name, cause)
            state.new_epoch()

    def _is_current(self, link: Link) -> bool:
        return self._roster.is_current(link.name, link.incarnation)

    def _find_own_address(self, link: Link) -> None:
        """In place of a wildcard, advertise the interface that reaches a peer."""
        listening, known = Address.parse(self._state.address), self._roster.own.address
        local = Address(link.connection.local.host, listening.port)
        better = not known or (Address.parse(known).is_loopback and not local.is_loopback)
        if listening.is_wildcard and local.host and better:
            self._gossip.spread([self._roster.revise(address=str(local))])

    # Messages.

    def received(self, link: Link, message: Message) -> None:
        if isinstance(message, Bye):
            self._on_bye(link, message)
        elif self._regrouping.consumes(link, message):
            pass
        elif isinstance(message, Gossip):
            self._on_gossip(link, message)
        elif isinstance(message, messages.Present):
            self._state.bulletins.count(message)
        elif isinstance(message, Notice):
            self._on_notice(link, message)
        else:
            raise ProtocolError("a message that has no place on a link")
        self._state.departures.look_again()

    def _on_notice(self, link: Link, notice: Notice) -> None:
        state, gossip = self._state, self._gossip
        if isinstance(notice, Stop) and notice.job is None:
            state.fail(Trigger.HEARD_FAILURE, notice)
        elif isinstance(notice, messages.GroupRows):
            if notice.tag == state.neighborhood.tag and gossip.flood(notice, link):
                state.neighborhood.groups.add(notice)
        elif isinstance(notice, messages.Bulletin):
            if state.bulletins.file(notice):
                gossip.flood(notice, link)
                state.emit(notice)
        elif gossip.flood(notice, link):
            if isinstance(notice, messages.Census):
                state.bulletins.answer(notice, link)
            else:
                state.emit(notice)

    def _on_gossip(self, link: Link, news: Gossip) -> None:
        state, gossip, roster = self._state, self._gossip, self._roster
        if news.formed and state.machine.takes(Trigger.HEARD_FORMED):
            state.failure = None
            state.note_formed()
            gossip.hurry()
            self._drop_intruders({entry[0] for entry in news.members})
        try:
            gossip.merge(link, news)
        except Conflict as conflict:
            state.fail(Trigger.CONFLICT, cannot_form(str(conflict)))
        if link.name in roster.members and link.name != roster.own.name:
            state.neighborhood.bridges.add(link.name)
        state.refresh()
        if news.finished:
            state.departures.told[link.name] = news.finished
            state.emit(Finished(news.finished))
            if not gossip.finished:  # restarted, and perhaps the news's only way onward
                gossip.finished = news.finished
                gossip.hurry()
        if news.reached and (gossip.reached is None or news.reached > gossip.reached):
            gossip.reached = news.reached
            gossip.hurry()
            state.emit(Overtaken())

    def _drop_intruders(self, names: set[str]) -> None:
        """Drop the daemons that got in here before a running swarm gave its members' `names`."""
        roster, neighborhood = self._roster, self._state.neighborhood
        if len(names) == roster.agents and roster.own.name in names and not roster.view:
            for name in sorted(roster.members.keys() - names):
                link = neighborhood.link_to(name)
                roster.drop(name)
                neighborhood.forget()
                if link:
                    link.connection.refuse(roster.surplus(name), roster.surplus(name), final=True)

    def _on_bye(self, link: Link, bye: Bye) -> None:
        state = self._state
        if state.departures.hear(link, bye):
            state.want_links()
            if self._is_current(link):
                state.post_losses()
                state.emit(Left(link.name))
        if bye.leaving:
            self._regrouping.pending_joins.forget(link)
            link.tell(Bye(leaving=False).frame())
