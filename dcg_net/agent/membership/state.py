"""One agent's knowledge of the swarm, and what follows when that changes.

`refresh` is the center. After any change to the roster it voids the old epoch's channel, plans the
tree and the links again, and emits `Ready`.
"""

import asyncio
from collections.abc import Callable

from dcg_net.agent.membership.bulletins import Bulletins
from dcg_net.agent.membership.departures import Departures
from dcg_net.agent.membership.events import Event, Failed, Interrupted, Linked, Ready
from dcg_net.agent.membership.joining import JoinRequest
from dcg_net.agent.membership.neighborhood import Neighborhood
from dcg_net.agent.membership.standing import TRANSITIONS, Standing, Trigger
from dcg_net.agent.settings import AgentSettings
from dcg_net.agent.states import Machine
from dcg_net.net.gossip import Gossiper
from dcg_net.net.handshake import Identity
from dcg_net.net.link import Link
from dcg_net.net.log import Log
from dcg_net.net.mesh import Mesh
from dcg_net.net.messages import Hello, Member, Stop
from dcg_net.net.roster import Roster
from dcg_net.net.workers import Workers

DEBOUNCE_SECONDS = 2e-4
"""For each agent: how long index sets must stay unchanged before the tree is worked out again."""

DOUBT_SECONDS = 2.0
"""Longer than the members of a running swarm pause between two dials of a lost one."""

STAY_SECONDS = 3.0
"""How long a swarm that cannot form stays up, to tell the daemons that are just starting."""

LOSS_SECONDS = 0.05
"""A link that is back within this time, plus the debounce, is not worth a bulletin."""


class SwarmState:
    """The state that the parts of membership share."""

    def __init__(
        self, settings: AgentSettings, incarnation: int, secret: bytes, workers: Workers, log: Log
    ) -> None:
        self.listeners: list[Callable[[Event], None]] = []
        self.join = list(settings.join)
        """The addresses that this agent was given as its ways into the swarm."""
        self.address = ""
        self.causes: dict[str, str] = {}
        """Why the link to an agent was lost, until it is back."""
        self.failure: Stop | None = None
        """Why this agent can never take part; or while it doubts, why it may not."""
        self.stay_until = 0.0
        """Until this time, an agent that has failed stays up to pass the cause on."""
        own = Member(settings.name, 0, incarnation, 0, "", None, 0, False)
        self.roster = Roster(own, settings.agents or 0)
        self.gossip = Gossiper(self.roster)
        hello = Hello(
            incarnation=incarnation,
            agents=settings.agents or 1,
            outside=not settings.agents,
            **settings.model_dump(include={"name", "swarm", "peer_timeout"}),
        )
        self.mesh = Mesh(Identity(hello, secret), settings.credentials(), log)
        self.neighborhood = Neighborhood(self.roster, self.gossip, self.mesh, workers)
        self.bulletins = Bulletins(self.roster, self.gossip)
        self.departures = Departures(self.roster, self.gossip, self.mesh.links)
        self.join_request = JoinRequest(self.roster)
        self.machine = Machine(TRANSITIONS, Standing.OUTSIDE if hello.outside else Standing.FORMING)
        self._patience = settings.patience
        self._loop = asyncio.get_running_loop()
        self._planner: asyncio.Handle | None = None

    @property
    def standing(self) -> Standing:
        return self.machine.state

    def emit(self, event: Event) -> None:
        for listener in self.listeners:
            listener(event)

    def stop(self) -> None:
        """Cancel every timer."""
        self.gossip.stop()
        self.bulletins.stop()
        if self._planner:
            self._planner.cancel()

    # From the roster to the links.

    def new_epoch(self) -> None:
        """Void the present channel at every agent."""
        self.roster.epoch += 1
        self.gossip.hurry()
        self.refresh()

    def refresh(self) -> None:
        """Catch up with the roster: interrupt the epoch if it is over, and schedule a new plan."""
        neighborhood = self.neighborhood
        if neighborhood.enter():
            if self.gossip.finished:
                self.gossip.hurry()
            self.emit(Interrupted())
        if self._planner:
            self._planner.cancel()
        reshaped = neighborhood.place is not None and neighborhood.is_outdated
        delay = DEBOUNCE_SECONDS * self.roster.agents * reshaped
        self._planner = self._loop.call_later(delay, self._plan)

    def _plan(self) -> None:
        if self.standing is not Standing.CLOSED:
            self.neighborhood.plan()
            self.want_links()
            self.post_losses()
            self.emit(Ready())

    def want_links(self) -> None:
        """Tell the mesh whom to dial."""
        # One that has left may be started again at its address, with no way in of its own.
        shunned = self.departures.left if self.standing is Standing.LEAVING else ()
        someone_left = bool(self.departures.gone())
        self.neighborhood.want_links(self._ways_in(), someone_left, shunned, self.causes)

    def _ways_in(self) -> list[str]:
        """A newcomer with no link to a member also dials the addresses that it has been told."""
        if self.roster.agents:
            return self.join
        if not self.join_request.knocks:
            return []
        hosted = any(not link.outside for link in self.mesh.links.values())
        return [*self.join, *(() if hosted else self.join_request.addresses)]

    def add_member_link(self, link: Link) -> None:
        """Treat `link` as one between two members, and send it what was flooded before."""
        self.causes.pop(link.name, None)
        self.gossip.add(link)
        for rows in self.neighborhood.groups:
            link.tell(rows.frame())
        if self.failure and self.standing is not Standing.DOUBTING:
            stay = max(self.stay_until - self._loop.time(), 0.0)
            link.tell(self.failure.model_copy(update={"stay": stay}).frame())
        self.bulletins.greet(link)
        self.emit(Linked(link))

    # Lost members.

    def out_of_reach(self) -> list[str]:
        """Return the members that this agent, or any other, has no link to and should have."""
        others = self.bulletins.lost() - {self.roster.own.name}
        return sorted({*self.neighborhood.unreachable(), *self._lost(), *others})

    def post_losses(self) -> None:
        """Put the members that this agent has lost into its bulletin."""
        if self.standing not in (Standing.LEAVING, Standing.CLOSED):
            lost = tuple((n, self.roster.members[n].incarnation) for n in sorted(self._lost()))
            self.bulletins.post(LOSS_SECONDS + DEBOUNCE_SECONDS * self.roster.agents, lost=lost)

    def _lost(self) -> set[str]:
        """Before the first job there are no neighbors yet, and every link counts."""
        neighborhood = self.neighborhood
        expected = neighborhood.unreachable() if neighborhood.place else self.roster.members
        return {*(self.causes.keys() & expected if self.causes else ()), *self.departures.gone()}

    # Changes of standing.

    def note_formed(self) -> None:
        """Record that the swarm has begun a job, and say so in every later handshake."""
        if not self.gossip.formed:
            self._update_hello(formed=True)
        self.gossip.formed = True

    def doubt(self, reason: str) -> None:
        """After meeting a daemon that does not fit, fail unless a running swarm turns up soon."""
        if self.machine.takes(Trigger.MISFIT):
            self.failure = cannot_form(reason)
            self._loop.call_later(DOUBT_SECONDS, self.end_doubt)

    def end_doubt(self) -> None:
        """Fail if still in doubt: no running swarm has turned up, so a new one is misconfigured."""
        if self.failure:
            self.fail(Trigger.DOUBT_STAYS, self.failure)

    def fail(self, trigger: Trigger, stop: Stop) -> None:
        """Fail for good and flood the cause, if the standing allows that `trigger`."""
        if self.machine.takes(trigger):
            self.failure = stop
            self.stay_until = self._loop.time() + min(stop.stay, self._patience)
            self.gossip.flood(stop)
            self.emit(Failed(stop))

    def take_up_view(self, changed: bool, may_be_cut: bool) -> None:
        """Catch up with a roster that has a new view, or has been left out of one.

        `changed` says that the members differ, and `may_be_cut` that the links which remain may not
        connect them.
        """
        roster = self.roster
        self.machine.takes(Trigger.LET_IN if roster.agents else Trigger.LEFT_OUT)
        self._update_hello(agents=roster.agents or 1, view=roster.number, outside=not roster.agents)
        if roster.number:
            self.machine.takes(Trigger.AGREED if roster.settled else Trigger.HEARD_FORMED)
            self.note_formed()
        if self.standing is not Standing.FAILED:
            self.failure = None
        if changed:
            self.causes.clear()
            self.neighborhood.start_over(may_be_cut)
            self.bulletins.forget_former()
            self.departures.forget_former()

    def _update_hello(self, **changes: object) -> None:
        hello, secret = self.mesh.identity.hello, self.mesh.identity.secret
        self.mesh.identity = Identity(hello.model_copy(update=changes), secret)


def cannot_form(reason: str) -> Stop:
    return Stop(status="bad_input", message=reason, stay=STAY_SECONDS)
