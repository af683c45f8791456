"""Graceful departures: who has said goodbye, and leaving so that nothing sent is cut off."""

import asyncio
import contextlib
from collections.abc import Callable, Mapping

from dcg_net.net.gossip import Gossiper
from dcg_net.net.link import Link
from dcg_net.net.messages import Bye
from dcg_net.net.roster import Roster


class Departures:
    """Keeps track of the goodbyes that this agent has heard, and of the answers to its own."""

    def __init__(self, roster: Roster, gossip: Gossiper, links: Mapping[int, Link]) -> None:
        self.left: set[int] = set()
        """The incarnations that have said goodbye."""
        self.told: dict[str, str] = {}
        """By name, the last job that each agent has heard to be finished, as far as is known."""
        self._roster, self._gossip, self._links = roster, gossip, links
        self._unanswered: set[Link] = set()
        self._news = asyncio.Event()

    def gone(self) -> list[str]:
        """Return the members that have said goodbye to this agent."""
        members = self._roster.members.values() if self.left else ()
        return [member.name for member in members if member.incarnation in self.left]

    async def say_to_all(self, seconds: float, is_needed: Callable[[], bool] | None) -> None:
        """Say goodbye, and wait at most `seconds` until all answer and `is_needed` turns false."""
        self._gossip.flush()
        for link in self._links.values():
            self.say(link)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while self._unanswered or (is_needed and is_needed()):
                    self._news.clear()
                    await self._news.wait()

    def say(self, link: Link) -> None:
        self._unanswered.add(link)
        link.tell(Bye(leaving=True).frame())

    def hear(self, link: Link, bye: Bye) -> bool:
        """Take in a goodbye or the answer to one, and say whether a member has left."""
        gossip = self._gossip
        self.stop_waiting(link)
        if link in gossip:
            self.told[link.name] = gossip.finished
        if has_left := bye.leaving and link in gossip:
            self.left.add(link.incarnation)
        return has_left

    def stop_waiting(self, link: Link) -> None:
        """Wait no longer for an answer on `link`."""
        self._unanswered.discard(link)
        self.look_again()

    def forget_former(self) -> None:
        """Forget the agents that are no longer members."""
        members = self._roster.members
        self.left &= {member.incarnation for member in members.values()}
        self.told = {name: job for name, job in self.told.items() if name in members}

    def look_again(self) -> None:
        """Have `say_to_all` check again whether its wait is over."""
        self._news.set()
