"""Goodbyes: who has left, and leaving so that nothing sent before is cut off."""

import asyncio
import contextlib
from typing import TYPE_CHECKING

from dcg_net.net.link import Link
from dcg_net.net.messages import Bye

if TYPE_CHECKING:
    from dcg_net.agent.membership.membership import Membership


class Departures:
    def __init__(self, membership: "Membership") -> None:
        self.left: set[int] = set()
        """The incarnations that have said goodbye."""
        self.told: dict[str, str] = {}
        """By name: the last job that an agent is known to know to be finished."""
        self._membership = membership
        self._unanswered: set[Link] = set()
        self._news = asyncio.Event()

    def gone(self) -> list[str]:
        """The members that have said goodbye to this agent."""
        members = self._membership.roster.members.values() if self.left else ()
        return [member.name for member in members if member.incarnation in self.left]

    async def say_to_all(self, seconds: float, linger: bool, finished: bool) -> None:
        """Wait at most `seconds` for the answers, and with `linger` for those who lack news."""
        self._membership.gossip.flush()
        for link in self._membership.mesh.links.values():
            self.say(link)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while self._unanswered or (linger and self._is_needed(finished)):
                    self._news.clear()
                    await self._news.wait()

    def say(self, link: Link) -> None:
        self._unanswered.add(link)
        link.tell(Bye(leaving=True).frame())

    def hear(self, link: Link, bye: Bye) -> bool:
        """Take in a goodbye, or the answer to one. Says whether one of the swarm has left."""
        gossip = self._membership.gossip
        self.settle(link)
        if link in gossip:
            self.told[link.name] = gossip.finished
        if has_left := bye.leaving and link in gossip:
            self.left.add(link.incarnation)
        return has_left

    def answer(self, link: Link) -> None:
        self._membership.regrouping.pending_joins.forget(link)
        link.tell(Bye(leaving=False).frame())

    def settle(self, link: Link) -> None:
        """Wait no longer for an answer on `link`."""
        self._unanswered.discard(link)
        self.look_again()

    def forget_former(self) -> None:
        members = self._membership.roster.members
        self.left &= {member.incarnation for member in members.values()}
        self.told = {name: job for name, job in self.told.items() if name in members}

    def look_again(self) -> None:
        self._news.set()

    def _is_needed(self, finished: bool) -> bool:
        """Whether a partner may learn only here of a regroup, or that the job has `finished`."""
        membership = self._membership
        if membership.regrouping.is_only_witness:
            return True
        others = set(membership.neighborhood.partners()).difference(self.gone())
        return finished and any(self.told.get(n) != membership.gossip.finished for n in others)
