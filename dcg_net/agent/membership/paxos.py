"""How the members decide the next view: one run of single-decree Paxos for each.

A *view* is a numbered list of the members. Every member is an acceptor, and any that calls
`regroup` may lead. A `Ballot` floods the swarm over whatever links there are, and each `Vote` comes
back the way that it went. A ballot's `rank` is its ballot number. The leader floods it again at
every tick, with a higher `serial`, so lost messages need no other retry.

    Phase          Message                                      Method
    1a prepare     a Ballot with a new rank and no proposal     lead_if_needed
    1b promise     a Vote, with any proposal accepted before    on_ballot, vote
    2a accept      the same Ballot with a proposal              _propose
    2b accepted    a Vote whose `accepted_at` is that rank      on_ballot, vote
    learn          a Decision, which `regrouping` spreads       _tally

A quorum is more than half of the members, so two sides of a split network cannot both decide. Two
things differ from the textbook:

- The leader proposes only once every member that is to stay *attends*, which is to wait between
  two jobs until the ballot is over.
- Nothing is stored, so a restarted daemon may have forgotten a vote. It counts toward a quorum
  only once it has *settled*, which is to have begun a job with the whole swarm or seen it regroup,
  or if all members take part.
"""

import asyncio
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

from dcg_net.agent.membership.events import Event, Summoned
from dcg_net.agent.membership.joining import PendingJoins
from dcg_net.agent.membership.views import next_view
from dcg_net.net.gossip import Gossiper
from dcg_net.net.link import Link
from dcg_net.net.messages import Ballot, Rank, View, Vote
from dcg_net.net.roster import Roster

TICK_SECONDS = 0.2
"""Between two floods of a ballot in a small swarm."""

TICK_SECONDS_PER_AGENT = 0.002
"""Added for each member, since a flood and its votes take longer in a larger swarm."""

GRACE_TICKS = 2
"""A leader that could propose waits so many floods more for the members that are to go."""

LIVE_TICKS = 5
"""A ballot that has not been heard for so long has lost its leader."""


@dataclass(frozen=True)
class RegroupRequest:
    """What one caller asks for."""

    without: frozenset[str]
    """The members that are to go."""
    next_call: tuple[int, int]
    """The step and number of the caller's next call."""
    summons: bool
    """Whether a client has asked, so that serving daemons attend unasked."""
    since: float


@dataclass
class _Leadership:
    """The ballot that this member leads, and the latest vote of each member on it."""

    ballot: Ballot
    since: float
    votes: dict[str, Vote] = field(default_factory=dict)
    ready_at: int = 0
    """The ballot's serial when it first could have proposed."""


class Paxos:
    """One member's acceptor and leader. `install` is called with a view that has been chosen."""

    def __init__(
        self,
        roster: Roster,
        gossip: Gossiper,
        pending_joins: PendingJoins,
        gone: Callable[[], list[str]],
        quiet_seconds: float,
        install: Callable[[View], None],
        emit: Callable[[Event], None],
    ) -> None:
        """`gone` lists those who have left. One silent for `quiet_seconds` is presumed dead."""
        self.request: RegroupRequest | None = None
        self.serves = False
        """Whether this is a serving daemon, which attends between jobs with no call of its own."""
        self.is_at_job: Callable[[], bool] = bool
        self.heard: Ballot | None = None
        """The highest ballot that has been heard, and so promised."""
        self.accepted: tuple[Rank, View] | None = None
        """The last proposal that has been accepted, with the rank of its ballot."""
        self.attended = False
        """Whether it has attended a ballot in this view."""
        self.was_named = False
        """Whether a ballot has said that this agent is to go."""
        self._paused = False
        """Whether a serving daemon is between two jobs for the present ballot."""
        self._roster, self._gossip, self._joins, self._gone = roster, gossip, pending_joins, gone
        self._quiet_seconds, self._install, self._emit = quiet_seconds, install, emit
        self._loop = asyncio.get_running_loop()
        self._lead: _Leadership | None = None
        self._toward_leader: Link | None = None
        self.is_live = False
        """Whether the leader of the `heard` ballot is still at it."""
        self._heard_at = 0.0
        self._timer: asyncio.Handle | None = None

    @property
    def holds_jobs_up(self) -> bool:
        """Whether this agent must begin no job, because it attends a regroup or is about to."""
        return self.request is not None or (self.is_live and self._is_summoned)

    def ask(self, request: RegroupRequest | None) -> None:
        """Take a caller's request for the next view, or with None withdraw it."""
        self.request = request
        if request is None and self._lead:
            self._close(refused=False)
        self.vote()
        self.lead_if_needed()

    def attend(self) -> None:
        """Record that this serving daemon is between two jobs, and tell the leader."""
        if self.holds_jobs_up and not self._paused:
            self._paused = True
            self.vote()

    def begin_view(self) -> None:
        """Start a new run of Paxos, since a view has been installed."""
        self.heard = self.accepted = self._lead = self._toward_leader = None
        self.attended = self.was_named = self.is_live = self._paused = False

    def forget_proposals(self) -> None:
        """Forget what was accepted. Once all have begun a job in this view, it cannot be chosen."""
        self.accepted, self.attended, self.was_named = None, False, False

    def stop(self) -> None:
        self.request, self.serves, self._lead, self.is_live = None, False, None, False
        if self._timer:
            self._timer.cancel()

    # The acceptor, which every member is.

    def on_ballot(self, ballot: Ballot, link: Link | None = None) -> None:
        """Phases 1b and 2b: promise the highest ballot, accept its proposal if any, and vote.

        `link` is None for this agent's own ballot. Another's higher one ends its leadership.
        """
        heard = self.heard
        if ballot.view != self._roster.number or not self._roster.knows_names:
            return
        if heard and (ballot.rank, ballot.serial) <= (heard.rank, heard.serial):
            if link and ballot.rank < heard.rank and not self.is_live:  # nobody else will tell it
                link.tell(heard.model_copy(update={"over": True, "refused": False}).frame())
            return
        if link:
            self._lead = None
        self.heard, self._toward_leader, self._heard_at = ballot, link, self._loop.time()
        self.is_live = not ballot.over
        self._gossip.flood(ballot, link)
        if self.is_live:
            self.was_named = self._roster.own.name in ballot.without
            if ballot.proposal:
                self.accepted = ballot.rank, View._make(ballot.proposal)
        self._emit(ballot)
        if self.is_live and self._is_summoned and not self._paused:
            self._emit(Summoned())
        elif not self.holds_jobs_up:
            self._paused = False
        self.vote()
        self._arm()

    def vote(self) -> None:
        """Send this agent's vote on the live ballot. It is sent again whenever it may change."""
        roster, ballot, request = self._roster, self.heard, self.request
        if not (ballot and self.is_live):
            return
        attends = self._paused if self.serves else request is not None
        if request and not self.serves and self._joins.expects_a_call:
            # A newcomer's owner may be about to call too, with names to drop.
            attends = self._loop.time() >= request.since + TICK_SECONDS
        self.attended |= attends
        accepted_at, accepted = self.accepted or (None, None)
        without = self._joins.without.union(request.without if request else ())
        self.on_vote(
            Vote(
                view=ballot.view,
                rank=ballot.rank,
                name=roster.own.name,
                attends=attends,
                at_job=self.is_at_job(),
                gone=tuple(self._gone()),
                settled=roster.settled,
                restarted=() if roster.number else tuple(sorted(roster.restarted)),
                without=tuple(sorted(without)),
                guests=self._joins.guests,
                next_call=request.next_call if request else roster.present_view().next_call,
                accepted_at=accepted_at,
                accepted=None if accepted_at == ballot.rank else accepted,
            )
        )

    def on_vote(self, vote: Vote) -> None:
        """Count a vote on the present ballot if this agent leads it, or else pass it on."""
        ballot, roster = self.heard, self._roster
        if not ballot or (vote.view, vote.rank) != (ballot.view, ballot.rank):
            return
        is_member = roster.allows(vote.name) if roster.view else vote.name in roster.members
        if self._lead and is_member:
            self._lead.votes[vote.name] = vote
            self._tally(self._lead)
        elif self._toward_leader:
            self._toward_leader.tell(vote.frame())

    # Timing.

    @property
    def _is_summoned(self) -> bool:
        return self.serves and bool(self.heard and self.heard.summons)

    @property
    def _tick_seconds(self) -> float:
        return TICK_SECONDS + TICK_SECONDS_PER_AGENT * self._roster.agents

    def _arm(self) -> None:
        if self._timer is None and (self.request or self.is_live):
            self._timer = self._loop.call_later(self._tick_seconds, self._tick)

    def _tick(self) -> None:
        """Repeat or give up this agent's own ballot, or notice that another's leader is gone."""
        self._timer, now = None, self._loop.time()
        if lead := self._lead:
            if self._must_refuse(lead, now):
                self._close(refused=True)
            else:
                self._flood(lead, **self._attendance(lead))
        elif self.heard and self.is_live and now > self._heard_at + LIVE_TICKS * self._tick_seconds:
            self.is_live, self._heard_at = False, now
            self._paused &= self.request is not None
            self._emit(self.heard.model_copy(update={"over": True}))
        self.lead_if_needed()

    # The leader.

    def lead_if_needed(self) -> None:
        """Phase 1a: open a ballot of a higher rank, if this agent has a request and none leads."""
        roster, request, now = self._roster, self.request, self._loop.time()
        if request and not self.is_live and roster.knows_names:
            # Callers take turns by name, so that few of them lead at once.
            before = sum(name < roster.own.name for name in set(roster.names) - request.without)
            turn = 0 if request.summons else before.bit_length() * self._tick_seconds
            if now >= max(request.since, self._heard_at) + turn:
                rank = self.heard.rank[0] + 1 if self.heard else 1, roster.own.incarnation
                self._lead = _Leadership(Ballot(view=roster.number, rank=rank, summons=False), now)
                without = tuple(sorted(request.without))
                self._flood(self._lead, summons=request.summons, without=without)
        self._arm()

    def _flood(self, lead: _Leadership, **changes: object) -> None:
        lead.ballot = lead.ballot.model_copy(update={"serial": lead.ballot.serial + 1, **changes})
        self.on_ballot(lead.ballot)

    def _close(self, refused: bool) -> None:
        lead, self._lead = self._lead, None
        assert lead is not None
        self._flood(lead, **self._attendance(lead), over=True, refused=refused)

    def _tally(self, lead: _Leadership) -> None:
        """Propose once a quorum has promised, and install the proposal once one has accepted."""
        votes, ballot = lead.votes.values(), lead.ballot
        if not self._is_quorum(votes, votes):
            return
        if not ballot.proposal:
            self._propose(lead)
        elif self._is_quorum([vote for vote in votes if vote.accepted_at == ballot.rank], votes):
            self._install(View._make(ballot.proposal))

    def _propose(self, lead: _Leadership) -> None:
        """Phase 2a: propose the highest view that was accepted before, or else a new one."""
        votes, ballot = lead.votes.values(), lead.ballot
        present = [vote for vote in votes if vote.attends]
        without = {name for vote in present for name in vote.without}
        needed = set(self._roster.names) - without | {self._roster.own.name}
        if not (needed <= {vote.name for vote in present} and self._is_quorum(present, votes)):
            return
        # One that is to go may be about to attend, and to tell of newcomers that wait at it.
        lead.ready_at = lead.ready_at or ballot.serial
        if len(present) < self._roster.agents and ballot.serial < lead.ready_at + GRACE_TICKS:
            return
        view = self._roster.present_view()
        proposal = self._highest_accepted(votes) or next_view(view, votes, without)
        if proposal.names:
            self._flood(lead, **self._attendance(lead), proposal=proposal)
        else:
            self._close(refused=True)

    def _highest_accepted(self, votes: Collection[Vote]) -> View | None:
        """Return the accepted proposal of the highest rank, if it may have been chosen.

        It cannot have been if all members answer in this view, and none has forgotten anything.
        """
        accepted = [(vote.accepted_at, vote.accepted) for vote in votes if vote.accepted]
        if not accepted or len(self._counted(votes, votes)) == self._roster.agents:
            return None
        return View._make(max(accepted, key=lambda pair: pair[0] or ())[1])

    def _counted(self, some: Iterable[Vote], votes: Iterable[Vote]) -> set[str]:
        """Return the voters among `some` that cannot have forgotten an earlier vote.

        Those have settled, or are in the first view and not known to any voter to have restarted.
        """
        restarted = {name for vote in votes for name in vote.restarted}
        return {v.name for v in some if v.settled or not (v.view or v.name in restarted)}

    def _is_quorum(self, some: Collection[Vote], votes: Iterable[Vote]) -> bool:
        """Say whether `some` are all members, or a majority that has forgotten nothing."""
        agents = self._roster.agents
        return len(some) == agents or 2 * len(self._counted(some, votes)) > agents

    def _attendance(self, lead: _Leadership) -> dict[str, Any]:
        """Return the ballot's fields that say who is missing, for error messages and redials."""
        votes, names = lead.votes.values(), set(self._roster.names)
        present = [vote for vote in votes if vote.attends]
        attending = {vote.name for vote in present}
        requested = self.request.without if self.request else ()
        found = {
            "without": {name for vote in present for name in vote.without}.union(requested),
            "absent": names - attending,
            "silent": names - lead.votes.keys() | _gone(votes) & names - attending,
            "uncounted": attending - self._counted(present, votes),
        }
        at_job = any(vote.at_job for vote in votes)
        return {key: tuple(sorted(value)) for key, value in found.items()} | {"at_job": at_job}

    def _must_refuse(self, lead: _Leadership, now: float) -> bool:
        """Say whether to refuse the regroup, for lack of a quorum or of a member that is to stay.

        An owner's call waits for such a member, as a job does. A client's request does not.
        """
        found, votes = self._attendance(lead), lead.votes.values()
        awaited = set(found["absent"]).difference(found["without"])
        if lead.ballot.proposal:
            return False
        if now - lead.since < self._quiet_seconds or (awaited and not lead.ballot.summons):
            # While it still waits, it gives up only if all that it waits for have said goodbye.
            return bool(awaited) and awaited <= _gone(votes)
        return not (awaited.isdisjoint(found["silent"]) and self._is_quorum(votes, votes))


def _gone(votes: Iterable[Vote]) -> set[str]:
    return {name for vote in votes for name in vote.gone}
