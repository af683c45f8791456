"""An admitted connection to a peer."""

from collections import deque
from collections.abc import Callable

from dcg_net.net.connection import Connection
from dcg_net.net.frames import LENGTH, ROUND_AT, SOLVER_MARK, ProtocolError, read_solver_frame
from dcg_net.net.limits import MAX_FRAME_BYTES, MAX_QUEUED_FRAMES, MAX_UNSENT_BYTES
from dcg_net.net.messages import Echo, Hello, Message, Ping, Probe, read_message

PING, _PROBE = Ping().frame(), Probe().frame()

_MAX_FAMILIAR = 32


class Link:
    """Queues the current epoch's solver frames, and hands control messages on."""

    def __init__(
        self, connection: Connection, hello: Hello, on_message: Callable[["Link", Message], None]
    ) -> None:
        self.connection = connection
        self.name, self.incarnation = hello.name, hello.incarnation
        self.peer_timeout, self.first_tag = hello.peer_timeout, hello.tag
        self.outside = hello.outside
        """Whether the peer is no member. It then gets no gossip, and none of its own counts."""
        self.tag = -1
        self.inbox: deque[bytes] = deque()
        self.waiter: Callable[[bytes], None] | None = None
        """Gets the next frame, in place of the inbox."""
        self.silence = 0.0
        self.probed_at: float | None = None
        """Since when a probe has gone unanswered."""
        self.on_echo: Callable[[Echo], None] | None = None
        """Gets the peer's replies to echoes."""
        self._on_message = on_message
        self._piled_up = 0
        self._openings: dict[int, bytes] = {}
        """By length: how the solver frames that have been checked in this epoch begin."""
        connection.shortcut = self._take_familiar
        connection.reader.deliver = self._receive
        connection.reader.limit = MAX_FRAME_BYTES

    def enter(self, tag: int) -> None:
        """From now on, keep only solver frames that carry `tag`."""
        self.tag = tag
        self.inbox.clear()
        self._openings.clear()
        self.waiter = None

    def tell(self, frame: bytes) -> None:
        """Send a control frame. Solver frames need no cap, as rounds go in lock step."""
        self._piled_up = self._piled_up + len(frame) if self.connection.unsent else 0
        if self._piled_up - len(frame) > MAX_UNSENT_BYTES:
            self.connection.fault = "it does not read what it is sent"
            self.connection.abort()
        self.connection.send(frame)

    def probe(self, now: float) -> None:
        """Ask for a sign of life, sooner than the peer timeout would show a lack of one."""
        if self.probed_at is None:
            self.probed_at = now
            self.tell(_PROBE)

    def _take_familiar(self, data: bytes) -> bool:
        """Take `data` if it is one whole frame like an earlier one, as it nearly always is."""
        if not data.startswith(self._openings.get(len(data), ())):
            return False
        if waiter := self.waiter:
            self.waiter = None
            waiter(data)
        elif self.inbox:
            return False
        else:
            self.inbox.append(data)
        return True

    def _receive(self, frame: bytes) -> None:
        if self._take_familiar(frame):
            return
        if frame[LENGTH.size] != SOLVER_MARK:
            if frame == PING:
                self.probed_at = None
            elif frame == _PROBE:
                self.tell(PING)
            elif not isinstance(message := read_message(frame), Echo):
                self._on_message(self, message)
            elif not message.is_reply:
                self.tell(Echo(serial=message.serial, is_reply=True).frame())
            elif self.on_echo:
                self.on_echo(message)
            return
        # Gossip goes ahead of the frames that rest on it, so another tag is an earlier epoch's.
        if read_solver_frame(frame)[0] != self.tag:
            return
        if len(self._openings) >= _MAX_FAMILIAR:
            self._openings.clear()
        self._openings[len(frame)] = frame[:ROUND_AT]
        if not self._take_familiar(frame):
            self.inbox.append(frame)
            if len(self.inbox) > MAX_QUEUED_FRAMES:
                raise ProtocolError(f"over {MAX_QUEUED_FRAMES} solver frames ahead of their rounds")
