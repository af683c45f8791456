"""Installing a new view: which links are between members, and whether this agent is one.

Paxos decides a view. It then spreads by itself, since each agent sends its view on every link
before anything that rests on it. So it also finds a member that has restarted, and one that was
dropped while it was cut off.

    Message        Meaning                                       Method
    Knock          an outsider asks to be admitted               PendingJoins.hear
    Welcome        a member's answer to a knock                  _hear_welcome
    Ballot, Vote   Paxos, on links between members only          Paxos.on_ballot, on_vote
    Decision       the sender's view, installed here if newer    _hear_view, _install

`roster.agents` is the number of members, and is 0 while this agent is an outsider. A link is
`outside` while its peer is no member, and then carries no gossip.
"""

from dcg_net.agent.membership.bulletins import CENSUS_SECONDS
from dcg_net.agent.membership.events import Answered, Event, LeftOut, Ready, Regrouped
from dcg_net.agent.membership.joining import SPARE_WAYS, PendingJoins, some_addresses
from dcg_net.agent.membership.paxos import Paxos
from dcg_net.agent.membership.standing import Standing
from dcg_net.agent.membership.state import SwarmState
from dcg_net.agent.settings import AgentSettings
from dcg_net.net.frames import ProtocolError
from dcg_net.net.link import Link
from dcg_net.net.log import Log
from dcg_net.net.messages import Ballot, Decision, Knock, Member, Message, View, Vote, Welcome
from dcg_net.values.names import listing

_GONE = (Standing.FAILED, Standing.LEAVING, Standing.CLOSED)

_STALLED_FLOODS = 5
"""After so many floods, a ballot has stalled if the same members are silent twice in a row."""


class Regrouping:
    """Routes the messages of joining and of Paxos, and installs the views that they bring."""

    def __init__(self, state: SwarmState, settings: AgentSettings, log: Log) -> None:
        self._state, self._log = state, log
        self._roster, self._gossip = roster, gossip = state.roster, state.gossip
        self._links = state.mesh.links
        self.pending_joins = PendingJoins(
            roster, gossip, state.bulletins, state.out_of_reach, self._let_in
        )
        self.join_request = state.join_request
        quiet = min(max(CENSUS_SECONDS, settings.peer_timeout / 2), settings.patience)
        self.paxos = Paxos(
            roster,
            gossip,
            self.pending_joins,
            state.departures.gone,
            quiet,
            self._install,
            self._emit,
        )
        self._parting: View | None = None
        """The view that has let this agent go. It may be the only one that knows of it."""
        self._confirmed = 0
        """The highest view that a member in it is known to have."""
        self._silent: tuple[str, ...] = ()
        """The members that the last flood of a ballot named as silent."""
        state.listeners.append(self._catch_up)  # the first, so that it acts before any job does

    @property
    def names(self) -> list[str]:
        return list(self._roster.names if self._roster.agents else self.join_request.names)

    @property
    def waiting(self) -> list[str]:
        """The newcomers, wherever they wait."""
        own = {entry[0] for entry in self.pending_joins.guests} if self._roster.agents else set()
        return sorted(own | self._state.bulletins.waiting())

    @property
    def is_only_witness(self) -> bool:
        """Whether this agent was let go by a view that no remaining member is known to have.

        If it went now, those that stay might lack the majority to decide that view again.
        """
        return self._parting is not None and self._confirmed < self._parting.number

    def knock(self, without: tuple[str, ...] | None) -> None:
        """Ask to be admitted. `without` is None while the owner is not in a call."""
        self.join_request.knocks, self.join_request.without, self._parting = True, without, None
        self.join_request.knock(self._links.values())
        self._state.refresh()

    def stay_out(self) -> None:
        self.join_request.knocks = False
        for link in self._links.values():
            link.connection.close()

    def _catch_up(self, event: Event) -> None:
        """Take up waiting joins and requests, since the roster may now know all the names."""
        if isinstance(event, Ready):
            self.pending_joins.review()
            self.paxos.lead_if_needed()

    def stop(self) -> None:
        self.join_request.knocks = False
        self.paxos.stop()

    # Links.

    def linked(self, link: Link) -> None:
        if view := self._roster.view or self._parting:
            link.tell(Decision(view=view).frame())
        link.outside |= not self._roster.allows(link.name)
        if not self._roster.agents:
            self.join_request.knock([link])
        elif not link.outside:
            self._state.add_member_link(link)

    def unlinked(self, link: Link) -> None:
        self.pending_joins.forget(link)
        if not self._roster.agents:
            self._state.refresh()

    def consumes(self, link: Link, message: Message) -> bool:
        """Handle a message about views or joining, and say whether it needs nothing more.

        Any other message from an outsider is ignored.
        """
        if isinstance(message, Decision):
            self._hear_view(link, View._make(message.view))
        elif isinstance(message, Knock):
            self._shut_out(link)
            self.pending_joins.hear(link, message)
            self.paxos.vote()
        elif isinstance(message, Welcome):
            self._hear_welcome(link, message)
        elif link not in self._gossip:
            pass
        elif isinstance(message, Ballot):
            self.paxos.on_ballot(message, link)
        elif isinstance(message, Vote):
            self.paxos.on_vote(message)
        else:
            return False
        return True

    def _let_in(self, link: Link) -> None:
        link.outside = False
        self.pending_joins.forget(link)
        if self._roster.agents and link not in self._gossip:
            link.first_tag = None  # which is from before it was outside
            self._state.add_member_link(link)
            self._state.refresh()

    def _shut_out(self, link: Link) -> None:
        link.outside = True
        self._gossip.remove(link)

    # Views.

    def _hear_view(self, link: Link, view: View) -> None:
        """Check a peer's view against this agent's, and install it if it is newer."""
        roster, accepted = self._roster, self.paxos.accepted
        if not view.names or list(view.names) != sorted(set(view.names)):
            raise ProtocolError("a view whose names are not in order")
        if link.name in view.names:
            self._confirmed = max(self._confirmed, view.number)
        if not roster.agents:  # an outsider installs only a view that admits it
            link.outside = link.name not in view.names
            if self.join_request.is_among(view.admitted):
                self._install(view)
            elif roster.own.name not in view.names:
                self.join_request.names = view.names
        elif view.number > roster.number:
            vouched = link.name in roster.names or (accepted and accepted[1] == view)
            # A stranger is believed too if this agent dialed it and is named as a former member.
            # All the members that it knew may have left, and a later one taken over an address.
            sought = link.connection.dialed and roster.own.name in view.former
            if roster.settled and not (vouched or sought):
                raise ProtocolError("a view that no member has vouched for")
            link.outside = link.name not in view.names
            self._install(view)
        elif view.number == roster.number > 0 and view.names != roster.names:
            raise ProtocolError("the members of another swarm; check --swarm and --join")
        elif link.name in view.names and roster.allows(link.name):
            self._let_in(link)

    def _hear_welcome(self, link: Link, welcome: Welcome) -> None:
        if self._roster.agents:
            return
        link.outside, self._gossip.reached = False, welcome.reached
        self.join_request.addresses = welcome.addresses[:SPARE_WAYS]
        if welcome.view and self._roster.own.name in welcome.view[2]:
            self._install(View._make(welcome.view))
            return
        if not self.join_request.names:
            self._log.info("Waiting to be admitted by dcg-net regroup")
        self.join_request.names = welcome.names
        self._emit(Answered())

    def _install(self, view: View) -> None:
        """Pass `view` on over every link, and then bring the roster and the links into line."""
        roster, paxos = self._roster, self.paxos
        if self._state.standing in _GONE:
            return

        # 1. Send the view, before any message that rests on it.
        self._gossip.flush()
        frame = Decision(view=view).frame()
        for link in self._links.values():
            link.tell(frame)
            if link.name not in view.names:
                self._shut_out(link)
        if roster.own.name not in view.names:
            self._step_outside(view)
            return

        # 2. Note what changes, while the roster and Paxos are still in the old view.
        entered, attended = not roster.agents, paxos.attended
        admitted = entered and self.join_request.is_among(view.admitted)
        changed = entered or view.changed != roster.present_view().changed
        # Where no earlier member stays, only the newcomers can miss those that went.
        before = self.join_request.names if len(view.admitted) == len(view.names) else ()
        removed = sorted({*roster.names, *before}.difference(view.names))

        # 3. Switch to the new view.
        roster.settled |= admitted or bool(paxos.accepted and paxos.accepted[1] == view)
        roster.install(view)
        paxos.begin_view()
        self.join_request.knocks, self.join_request.names, self._parting = False, (), None
        self._state.take_up_view(changed or bool(removed), bool(removed) or not attended)
        others = (Member._make(entry) for entry in view.admitted if entry[0] != roster.own.name)
        self._gossip.spread(roster.merge(others))

        # 4. Tell the listeners, and then open the newcomers' links to gossip.
        if changed:
            self._log.info("The members are now %s", listing(view.names))
        self._state.refresh()
        self._emit(Regrouped(view, removed, attended, entered, in_step=attended or admitted))
        newcomers = {entry[2] for entry in view.admitted}
        for link in list(self._links.values()):
            if link.name in view.names and (not link.outside or link.incarnation in newcomers):
                self._let_in(link)

    def _step_outside(self, view: View) -> None:
        """Become an outsider, since `view` does not name this agent."""
        roster, gossip, join_request = self._roster, self._gossip, self.join_request
        request = self.paxos.request
        let_go = self.paxos.was_named or bool(request and roster.own.name in request.without)
        addresses = (*some_addresses(roster, view.names), *(entry[4] for entry in view.admitted))
        join_request.names, join_request.addresses = (
            view.names,
            (*filter(None, addresses),)[:SPARE_WAYS],
        )
        for link in self._links.values():
            gossip.remove(link)
        expected = let_go and (self.paxos.attended or self.paxos.serves)
        roster.step_outside()
        self.paxos.begin_view()
        join_request.since, self._parting = roster.own.revision, view if let_go else None
        self._state.take_up_view(changed=True, may_be_cut=False)
        if expected:
            self._log.info("Left the swarm")
        else:
            self._log.warning("The swarm has dropped this agent, and goes on without it")
        self._emit(LeftOut(let_go))
        gossip.finished, gossip.reached = "", None
        self._state.refresh()

    def _emit(self, event: Event) -> None:
        if isinstance(event, Ballot):
            self._dial_silent_member(event)
        self._state.emit(event)

    def _dial_silent_member(self, ballot: Ballot) -> None:
        """Dial one silent member, in case a dead one was the only link to it.

        This is not done in a swarm that is merely slow, as every further link carries every flood.
        """
        roster, sought = self._roster, self._state.neighborhood.sought
        stalled = ballot.serial > _STALLED_FLOODS and ballot.silent == self._silent
        self._silent = ballot.silent
        asking = ballot.silent and not (ballot.over or ballot.proposal)
        if asking and (stalled or self._state.out_of_reach()):
            turn = roster.names.index(roster.own.name) + ballot.serial // 2
            sought[ballot.silent[turn % len(ballot.silent)]] = None
            sought.pop(roster.own.name, None)
        if ballot.silent or ballot.over:
            self._state.refresh()
