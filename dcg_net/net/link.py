"""An admitted connection to a peer."""

from collections import deque
from collections.abc import Callable

from dcg_net.net.connection import Connection
from dcg_net.net.frames import LENGTH, SOLVER_MARK, ProtocolError, read_solver_frame
from dcg_net.net.limits import MAX_FRAME_BYTES, MAX_QUEUED_FRAMES, MAX_UNSENT_BYTES
from dcg_net.net.messages import Hello, Message, Ping, read_message

PING = Ping().frame()


class Link:
    """Queues the current epoch's solver frames, and hands control messages on."""

    def __init__(
        self, connection: Connection, hello: Hello, on_message: Callable[["Link", Message], None]
    ) -> None:
        self.connection = connection
        self.name, self.incarnation = hello.name, hello.incarnation
        self.peer_timeout = hello.peer_timeout
        self.tag = -1
        self.inbox: deque[tuple[int, int, bytes, bytes]] = deque()
        self.waiter: Callable[[], None] | None = None
        """Called once, when the inbox has a frame."""
        self.silence = 0.0
        self._on_message = on_message
        self._piled_up = 0
        connection.reader.deliver = self._receive
        connection.reader.limit = MAX_FRAME_BYTES

    def enter(self, tag: int) -> None:
        """From now on, keep only solver frames that carry `tag`."""
        self.tag = tag
        self.inbox.clear()

    def tell(self, frame: bytes) -> None:
        """Send a control frame. Solver frames need no cap, as rounds go in lock step."""
        self._piled_up = self._piled_up + len(frame) if self.connection.unsent else 0
        if self._piled_up - len(frame) > MAX_UNSENT_BYTES:
            self.connection.fault = "it does not read what it is sent"
            self.connection.abort()
        self.connection.send(frame)

    def _receive(self, frame: bytes) -> None:
        if frame[LENGTH.size] != SOLVER_MARK:
            if frame != PING:
                self._on_message(self, read_message(frame))
            return
        contents = read_solver_frame(frame)
        # Gossip goes ahead of the frames that rest on it, so another epoch is an earlier one.
        if contents[0] != self.tag:
            return
        self.inbox.append(contents)
        if waiter := self.waiter:
            self.waiter = None
            waiter()
        elif len(self.inbox) > MAX_QUEUED_FRAMES:
            raise ProtocolError(f"over {MAX_QUEUED_FRAMES} solver frames ahead of their rounds")
