"""A client's blocking connection to a daemon.

`dcg-net status` is a health check, and must start quickly. So this imports neither asyncio nor
pydantic, and NumPy only for an answer that holds more than plain values.
"""

import socket
from collections import deque
from typing import TYPE_CHECKING, Any

import msgpack

from dcg_net.errors import DcgError, InputError, SwarmError
from dcg_net.net.address import Address, describe
from dcg_net.net.frames import VERSION, FrameReader, ProtocolError, framed, read_control_frame
from dcg_net.net.limits import MAX_FRAME_BYTES

if TYPE_CHECKING:
    from dcg_net.net.tls import Credentials


class ConnectionClosed(SwarmError):
    """The connection has closed."""


class ClientConnection:
    def __init__(self, address: Address, credentials: "Credentials | None", timeout: float) -> None:
        self.matrices: object = None
        """What identifies the matrices that the daemon has from this connection."""
        self.heard = False
        """Whether anything has come since the last request."""
        self._address, self._timeout = address, timeout
        self._frames: deque[bytes] = deque()
        self._reader = FrameReader(self._frames.append, MAX_FRAME_BYTES)
        self._tls = credentials.session(dialed=True) if credentials else None
        try:
            self._socket = socket.create_connection(address, timeout)
        except (OSError, ValueError) as error:
            raise self._no_answer(describe(error)) from None
        try:
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self._tls:
                self._decrypt(b"")
                while not self._tls.established:
                    self._read()
            self._send({"kind": "request", "version": VERSION, "wants": "session"})
            greeting = self._answer()
            self.objection: str | None = greeting["objection"]
            """Why the daemon would give this client nothing but its status."""
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._socket.close()

    def ask(self, content: bytes, timeout: float) -> Any:
        """Send a request, and wait for as long as the daemon gives a sign of life every `timeout`.

        An error that the daemon answers with is returned, as the connection is still of use.
        """
        self.heard, self._timeout = False, timeout
        self._socket.settimeout(timeout)
        self.tell(content)
        return self._answer()

    def tell(self, content: bytes) -> None:
        if len(content) > MAX_FRAME_BYTES - 64:
            raise InputError(f"A submitted block or part must be under {MAX_FRAME_BYTES} bytes.")
        self._send({"kind": "parcel", "content": content})

    def refusal(self, reason: object) -> DcgError:
        return InputError(f"The daemon at {self._address} refuses: {reason}.")

    def _answer(self) -> Any:
        while True:
            try:
                while not self._frames:
                    self._read()
                message = read_control_frame(self._frames.popleft())
            except ProtocolError as error:
                raise self._cannot_talk(f"it sent {error}") from None
            if message.get("kind") == "refusal":
                raise self.refusal(message.get("reason"))
            if isinstance(content := message.get("content"), bytes):
                return _unpack(content)

    def _send(self, message: dict[str, Any]) -> None:
        frame = framed(msgpack.packb(message))
        self._write(self._tls.seal(frame) if self._tls else frame)

    def _write(self, data: bytes) -> None:
        try:
            for start in range(0, len(data), 2**20):  # the timeout holds for each piece
                self._socket.sendall(memoryview(data)[start : start + 2**20])
        except OSError as error:
            raise self._broken(error) from None

    def _read(self) -> None:
        try:
            data = self._socket.recv(2**18)
        except OSError as error:
            raise self._broken(error) from None
        if not data:
            raise self._broken(None)
        if self._tls and not self.heard and not self._tls.established and data[0] == 0:
            raise self._cannot_talk("it speaks plain text, and this end TLS")
        self.heard = True
        self._reader.feed(self._decrypt(data) if self._tls else data)

    def _decrypt(self, data: bytes) -> bytes:
        from dcg_net.net.tls import TlsError

        assert self._tls is not None
        try:
            try:
                return self._tls.receive(data)
            finally:
                self._write(self._tls.drain())
        except TlsError as error:
            raise self._cannot_talk(str(error)) from None

    def _broken(self, error: OSError | None) -> SwarmError:
        if isinstance(error, TimeoutError):
            return self._no_answer(f"it was silent for {self._timeout:g} s")
        return ConnectionClosed(str(self._no_answer("it closed the connection")))

    def _no_answer(self, cause: str) -> SwarmError:
        return SwarmError(f"No answer from the daemon at {self._address}: {cause}.")

    def _cannot_talk(self, cause: str) -> DcgError:
        return InputError(f"Cannot talk to the daemon at {self._address}: {cause}.")


class _NotPlain(Exception):
    pass


def _unpack(content: bytes) -> Any:
    def refuse(*_: object) -> None:
        raise _NotPlain

    try:
        return msgpack.unpackb(content, ext_hook=refuse, unicode_errors="surrogateescape")
    except (_NotPlain, ValueError):
        from dcg_net.net import codec

        return codec.unpack(content)
