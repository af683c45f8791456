"""Membership as the rest of the agent sees it: what can be asked of it, and told to it.

This is a facade with no loop of its own: links drive `link_handler`, and timers drive `paxos`. Its
news comes back as `events`. Jobs use only these methods, and read the `roster`.
"""

import asyncio
import socket
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

from dcg_net.agent.membership.bulletins import CENSUS_SECONDS
from dcg_net.agent.membership.events import Event
from dcg_net.agent.membership.link_handler import LinkHandler
from dcg_net.agent.membership.paxos import RegroupRequest
from dcg_net.agent.membership.regrouping import Regrouping
from dcg_net.agent.membership.standing import Standing, Trigger
from dcg_net.agent.membership.state import DOUBT_SECONDS, SwarmState
from dcg_net.agent.settings import AgentSettings
from dcg_net.net.address import Address
from dcg_net.net.channel import Channel
from dcg_net.net.connection import Connection
from dcg_net.net.log import Log
from dcg_net.net.messages import Bulletin, Member, Notice, Request, Stop
from dcg_net.net.topology import Topology
from dcg_net.net.workers import Workers
from dcg_net.values.arrays import Indices


class Membership:
    """One agent's place in the swarm, from its start to its close."""

    def __init__(
        self,
        settings: AgentSettings,
        incarnation: int,
        secret: bytes,
        workers: Workers,
        log: Log,
        serve: Callable[[Connection, Request], None],
    ) -> None:
        self._state = state = SwarmState(settings, incarnation, secret, workers, log)
        self._settings, self._log = settings, log
        self.roster, self.listeners = state.roster, state.listeners
        self.gossip, self.mesh, self.bulletins = state.gossip, state.mesh, state.bulletins
        self.neighborhood, self.departures = state.neighborhood, state.departures
        self.regrouping = Regrouping(state, settings, log)
        self.mesh.attach(LinkHandler(state, self.regrouping, log, serve))

    # Starting and leaving.

    @property
    def address(self) -> str:
        return self._state.address

    @property
    def join(self) -> list[str]:
        """The addresses that this agent dials to find the swarm."""
        return self._state.join

    @join.setter
    def join(self, addresses: list[str]) -> None:
        self._state.join = addresses

    async def start(self, listener: socket.socket | None = None) -> None:
        bound = await self.mesh.listen(Address.parse(self._settings.listen), listener)
        self._state.address = self._settings.advertise or str(bound)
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
        """Say goodbye, and wait at most `seconds` for the answers.

        With `linger`, first stay for latecomers to a swarm that cannot form. And if the last job
        has `finished`, wait for partners that may not know so.
        """
        if linger and self.standing is Standing.FAILED:
            await asyncio.sleep(self._state.stay_until - asyncio.get_running_loop().time())
        place = self.neighborhood.place
        restarted = self.roster.agents and not self.roster.settled
        if linger and finished and restarted and (not place or place.leaders[1:]):
            await asyncio.sleep(DOUBT_SECONDS)  # it cannot know which groups it tied together
        if not self._state.machine.takes(Trigger.LEAVE):
            return
        self.bulletins.stop()
        self.regrouping.stop()
        is_needed = partial(self._has_news_for_partner, finished) if linger else None
        await self.departures.say_to_all(seconds, is_needed)

    async def close(self) -> None:
        self._state.machine.takes(Trigger.CLOSE)
        self.join = []
        self.regrouping.stop()
        self.neighborhood.forget()
        await self.mesh.close()
        self._state.stop()

    def _has_news_for_partner(self, finished: bool) -> bool:
        """Say whether a partner may learn only here of a regroup, or that a job has `finished`."""
        if self.regrouping.is_only_witness:
            return True
        others = set(self.neighborhood.partners()).difference(self.departed())
        return finished and any(self.departures.told.get(n) != self.last_finished for n in others)

    # This agent's standing.

    @property
    def standing(self) -> Standing:
        return self._state.standing

    @property
    def failure(self) -> Stop | None:
        """Why this agent can never take part, once that is certain."""
        return self._state.failure if self.standing is Standing.FAILED else None

    @property
    def is_refused(self) -> bool:
        """Whether this agent came back changed, so that the others will not work with it."""
        return self.standing is Standing.REFUSED

    @property
    def is_known_outsider(self) -> bool:
        """Whether a member has told this agent that it is none."""
        return bool(self._state.join_request.names)

    def refused(self) -> None:
        """Record that an agreement has refused this agent."""
        self._state.machine.takes(Trigger.REFUSED)

    def end_doubt(self) -> None:
        """Fail now, if this agent still doubts that its swarm can form."""
        self._state.end_doubt()

    # Running jobs.

    def declare(self, indices: Indices | None) -> None:
        """Make `indices` this agent's Cᵢ. None keeps those that it has."""
        if self.roster.agents and self.neighborhood.declare(indices):
            self.refresh()

    def channel(self) -> Channel | None:
        """Return this epoch's channel, if it is ready and a job may begin."""
        waits = self.standing is Standing.DOUBTING or self.regrouping.paxos.holds_jobs_up
        return None if waits else self.neighborhood.channel()

    def refresh(self) -> None:
        """Plan the links again, and then emit `Ready`."""
        self._state.refresh()

    def new_epoch(self) -> None:
        """Void the present channel at every agent."""
        self._state.new_epoch()

    def agreed(self) -> None:
        """Record that the whole swarm has begun a job."""
        state = self._state
        if state.machine.takes(Trigger.AGREED):
            state.failure = None
        self.regrouping.paxos.forget_proposals()
        if self.neighborhood.agree():
            self.roster.settled = True
            state.note_formed()
            state.want_links()
            self.neighborhood.close_ways_in()

    @property
    def jobs_begun(self) -> int:
        """The number of jobs that have begun in this epoch."""
        return self.neighborhood.jobs_begun

    @property
    def rounds_made(self) -> int:
        """The number of global sums and exchanges since this agent started."""
        traffic = self.neighborhood.traffic
        return traffic.global_sums + traffic.exchanges

    # The swarm's progress, which gossip spreads.

    @property
    def has_formed(self) -> bool:
        """Whether any agent is known to have begun a job with the whole swarm."""
        return self.gossip.formed

    @property
    def last_finished(self) -> str:
        """The id of the last attempt whose answer every agent is known to hold."""
        return self.gossip.finished

    @property
    def reached(self) -> tuple[int, int] | None:
        """The furthest step, and call in it, that any agent is known to have come to."""
        return self.gossip.reached

    def note_finished(self, solve_id: str) -> None:
        self.gossip.finished = solve_id

    def note_reached(self, step_and_call: tuple[int, int]) -> None:
        """Record that some agent has come so far. One that is no member records nothing."""
        if self.roster.agents and (self.reached is None or step_and_call > self.reached):
            self.gossip.reached = step_and_call

    def spread_progress(self) -> None:
        """Gossip what has been noted now, and not only with the next news."""
        self.gossip.hurry()

    def announce(self, notice: Notice) -> None:
        """Flood `notice`, and emit it here too."""
        self.gossip.flood(notice)
        self._state.emit(notice)

    def subscribe(self, listener: Callable[[Event], None]) -> None:
        """Have `listener` called with every event, after those that subscribed earlier."""
        self.listeners.append(listener)

    # Who is missing.

    @property
    def causes(self) -> Mapping[str, str]:
        """Why the link to an agent was lost, by name, until it is back."""
        return self._state.causes

    @property
    def dial_errors(self) -> Mapping[str, str]:
        """Why the last try at an address failed, by address."""
        return self.mesh.troubles

    def departed(self) -> list[str]:
        """Return the members that have said goodbye to this agent."""
        return self.departures.gone()

    def unreachable_partners(self) -> list[str]:
        """Return the members that this agent needs a link to, and has none."""
        return self.neighborhood.unreachable()

    def out_of_reach(self) -> list[str]:
        """Return the members that this agent, or any other, has no link to and should have."""
        return self._state.out_of_reach()

    def probe_partners(self, now: float, limit: float) -> tuple[str, ...]:
        """Ask the partners for a sign of life, and return those overdue by `limit` seconds."""
        neighborhood = self.neighborhood
        links = [link for name in neighborhood.partners() if (link := neighborhood.link_to(name))]
        for link in links:
            link.probe(now)
        return tuple(link.name for link in links if now - (link.probed_at or now) > limit)

    # Regrouping.

    @property
    def names(self) -> list[str]:
        """The members' names. An outsider has those that it was last told."""
        return self.regrouping.names

    @property
    def waiting(self) -> list[str]:
        """The newcomers that wait to be admitted, at any member."""
        return self.regrouping.waiting

    @property
    def is_regrouping(self) -> bool:
        """Whether a ballot is under way."""
        return self.regrouping.paxos.is_live

    def set_job_probe(self, is_at_job: Callable[[], bool]) -> None:
        """Give the function that tells a ballot whether this agent is at a job."""
        self.regrouping.paxos.is_at_job = is_at_job

    def request_regroup(
        self, without: frozenset[str], next_call: tuple[int, int], summons: bool
    ) -> None:
        """As a member, ask for the next view. The arguments are those of `RegroupRequest`."""
        now = asyncio.get_running_loop().time()
        self.regrouping.paxos.ask(RegroupRequest(without, next_call, summons, now))

    def withdraw_regroup(self) -> None:
        self.regrouping.paxos.ask(None)

    @property
    def wants_to_join(self) -> bool:
        return self._state.join_request.knocks

    def request_join(self, without: tuple[str, ...] | None) -> None:
        """As an outsider, ask to be admitted. `without` is None unless the owner is in a call."""
        self.regrouping.knock(without)

    def stay_out(self) -> None:
        """As an outsider, stop asking to be admitted, and close every link."""
        self.regrouping.stay_out()

    # Serving.

    def serve_ballots(self) -> None:
        """Attend a regroup from now on whenever a client of any daemon asks for one."""
        self.regrouping.paxos.serves = True

    @property
    def is_summoned(self) -> bool:
        """Whether a regroup waits for this daemon to be between two jobs."""
        return self.regrouping.paxos.holds_jobs_up

    def attend_ballot(self) -> None:
        """Tell the ballot that this daemon is between two jobs."""
        self.regrouping.paxos.attend()

    def other_bulletins(self) -> Iterator[Bulletin]:
        """Return the latest bulletin of each other member."""
        return iter(self.bulletins)

    def post_bulletin(self, within: float, **fields: Any) -> None:
        """Change this daemon's bulletin, and tell the others `within` so many seconds."""
        self.bulletins.post(within, **fields)

    def flush_bulletin(self) -> None:
        """Tell the others now of what has been posted."""
        self.bulletins.flush()

    def census(self, done: Callable[[Any], None], seconds: float | None = None) -> None:
        """Bring all bulletins up to date, and give `done` the names of those that answered."""
        self.bulletins.census(done, CENSUS_SECONDS if seconds is None else seconds)
