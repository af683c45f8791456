"""Measuring links' round trips, when someone asks. It costs a job nothing otherwise.

An echo passes through both agents' event loops, as a solver's frame does. The least of several is
taken, so that a loop which is busy for a moment does not count against the link.
"""

import asyncio
import secrets
from collections.abc import Callable, Iterable
from functools import partial
from time import perf_counter

from dcg_net.net.link import Link
from dcg_net.net.messages import Echo

ECHOES = 4
"""One after another on each link. The other end makes as many."""

ECHO_SECONDS = 1.0
"""For all of them, so that a frozen peer does not hold the answer up."""

Done = Callable[[dict[str, float]], None]


class RoundTrips:
    """One measurement at a time. Whoever asks during one gets its outcome too."""

    def __init__(self) -> None:
        self._waiting: list[Done] = []
        self._unfinished: set[Link] = set()
        self._least: dict[str, float] = {}
        self._timer: asyncio.TimerHandle | None = None

    def measure(self, links: Iterable[Link], done: Done) -> None:
        """`done` gets the seconds by peer's name, for the links on which an echo came back."""
        self._waiting.append(done)
        if self._timer:
            return
        self._unfinished, self._least = set(links), {}
        self._timer = asyncio.get_running_loop().call_later(ECHO_SECONDS, self._end)
        for link in self._unfinished:
            self._send(link, ECHOES)
        if not self._unfinished:
            self._end()

    def _send(self, link: Link, remaining: int) -> None:
        serial = secrets.randbits(62)
        frame = Echo(serial=serial).frame()
        link.on_echo = partial(self._returned, link, remaining - 1, serial, perf_counter())
        link.tell(frame)

    def _returned(self, link: Link, remaining: int, serial: int, sent: float, echo: Echo) -> None:
        if echo.serial != serial:
            return  # an earlier measurement gave up on it
        seconds, link.on_echo = perf_counter() - sent, None
        self._least[link.name] = min(seconds, self._least.get(link.name, seconds))
        if remaining:
            self._send(link, remaining)
            return
        self._unfinished.remove(link)
        if not self._unfinished:
            self._end()

    def _end(self) -> None:
        assert self._timer is not None
        self._timer.cancel()
        for link in self._unfinished:
            link.on_echo = None
        waiting, self._waiting, self._timer, self._unfinished = self._waiting, [], None, set()
        for done in waiting:
            done(self._least)
