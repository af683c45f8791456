"""Who is at the other end of a new connection, and may it stay?

The dialer sends Hello and the acceptor answers with its own. Both ends of a pair may dial at once,
so the one with the lower name decides which connection becomes the link, by sending Adopt on it.
"""

import hashlib
import hmac
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from dcg_net.net.connection import Connection
from dcg_net.net.frames import ProtocolError
from dcg_net.net.messages import Adopt, Hello, Message, Refusal, Request, read_message


@dataclass(frozen=True)
class Identity:
    hello: Hello
    secret: bytes = b""
    """Known only to the daemons of one launcher."""

    def proof(self, connection: Connection, from_dialer: bool) -> bytes:
        """Shows knowledge of the secret, for this connection and this direction only."""
        if not self.secret:
            return b""
        ends = sorted((connection.local, connection.remote))
        return hashlib.blake2b(f"{ends} {from_dialer}".encode(), key=self.secret).digest()


class Host(Protocol):
    """The agent's side of a handshake."""

    identity: Identity

    def objection(self, hello: Hello) -> str | None:
        """Why this peer of the right swarm can never be part of it, if so."""

    def rejected(self, reason: str) -> None:
        """A peer has said that this agent can never be part of its swarm."""

    def tag(self) -> int: ...

    def is_linked(self, incarnation: int) -> bool: ...

    def adopt(self, connection: Connection, hello: Hello) -> None: ...

    def serve(self, connection: Connection, request: Request) -> None: ...


class Handshake:
    def __init__(self, connection: Connection, host: Host, done: Callable[[], object]) -> None:
        self.peer: Hello | None = None
        self.refusal: Refusal | None = None
        self._connection, self._host, self._done = connection, host, done
        connection.reader.deliver = lambda frame: self._receive(read_message(frame))
        if connection.dialed:
            connection.on_ready = self._greet

    def _greet(self) -> None:
        identity, connection = self._host.identity, self._connection
        proof = identity.proof(connection, connection.dialed)
        connection.send(
            identity.hello.model_copy(update={"proof": proof, "tag": self._host.tag()}).frame()
        )

    def _receive(self, message: Message) -> None:
        connection = self._connection
        if isinstance(message, Refusal):
            self.refusal = message
            connection.close()
            if message.final and (connection.dialed or self.peer):  # never on a stranger's word
                self._host.rejected(message.reason)
        elif isinstance(message, Hello) and self.peer is None:
            self._meet(message)
        elif isinstance(message, Adopt) and self.peer is not None:
            self._adopt(self.peer)
        elif isinstance(message, Request) and self.peer is None and not connection.dialed:
            self._done()
            self._host.serve(connection, message)
        else:
            raise ProtocolError("a message that has no place in a handshake")

    def _meet(self, hello: Hello) -> None:
        connection, host = self._connection, self._host
        own = host.identity.hello
        proof = host.identity.proof(connection, not connection.dialed)
        if connection.certified_name not in (None, hello.name):
            claim = f"the name {hello.name} with a certificate for {connection.certified_name}"
            connection.refuse(f"it claims {claim}", f"it does not accept {claim}")
        elif hello.swarm != own.swarm or not hmac.compare_digest(hello.proof, proof):
            connection.refuse(
                f"it belongs to another swarm ({hello.swarm})",
                "it belongs to another swarm; check --swarm and --join",
            )
        elif objection := host.objection(hello):
            connection.refuse(objection, objection, final=True)
        else:
            self.peer = hello
            if not connection.dialed:
                self._greet()
            if (own.name, own.incarnation) > (hello.name, hello.incarnation):
                return
            if hello.incarnation == own.incarnation or host.is_linked(hello.incarnation):
                connection.close()
            else:
                connection.send(Adopt().frame())
                self._adopt(hello)

    def _adopt(self, hello: Hello) -> None:
        self._done()
        self._host.adopt(self._connection, hello)
