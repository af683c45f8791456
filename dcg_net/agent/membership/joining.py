"""The two ends of joining: a newcomer's `JoinRequest`, and a member's `PendingJoins`.

A link to an outsider carries no gossip. It gets only the members' names, a few addresses and the
step. A member that once was a newcomer comes back from a crash as one, since its settings are the
same. So a member's name is refused only if its bearer answers.
"""

from collections.abc import Callable, Iterable
from functools import partial

from dcg_net.agent.membership.bulletins import Bulletins
from dcg_net.net.frames import ProtocolError
from dcg_net.net.gossip import Gossiper
from dcg_net.net.link import Link
from dcg_net.net.messages import Entry, Knock, Member, Welcome
from dcg_net.net.roster import Roster

SPARE_WAYS = 4
"""The addresses that an outsider keeps, in case its way in leaves."""


class PendingJoins:
    def __init__(
        self,
        roster: Roster,
        gossip: Gossiper,
        bulletins: Bulletins,
        out_of_reach: Callable[[], list[str]],
        let_in: Callable[[Link], None],
    ) -> None:
        self._roster, self._gossip, self._bulletins = roster, gossip, bulletins
        self._out_of_reach, self._let_in = out_of_reach, let_in
        self._knocks: dict[Link, Knock] = {}
        self._answered: set[Link] = set()
        self._vetted: set[Link] = set()

    @property
    def guests(self) -> tuple[Entry, ...]:
        return tuple(knock.entry for knock in self._waiting())

    @property
    def without(self) -> set[str]:
        return {name for knock in self._waiting() for name in knock.without or ()}

    @property
    def expects_a_call(self) -> bool:
        return any(knock.without is None for knock in self._waiting())

    def hear(self, link: Link, knock: Knock) -> None:
        entry = Member._make(knock.entry)
        if (entry.name, entry.incarnation, entry.runs) != (link.name, link.incarnation, None):
            raise ProtocolError("a knock with an entry that is not a newcomer's own")
        self._knocks[link] = knock
        self.review()

    def forget(self, link: Link) -> None:
        self._answered.discard(link)
        self._vetted.discard(link)
        if self._knocks.pop(link, None):
            self._post()

    def review(self) -> None:
        """Answer the knocks, as far as the members are known."""
        if not (self._knocks and self._roster.agents):
            return
        for link in list(self._knocks):
            if self._is_named(link.name):
                self._vet(link)
            elif link not in self._answered and self._roster.knows_names:
                self._answered.add(link)
                link.tell(self._welcome().frame())
        self._post()

    def _is_named(self, name: str) -> bool:
        roster = self._roster
        return roster.allows(name) if roster.view else name in roster.members

    def _waiting(self) -> list[Knock]:
        return [knock for link, knock in self._knocks.items() if not self._is_named(link.name)]

    def _post(self) -> None:
        self._bulletins.post(0, waiting=tuple(sorted({entry[0] for entry in self.guests})))

    def _vet(self, link: Link) -> None:
        if self._roster.is_current(link.name, link.incarnation):
            self._judge(link, set())
        elif link.name == self._roster.own.name:
            self._judge(link, {link.name})
        elif link.name in self._out_of_reach():
            self._judge(link, set())
        elif link not in self._vetted:
            self._vetted.add(link)
            self._bulletins.census(partial(self._judge, link))

    def _judge(self, link: Link, present: set[str]) -> None:
        roster = self._roster
        self._vetted.discard(link)
        if link not in self._knocks or not (roster.agents and self._is_named(link.name)):
            return
        if link.name in present and not roster.is_current(link.name, link.incarnation):
            self.forget(link)
            reason = f"The name {link.name} is taken: a running member has it. Choose another."
            link.connection.refuse(reason, reason, final=True)
        elif roster.knows_names:
            self.forget(link)
            link.tell(self._welcome().model_copy(update={"view": roster.present_view()}).frame())
            self._let_in(link)

    def _welcome(self) -> Welcome:
        roster, reached = self._roster, self._gossip.reached
        return Welcome(names=roster.names, addresses=some_addresses(roster), reached=reached)


class JoinRequest:
    def __init__(self, roster: Roster) -> None:
        self.knocks = not roster.agents
        """Whether it wants to be admitted."""
        self.without: tuple[str, ...] | None = None
        self.names: tuple[str, ...] = ()
        """The members, once one of them has said that this agent is none."""
        self.addresses: tuple[str, ...] = ()
        self.since = 0
        """The revision of its entry when it came to be outside. No earlier admission counts."""
        self._roster = roster

    def knock(self, links: Iterable[Link]) -> None:
        if self.knocks:
            frame = Knock(entry=tuple(self._roster.own), without=self.without).frame()  # type: ignore[arg-type]
            for link in links:
                link.tell(frame)

    def is_among(self, admitted: Iterable[Entry]) -> bool:
        own = self._roster.own
        return any(entry[:3] == own[:3] and entry[3] >= self.since for entry in admitted)


def some_addresses(roster: Roster, among: Iterable[str] | None = None) -> tuple[str, ...]:
    """Of other members, spread over the names."""
    members = (roster.members.get(name) for name in among or roster.names)
    addresses = [m.address for m in members if m and m.address and m is not roster.own]
    return tuple(addresses[:: len(addresses) // SPARE_WAYS or 1][:SPARE_WAYS])
