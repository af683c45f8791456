"""An agent's links: listening, dialing whom it is told to, and noticing when one is lost."""

import asyncio
import contextlib
import ipaddress
import socket
from collections.abc import Mapping
from functools import partial
from typing import Any, Protocol

from dcg_net.errors import InputError
from dcg_net.net.address import Address, describe
from dcg_net.net.connection import Connection
from dcg_net.net.failure_detector import FailureDetector
from dcg_net.net.handshake import Handshake, Identity
from dcg_net.net.limits import HANDSHAKE_SECONDS, MAX_OUTSIDERS, MAX_STRANGERS
from dcg_net.net.link import Link
from dcg_net.net.log import Log
from dcg_net.net.messages import Hello, Message, Refusal, Request
from dcg_net.net.tls import Credentials

FIRST_RETRY, LAST_RETRY = 0.05, 1.0
COURTESY = 0.25
"""Of two neighbors, the later by name waits this long for the other to dial."""


class Listener(Protocol):
    def objection(self, hello: Hello) -> str | None: ...

    def rejected(self, reason: str) -> None: ...

    def tag(self) -> int: ...

    def linked(self, link: Link) -> None: ...

    def unlinked(self, link: Link, cause: str) -> None: ...

    def received(self, link: Link, message: Message) -> None: ...

    def serve(self, connection: Connection, request: Request) -> None: ...


class Mesh:
    def __init__(self, identity: Identity, credentials: Credentials | None, log: Log) -> None:
        self.identity = identity
        self.links: dict[int, Link] = {}
        """By incarnation, so that two daemons with one name both get to hear of each other."""
        self.troubles: dict[str, str] = {}
        """Why the last try at an address failed, and why a daemon that has gone since refused."""
        self._credentials, self._log = credentials, log
        self._loop = asyncio.get_running_loop()
        self._server: asyncio.Server | None = None
        self._detector = FailureDetector(self.links, identity.hello.peer_timeout)
        self._connections: dict[Connection, None] = {}
        self._strangers: dict[Connection, asyncio.TimerHandle] = {}
        self._wanted: Mapping[str, tuple[str, int] | None] = {}
        self._answered: dict[str, int] = {}
        self._dialers: dict[str, asyncio.Task[None]] = {}
        self._all_closed = asyncio.Event()

    def attach(self, listener: Listener) -> None:
        """Name the receiver of all that the links report. This comes before `listen`."""
        self._listener = listener
        self.objection, self.rejected = listener.objection, listener.rejected
        self.serve, self.tag = listener.serve, listener.tag

    async def listen(self, address: Address, bound: socket.socket | None = None) -> Address:
        """Returns the address with the port that was bound, here or by a launcher."""
        host: str | None = "127.0.0.1" if address.host.lower() == "localhost" else address.host
        if host == "::" and address.port:
            host = None  # both IPv6 and IPv4
        try:
            where: dict[str, Any] = (
                {"sock": bound} if bound else {"host": host, "port": address.port}
            )
            self._server = await self._loop.create_server(self._accept, backlog=2048, **where)
        except OSError as error:
            raise InputError(
                f"Cannot listen on {address}: {describe(error)}. Choose another --listen address."
            ) from None
        return Address(address.host, self._server.sockets[0].getsockname()[1])

    def want(self, wanted: Mapping[str, tuple[str, int] | None]) -> None:
        """Keep a link to each address: to the daemon of that name and incarnation, or to any."""
        self._wanted = wanted if self._server else {}
        for address in self._wanted:
            self._start_dialing(address)

    async def close(self) -> None:
        self._wanted = {}
        self._detector.stop()
        if self._server:
            self._server.close()
            self._server = None
        dialers = list(self._dialers.values())
        for dialer in dialers:
            dialer.cancel()
        await asyncio.gather(*dialers, return_exceptions=True)
        for connection in list(self._connections):
            connection.close()
        if self._connections:
            self._all_closed.clear()
            await self._all_closed.wait()

    def is_linked(self, incarnation: int) -> bool:
        return incarnation in self.links

    def adopt(self, connection: Connection, hello: Hello) -> None:
        if old := self.links.get(hello.incarnation):
            old.connection.abort()
            self._drop(old, "it opened a new connection")
        room = MAX_OUTSIDERS if hello.outside else 2 * self.identity.hello.agents + 16
        alike = (link.outside == hello.outside for link in self.links.values())
        if len(self.links) >= room and sum(alike) >= room:
            connection.refuse("it is one link too many", "it has too many links")
            return
        link = self.links[hello.incarnation] = Link(connection, hello, self._received)
        connection.on_closed = partial(self._link_closed, link)
        self._detector.admit(link)
        self._listener.linked(link)

    def _accept(self) -> Connection:
        return self._open(dialed=False)[0]

    def _open(self, dialed: bool) -> tuple[Connection, Handshake, asyncio.Event]:
        connection, over = Connection(self._credentials, dialed), asyncio.Event()
        waiting = {} if dialed else self._strangers  # no crowd pushes this agent's own dials out

        # A stranger gets no more than the limit. Redialing a slow peer would add to its load.
        seconds = max(HANDSHAKE_SECONDS, self.identity.hello.peer_timeout if dialed else 0)

        def opened() -> None:
            self._connections[connection] = None
            if not dialed and len(waiting) >= MAX_STRANGERS:
                oldest = next(iter(waiting))
                waiting.pop(oldest).cancel()
                oldest.abort()
            waiting[connection] = self._loop.call_later(seconds, connection.abort)
            if self._server is None:
                connection.abort()

        def done() -> None:
            if timer := waiting.pop(connection, None):
                timer.cancel()
            over.set()

        def closed() -> None:
            done()
            self._forget(connection)
            if connection.fault and not dialed:
                self._log.seldom(f"Refused {connection.remote.host}: {connection.fault}")

        connection.on_open, connection.on_closed = opened, closed
        return connection, Handshake(connection, self, done), over

    def _forget(self, connection: Connection) -> None:
        self._connections.pop(connection, None)
        if not self._connections:
            self._all_closed.set()

    def _received(self, link: Link, message: Message) -> None:
        if not isinstance(message, Refusal):
            self._listener.received(link, message)
            return
        link.connection.fault = f"it ended the link: {message.reason:.300}"
        link.connection.refused = True
        link.connection.close()
        if message.final:  # its objection crossed this end's Adopt
            self.rejected(message.reason)

    def _link_closed(self, link: Link) -> None:
        self._forget(link.connection)
        self._drop(link, link.connection.fault or "its connection closed")

    def _drop(self, link: Link, cause: str) -> None:
        if self.links.get(link.incarnation) is link:
            del self.links[link.incarnation]
            if link.connection.refused:  # at once, it would only happen again
                for address in self._wanted:
                    if self._expected(address) == link.incarnation:
                        self._start_dialing(address, LAST_RETRY)
            self._listener.unlinked(link, cause)
            self.want(self._wanted)

    def _expected(self, address: str) -> int | None:
        peer = self._wanted[address]
        return peer[1] if peer else self._answered.get(address)

    def _reached(self, address: str) -> bool:
        incarnation = self._expected(address)
        return incarnation in self.links or incarnation == self.identity.hello.incarnation

    def _start_dialing(self, address: str, pause: float = 0.0) -> None:
        if address not in self._dialers and not self._reached(address):
            self._dialers[address] = self._loop.create_task(self._keep_dialing(address, pause))

    async def _keep_dialing(self, address: str, pause: float) -> None:
        try:
            peer, delay, earlier = self._wanted.get(address), FIRST_RETRY, ""
            if peer and peer[0] < self.identity.hello.name:
                pause += COURTESY
            if pause:
                await asyncio.sleep(pause)
            while address in self._wanted and not self._reached(address):
                trouble, refused = await self._dial(address)
                self.troubles[address] = trouble if refused else trouble + earlier
                earlier = f"; before that, {trouble}" if refused else earlier
                if address in self._wanted and not self._reached(address):
                    await asyncio.sleep(delay)
                    delay = min(1.5 * delay, LAST_RETRY)
        finally:
            self.troubles.pop(address, None)
            del self._dialers[address]

    async def _dial(self, address: str) -> tuple[str, bool]:
        """Try once: what went wrong, and whether it was a refusal. Names are resolved anew."""
        try:
            *targets, last = await self._resolve(Address.parse(address))
            for target in targets:
                with contextlib.suppress(OSError):
                    connection, handshake = await self._connect(target)
                    break
            else:
                connection, handshake = await self._connect(last)
        except (OSError, ValueError) as error:
            return describe(error), False
        if handshake.peer:
            if len(self._answered) > 2 * (len(self.links) + len(self._wanted)):
                kept = {*self.links, self.identity.hello.incarnation}
                self._answered = {at: who for at, who in self._answered.items() if who in kept}
            self._answered[address] = handshake.peer.incarnation
        refusal = handshake.refusal
        if trouble := refusal.reason if refusal else connection.fault:
            if not (refusal and refusal.final):
                self._log.seldom(f"Cannot link to {address}: {trouble}")
            return trouble, True
        return "another daemon answers there" if handshake.peer else "it did not answer", False

    async def _resolve(self, address: Address) -> list[Address]:
        """Apart from connecting, whose time limit a slow resolver would use up at every try."""
        with contextlib.suppress(ValueError):
            ipaddress.ip_address(address.host)
            return [address]
        found = await self._loop.getaddrinfo(*address, type=socket.SOCK_STREAM)
        return [
            Address(f"{host}%{rest[-1]}" if rest and rest[-1] else str(host), address.port)
            for *_, (host, _, *rest) in found
        ]

    async def _connect(self, target: Address) -> tuple[Connection, Handshake]:
        connection, handshake, over = self._open(dialed=True)
        try:
            async with asyncio.timeout(max(self.identity.hello.peer_timeout, 2)):
                await self._loop.create_connection(lambda: connection, *target)
        except BaseException:
            # Cancelled just after it connected, uvloop closes the socket and tells nobody.
            if connection in self._connections:
                connection.connection_lost(None)
            raise
        await over.wait()
        return connection, handshake
