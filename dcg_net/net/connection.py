"""One TCP connection: bytes to frames and back, through TLS if there is any."""

import asyncio
import ssl
from collections.abc import Callable
from typing import cast

from dcg_net.net.address import Address
from dcg_net.net.frames import FrameReader, ProtocolError
from dcg_net.net.messages import Refusal
from dcg_net.net.tls import Credentials, Session, TlsError

_TLS_OPENINGS = (0x15, 0x16)  # an alert or a handshake record; a small frame opens with 0


def _nothing(*_: object) -> None:
    pass


class Connection(asyncio.Protocol):
    """One TCP connection, whose owner sets `on_ready`, `on_closed` and `reader.deliver`.

    `on_closed` is only ever called from the event loop, never from within `send` or `close`.
    """

    def __init__(self, credentials: Credentials | None, dialed: bool) -> None:
        self.dialed = dialed
        self.reader = FrameReader(_nothing)
        self.shortcut: Callable[[bytes], object] = _nothing
        """Is offered what arrives between frames, and returns true if it has dealt with it."""
        self.on_open: Callable[[], object] = _nothing
        self.on_ready: Callable[[], object] = _nothing
        self.on_closed: Callable[[], object] = _nothing
        self.fault = ""
        """What the other end did wrong, if that is why the connection closed."""
        self.refused = False
        """Whether either end closed it for something that the other said."""
        self.heard = self.spoke = self.closing = False
        self.local = self.remote = Address("", 0)
        self._tls: Session | None = credentials.session(dialed) if credentials else None
        self._fresh, self._direct = True, False
        self._transport: asyncio.Transport
        self._abort_timer: asyncio.TimerHandle | None = None

    @property
    def certified_name(self) -> str | None:
        return self._tls.peer_name if self._tls else None

    @property
    def unsent(self) -> int:
        return 0 if self.closing else self._transport.get_write_buffer_size()

    @property
    def writer(self) -> Callable[[bytes], None]:
        """The quickest way to send. Unlike `send`, it may raise RuntimeError once closed."""
        return self.send if self._tls else self._transport.write

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        # With no room to buffer, uvloop writes at once and not at the end of the loop's turn.
        self._transport.set_write_buffer_limits(0)
        self.local, self.remote = (
            Address(*(transport.get_extra_info(end) or ("", 0))[:2])
            for end in ("sockname", "peername")
        )
        self.on_open()
        if self._tls is None:
            self.on_ready()
        elif self.dialed:
            self._decrypt(self._tls, b"")

    def data_received(self, data: bytes) -> None:
        self.heard = True
        if self._direct and self.shortcut(data):
            self.spoke = True  # every round that brings a frame on a link also sends one
            return
        try:
            if self._fresh:
                self._sniff(data[0])
            if self._tls:
                data = self._decrypt(self._tls, data)
            if self.closing or self.reader.unfinished or not self.shortcut(data):
                self.reader.feed(data)
            self._direct = not (self._tls or self.closing or self.reader.unfinished)
        except ProtocolError as error:
            self.refuse(f"it sent {error}", f"it got {error}")
        except TlsError as error:
            self.fault = self.fault or str(error)
            self.close()

    def connection_lost(self, exc: Exception | None) -> None:
        self.closing = True
        if self._abort_timer:
            self._abort_timer.cancel()
        self.on_closed()

    def send(self, frame: bytes) -> None:
        if self.closing:
            return
        self.spoke = True
        try:
            self._transport.write(frame if self._tls is None else self._tls.seal(frame))
        except (RuntimeError, ssl.SSLError):  # uvloop has closed it, and is about to say so
            self.abort()

    def refuse(self, fault: str, reason: str, final: bool = False) -> None:
        """Close for a `fault` of the other end's, and give it the `reason`."""
        if not self.closing:
            self.fault, self.refused = fault, True
            self.send(Refusal(reason=reason, final=final).frame())
            self.close()

    def close(self, seconds: float = 1.0) -> None:
        """Close once what was sent has gone out, or else after `seconds`."""
        if not self.closing:
            self._stop_reading()
            self._transport.close()
            loop = asyncio.get_running_loop()
            self._abort_timer = loop.call_later(seconds, self._transport.abort)

    def abort(self) -> None:
        self._stop_reading()
        self._transport.abort()

    def _stop_reading(self) -> None:
        self.closing, self._direct = True, False
        self.reader.deliver = _nothing

    def _sniff(self, first: int) -> None:
        self._fresh = False
        if self._tls is None and first in _TLS_OPENINGS:
            self.refuse("it speaks TLS, and this end plain text", "it speaks plain text, not TLS")
        elif self._tls is not None and first not in _TLS_OPENINGS:
            self._tls = None
            self.refuse(
                "it speaks plain text, and this end TLS",
                "it requires TLS and got plain text; pass --tls",
            )

    def _decrypt(self, tls: Session, data: bytes) -> bytes:
        if tls.established:
            return tls.receive(data)
        try:
            plain = tls.receive(data)
        finally:
            if (answer := tls.drain()) and not self._transport.is_closing():
                self._transport.write(answer)
        if tls.established:
            self.on_ready()
        return plain
