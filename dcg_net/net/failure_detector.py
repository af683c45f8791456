"""Failure detection: a link that stays silent for the peer timeout is closed.

Silence is counted in ticks of this agent's own timer, and a late tick counts as one. So time in
which the agent was itself frozen or starved of CPU is not held against its peers. A message only
sets a flag; nothing on the hot path touches a clock.
"""

import asyncio

from dcg_net.net.link import PING, Link

TICKS = 8
"""In one peer timeout."""


class FailureDetector:
    def __init__(self, links: dict[int, Link], peer_timeout: float) -> None:
        self._links, self._timeout = links, peer_timeout
        self._loop = asyncio.get_running_loop()
        self._interval = peer_timeout / TICKS
        self._timer = self._loop.call_later(self._interval, self._tick)

    def admit(self, link: Link) -> None:
        """Tick often enough for a peer with a shorter timeout, too."""
        if link.peer_timeout / TICKS < self._interval and not self._timer.cancelled():
            self._interval = link.peer_timeout / TICKS
            self._timer.cancel()
            self._timer = self._loop.call_later(self._interval, self._tick)

    def stop(self) -> None:
        self._timer.cancel()

    def _tick(self) -> None:
        self._timer = self._loop.call_later(self._interval, self._tick)
        for link in self._links.values():
            connection = link.connection
            link.silence = 0 if connection.heard else link.silence + self._interval
            # The last word came up to a tick before the silence began to count.
            if link.silence + 1.5 * self._interval > self._timeout:
                connection.fault = f"it was silent for {self._timeout:g} s"
                connection.abort()
            elif not connection.spoke and not connection.unsent:
                connection.send(PING)
            connection.heard = connection.spoke = False
