"""How the members decide the next view: one run of Paxos for each, over whatever links there are.

One caller leads a ballot, which floods the swarm, and the votes come back the way that it went.

1. Once every member that is to stay attends, and those that attend are a quorum, the leader
   proposes. If a vote tells of an accepted proposal, that may have been installed somewhere, and
   so is proposed again.
2. Once a quorum has accepted the proposal, the leader installs it.

A member heeds only the highest ballot that it has heard, which is Paxos's promise. A quorum is more
than half of the members, so two sides of a split network cannot both decide. Nothing is stored, so
a restarted daemon may have forgotten a vote. It counts only once it has settled, or if all attend.
"""

import asyncio
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

from dcg_net.agent.membership.events import Event, Summoned
from dcg_net.agent.membership.joining import PendingJoins
from dcg_net.net.gossip import Gossiper
from dcg_net.net.limits import MAX_FORMER, MAX_MEMBERS
from dcg_net.net.link import Link
from dcg_net.net.messages import Ballot, Entry, Rank, View, Vote
from dcg_net.net.roster import Roster

TICK_SECONDS = 0.2
"""Between two floods of a ballot in a small swarm."""

LIVE_TICKS = 5
"""A ballot that has not been heard for so long has lost its leader."""


@dataclass(frozen=True)
class RegroupRequest:
    """What one caller asks for."""

    without: frozenset[str]
    next_call: tuple[int, int]
    summons: bool
    since: float


@dataclass
class _Lead:
    ballot: Ballot
    since: float
    votes: dict[str, Vote] = field(default_factory=dict)
    ready_at: int = 0
    """The ballot's serial when it first could have proposed."""


class Paxos:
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
        """After `quiet_seconds`, a member that has not answered is taken for dead."""
        self.request: RegroupRequest | None = None
        self.serves = False
        self.is_at_job: Callable[[], bool] = bool
        self.heard: Ballot | None = None
        """The highest, as it last came."""
        self.accepted: tuple[Rank, View] | None = None
        self.attended = False
        """Whether it has attended a ballot in this view."""
        self.was_named = False
        """Whether a ballot has said that this agent is to go."""
        self._seated = False
        """Whether a serving daemon is between two jobs for the present ballot."""
        self._roster, self._gossip, self._pending_joins, self._gone = (
            roster,
            gossip,
            pending_joins,
            gone,
        )
        self._quiet_seconds, self._install, self._emit = quiet_seconds, install, emit
        self._loop = asyncio.get_running_loop()
        self._lead: _Lead | None = None
        self._way_back: Link | None = None
        self.is_live = False
        """Whether the leader of that ballot is still at it."""
        self._heard_at = 0.0
        self._timer: asyncio.Handle | None = None

    @property
    def holds_jobs_up(self) -> bool:
        return self.request is not None or (self.is_live and self._is_summoned)

    def ask(self, request: RegroupRequest | None) -> None:
        """A caller has come, or with None has given up."""
        self.request = request
        if request is None and self._lead:
            self._close(refused=False)
        self.vote()
        self.act()

    def attend(self) -> None:
        """A serving daemon is between two jobs."""
        if self.holds_jobs_up and not self._seated:
            self._seated = True
            self.vote()

    def begin_view(self) -> None:
        self.heard = self.accepted = self._lead = self._way_back = None
        self.attended = self.was_named = self.is_live = self._seated = False

    def forget_proposals(self) -> None:
        """All have begun a job in this view. So none has installed a proposal, and none will."""
        self.accepted, self.attended, self.was_named = None, False, False

    def stop(self) -> None:
        self.request, self.serves, self._lead, self.is_live = None, False, None, False
        if self._timer:
            self._timer.cancel()

    def act(self) -> None:
        """Lead, if this agent is a caller and nobody else does."""
        roster, request, now = self._roster, self.request, self._loop.time()
        if request and not self.is_live and roster.knows_names:
            before = sum(name < roster.own.name for name in set(roster.names) - request.without)
            turn = 0 if request.summons else before.bit_length() * self._tick_seconds
            if now >= max(request.since, self._heard_at) + turn:
                rank = self.heard.rank[0] + 1 if self.heard else 1, roster.own.incarnation
                self._lead = _Lead(Ballot(view=roster.number, rank=rank, summons=False), now)
                self._flood(
                    self._lead, summons=request.summons, without=tuple(sorted(request.without))
                )
        self._arm()

    # Every member.

    def hear(self, ballot: Ballot, link: Link | None = None) -> None:
        heard = self.heard
        if ballot.view != self._roster.number or not self._roster.knows_names:
            return
        if heard and (ballot.rank, ballot.serial) <= (heard.rank, heard.serial):
            if link and ballot.rank < heard.rank and not self.is_live:  # nobody else will tell it
                link.tell(heard.model_copy(update={"over": True, "refused": False}).frame())
            return
        if link:
            self._lead = None
        self.heard, self._way_back, self._heard_at = ballot, link, self._loop.time()
        self.is_live = not ballot.over
        self._gossip.flood(ballot, link)
        if self.is_live:
            self.was_named = self._roster.own.name in ballot.without
            if ballot.proposal:
                self.accepted = ballot.rank, View._make(ballot.proposal)
        self._emit(ballot)
        if self.is_live and self._is_summoned and not self._seated:
            self._emit(Summoned())
        elif not self.holds_jobs_up:
            self._seated = False
        self.vote()
        self._arm()

    def vote(self) -> None:
        roster, ballot, request = self._roster, self.heard, self.request
        if not (ballot and self.is_live):
            return
        attends = self._seated if self.serves else request is not None
        if (
            request and not self.serves and self._pending_joins.expects_a_call
        ):  # it may have names to give
            attends = self._loop.time() >= request.since + TICK_SECONDS
        self.attended |= attends
        accepted_at, accepted = self.accepted or (None, None)
        self.pass_back(
            Vote(
                view=ballot.view,
                rank=ballot.rank,
                name=roster.own.name,
                attends=attends,
                at_job=self.is_at_job(),
                gone=tuple(self._gone()),
                settled=roster.settled,
                restarted=() if roster.number else tuple(sorted(roster.restarted)),
                without=tuple(
                    sorted(self._pending_joins.without.union(request.without if request else ()))
                ),
                guests=self._pending_joins.guests,
                next_call=request.next_call if request else roster.present_view().next_call,
                accepted_at=accepted_at,
                accepted=None if accepted_at == ballot.rank else accepted,
            )
        )

    def pass_back(self, vote: Vote) -> None:
        ballot, roster = self.heard, self._roster
        if not ballot or (vote.view, vote.rank) != (ballot.view, ballot.rank):
            return
        if self._lead and (
            roster.allows(vote.name) if roster.view else vote.name in roster.members
        ):
            self._lead.votes[vote.name] = vote
            self._count(self._lead)
        elif self._way_back:
            self._way_back.tell(vote.frame())

    @property
    def _is_summoned(self) -> bool:
        return self.serves and bool(self.heard and self.heard.summons)

    @property
    def _tick_seconds(self) -> float:
        return TICK_SECONDS + 0.002 * self._roster.agents

    def _arm(self) -> None:
        if self._timer is None and (self.request or self.is_live):
            self._timer = self._loop.call_later(self._tick_seconds, self._tick)

    def _tick(self) -> None:
        self._timer, now = None, self._loop.time()
        if lead := self._lead:
            if self._is_hopeless(lead, now):
                self._close(refused=True)
            else:
                self._flood(lead, **self._shortfall(lead))
        elif self.heard and self.is_live and now > self._heard_at + LIVE_TICKS * self._tick_seconds:
            self.is_live, self._heard_at = False, now
            self._seated &= self.request is not None
            self._emit(self.heard.model_copy(update={"over": True}))
        self.act()

    # The leader.

    def _flood(self, lead: _Lead, **changes: object) -> None:
        lead.ballot = lead.ballot.model_copy(update={"serial": lead.ballot.serial + 1, **changes})
        self.hear(lead.ballot)

    def _close(self, refused: bool) -> None:
        lead, self._lead = self._lead, None
        assert lead is not None
        self._flood(lead, **self._shortfall(lead), over=True, refused=refused)

    def _count(self, lead: _Lead) -> None:
        votes, ballot = lead.votes.values(), lead.ballot
        if not self._is_quorum(votes, votes):
            return
        if ballot.proposal:
            if self._is_quorum([vote for vote in votes if vote.accepted_at == ballot.rank], votes):
                self._install(View._make(ballot.proposal))
            return
        present = [vote for vote in votes if vote.attends]
        without = {name for vote in present for name in vote.without}
        needed = set(self._roster.names) - without | {self._roster.own.name}
        if not (needed <= {vote.name for vote in present} and self._is_quorum(present, votes)):
            return
        # One that is to go may be about to attend, and to tell of newcomers that wait at it.
        lead.ready_at = lead.ready_at or ballot.serial
        if len(present) < self._roster.agents and ballot.serial < lead.ready_at + 2:
            return
        proposal = self._earlier(votes) or _next(self._roster.present_view(), votes, without)
        if proposal.names:
            self._flood(lead, **self._shortfall(lead), proposal=proposal)
        else:
            self._close(refused=True)

    def _earlier(self, votes: Collection[Vote]) -> View | None:
        """If all answer and none has forgotten anything, none has installed an earlier proposal."""
        accepted = [(vote.accepted_at, vote.accepted) for vote in votes if vote.accepted]
        if not accepted or len(self._counted(votes, votes)) == self._roster.agents:
            return None
        return View._make(max(accepted, key=lambda pair: pair[0] or ())[1])

    def _counted(self, some: Iterable[Vote], votes: Iterable[Vote]) -> set[str]:
        restarted = {name for vote in votes for name in vote.restarted}
        return {v.name for v in some if v.settled or not (v.view or v.name in restarted)}

    def _is_quorum(self, some: Collection[Vote], votes: Iterable[Vote]) -> bool:
        agents = self._roster.agents
        return len(some) == agents or 2 * len(self._counted(some, votes)) > agents

    def _shortfall(self, lead: _Lead) -> dict[str, Any]:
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

    def _is_hopeless(self, lead: _Lead, now: float) -> bool:
        """A caller waits for a lost member that is to stay, as in a job. A client does not."""
        found, votes = self._shortfall(lead), lead.votes.values()
        awaited = set(found["absent"]).difference(found["without"])
        if lead.ballot.proposal:
            return False
        if now - lead.since < self._quiet_seconds or (awaited and not lead.ballot.summons):
            return bool(awaited) and awaited <= _gone(votes)
        return not (awaited.isdisjoint(found["silent"]) and self._is_quorum(votes, votes))


def _gone(votes: Iterable[Vote]) -> set[str]:
    return {name for vote in votes for name in vote.gone}


def _next(view: View, votes: Collection[Vote], without: set[str]) -> View:
    guests: dict[str, Entry] = {}
    for entry in (entry for vote in votes for entry in vote.guests):
        room = len(view.names) + len(guests) < MAX_MEMBERS
        if room and entry[0] not in without and entry[0] not in view.names:
            guests.setdefault(entry[0], entry)
    names = tuple(sorted(set(view.names) - without | guests.keys()))
    former = [name for name in view.former if name not in guests][-MAX_FORMER:]
    return View(
        number=view.number + 1,
        changed=view.changed if names == view.names else view.number + 1,
        names=names,
        admitted=tuple(guests.values()),
        former=(*former, *(name for name in view.names if name in without))[-MAX_MEMBERS:],
        next_call=max(vote.next_call for vote in votes if vote.attends),
    )
