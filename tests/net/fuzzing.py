"""What must hold for any bytes from the network. Hypothesis and atheris both drive these."""

import asyncio
import contextlib

from dcg_net.net.address import Address
from dcg_net.net.connection import Connection
from dcg_net.net.frames import (
    FrameReader,
    ProtocolError,
    framed,
    read_solver_frame,
    write_solver_frame,
)
from dcg_net.net.handshake import Handshake, Identity
from dcg_net.net.limits import MAX_HANDSHAKE_BYTES
from dcg_net.net.link import Link
from dcg_net.net.member_status import JobUsage, MemberStatus
from dcg_net.net.messages import (
    Absent,
    Adopt,
    Bulletin,
    Bye,
    Census,
    Echo,
    Gossip,
    GroupRows,
    Hello,
    Parcel,
    Ping,
    Present,
    Probe,
    Refusal,
    Request,
    RollCall,
    Stop,
    read_message,
)


def hello(name, **changes):
    fields = {"swarm": "default", "agents": 3, "incarnation": ord(name[0]), "peer_timeout": 10}
    return Hello(name=name, **fields | changes)


STATUS = MemberStatus(
    phase="idle",
    parent="north",
    children=("east",),
    depth=1,
    kind="solve_qp",
    iteration=4,
    residual_norm=None,
    newton_step=3,
    cost=-1.5,
    residuals={"primal": 1e-9, "dual": None},
    last_job=JobUsage(seconds=2, computing=1, computing_share=0.5, global_sums=9, exchanges=1),
    round_trips={"north": 1e-3, "east": None},
)
MESSAGES = [
    hello("south"),
    hello("east"),
    Adopt(),
    Refusal(reason="no", final=True),
    Ping(),
    Gossip(epoch=1, members=(("south", 0, 5, 1, "a:1", bytes(8), 0, False),), finished=""),
    Bye(leaving=True),
    Stop(job=(0, 1, 0), status="peer_lost", message="gone", missing=("east",)),
    RollCall(job=(0, 1, 0), tag=2, deadline=0.5),
    Absent(job=(0, 1, 0), tag=2, lost=("east",), idle=()),
    GroupRows(tag=1, number=1, group=0, rows=b"rows"),
    Bulletin(name="south", incarnation=1, revision=1, lost=(("east", 2),), jobs=(7,)),
    Census(serial=1),
    Present(serial=1, name="south"),
    Census(serial=2, detailed=True),
    Present(serial=2, name="south", status=STATUS),
    Echo(serial=3),
    Echo(serial=3, is_reply=True),
    Probe(),
    Request(wants="status"),
    Parcel(content=b"\x80"),
]
FRAMES = [*(message.frame() for message in MESSAGES), write_solver_frame(0, 1, bytes(24))]


class Door(asyncio.Transport):
    """A new connection of the agent north, with a test in place of the socket and of the mesh."""

    def __init__(self, dialed=False, secret=b"", objection=None, linked=()):
        super().__init__()
        self.identity, self.sent, self.closed = Identity(hello("north"), secret), [], False
        self.link = self.request = None
        self.rejections, self.tag = [], lambda: None
        self.rejected = self.rejections.append
        self.objection, self.is_linked = lambda _: objection, linked.__contains__
        self.connection = Connection(None, dialed)
        self.handshake = Handshake(self.connection, self, lambda: None)
        self.connection.connection_made(self)

    def feed(self, *pieces):
        for piece in pieces:
            if piece and not self.closed:
                self.connection.data_received(piece)
        return self

    def adopt(self, connection, peer):
        self.link = Link(connection, peer, lambda *_: None)
        self.link.enter(0)

    def serve(self, connection, request):
        self.request = request
        connection.close()

    def write(self, data):
        assert len(data) <= MAX_HANDSHAKE_BYTES
        self.sent.append(read_message(data))

    def close(self):
        self.closed = True

    abort = close

    def get_extra_info(self, name, default=None):
        return Address("127.0.0.1", len(name) + ord(name[0]))

    def get_write_buffer_size(self):
        return 0

    def set_write_buffer_limits(self, high=None, low=None):
        pass


def check_cutting(data, cut):
    """Where a stream is cut makes no difference."""

    def frames(*pieces):
        found = []
        reader = FrameReader(found.append)
        try:
            for piece in pieces:
                reader.feed(piece)
        except ProtocolError as error:
            return found, str(error)
        return found, None

    whole = frames(data)
    assert whole == frames(data[:cut], data[cut:])
    assert data.startswith(b"".join(whole[0]))


def check_payload(payload):
    """A frame is refused, or else means something that can be written and read again."""
    frame = framed(payload)
    with contextlib.suppress(ProtocolError):
        assert write_solver_frame(*read_solver_frame(frame)) == frame
    try:
        message = read_message(frame)
    except ProtocolError as error:
        Refusal(reason=str(error)).frame()
    else:
        assert read_message(message.frame()) == message


def check_handshake(data, cut):
    """Nothing is raised, and only a peer of the right swarm, with the secret, is admitted."""
    for dialed in (False, True):
        door = Door(dialed).feed(data[:cut], data[cut:])
        assert not door.link or door.handshake.peer.swarm == "default"
        assert not door.connection.fault or door.closed
        door.connection.connection_lost(None)
    guarded = Door(secret=b"secret").feed(data)
    assert not guarded.link
    guarded.connection.connection_lost(None)


def check_all(data):
    """Needs a running loop. The first byte says where the stream is cut."""
    cut, rest = data[0] if data else 0, data[1:]
    check_cutting(rest, cut)
    check_payload(rest[4:])
    for stream in (rest, framed(rest[4:]), hello("south").frame() + framed(rest[4:])):
        check_handshake(stream, cut)
