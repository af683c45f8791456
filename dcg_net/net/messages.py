"""The control messages. Kinds and fields are only ever added; unknown fields are passed over."""

from collections.abc import Hashable
from typing import Annotated, Any, Literal, NamedTuple

import msgpack
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from dcg_net.net.frames import ProtocolError, framed, read_control_frame
from dcg_net.net.limits import MAX_MEMBERS, MAX_PENDING_JOBS

VERSION = 1

Name = Annotated[str, Field(min_length=1, max_length=255, pattern=r"^\P{Cc}*$")]
Number = Annotated[int, Field(ge=0, lt=2**63)]
Text = Annotated[str, Field(max_length=2**16)]


class Member(NamedTuple):
    """An agent as gossip knows it. Of two entries for one name, the greater tuple holds."""

    name: str
    generation: int
    """Raised by a daemon that finds an earlier one under its name."""
    incarnation: int
    """Random, and new with each start of a daemon."""
    revision: int
    address: str
    runs: bytes | None
    """Cᵢ, or None until the agent has a block."""
    replaces: int
    """The incarnation that `generation` was raised against."""
    veteran: bool
    """Whether this daemon had already solved with the swarm when it did so."""


class Message(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    def frame(self) -> bytes:
        return framed(msgpack.packb(self.__dict__))


class Hello(Message):
    kind: Literal["hello"] = "hello"
    version: int = VERSION
    swarm: Name
    agents: int = Field(ge=1, le=MAX_MEMBERS)
    name: Name
    incarnation: Number
    peer_timeout: float = Field(ge=0.05)
    proof: bytes = b""
    tag: Number | None = None
    """Of the sender's roster. Agents with the same one need not send it to each other."""


class Adopt(Message):
    """From the end with the lower name: this connection is the link between the two."""

    kind: Literal["adopt"] = "adopt"


class Refusal(Message):
    kind: Literal["refusal"] = "refusal"
    reason: Text
    final: bool = False
    """Trying again cannot help."""


class Ping(Message):
    kind: Literal["ping"] = "ping"


class Gossip(Message):
    kind: Literal["gossip"] = "gossip"
    epoch: Annotated[int, Field(ge=0, lt=2**62)]
    members: tuple[tuple[Name, Number, Number, Number, Text, bytes | None, Number, bool], ...]
    finished: Text
    """The last job that the sender knows every agent to hold the answer of."""


class Bye(Message):
    kind: Literal["bye"] = "bye"
    leaving: bool
    """False in the answer to a Bye."""


class Notice(Message):
    """A message that floods the swarm. Each agent passes on the first with a given key."""

    @property
    def key(self) -> Hashable:
        return tuple(self.__dict__.values())


class Stop(Notice):
    kind: Literal["stop"] = "stop"
    job: Number | None = None
    """None ends a swarm that has not formed yet."""
    serial: Number = 0
    """Tells apart the ends of submitted jobs that had the same id."""
    status: Literal["peer_lost", "incomplete_swarm", "bad_input"]
    message: Text
    missing: tuple[Name, ...] = ()
    stay: float = Field(default=0.0, ge=0, le=60)
    """For how many more seconds to pass this on to daemons that are just starting."""

    @property
    def key(self) -> Hashable:
        return self.kind, self.job, self.serial


class RollCall(Notice):
    kind: Literal["roll_call"] = "roll_call"
    job: Number
    tag: Number


class Absent(Notice):
    kind: Literal["absent"] = "absent"
    job: Number
    tag: Number
    lost: tuple[Name, ...]
    idle: tuple[Name, ...]


class GroupRows(Notice):
    """One group's share of a gather over a swarm of several."""

    kind: Literal["group_rows"] = "group_rows"
    tag: Number
    number: Number
    group: Number
    rows: bytes

    @property
    def key(self) -> Hashable:
        return self.kind, self.tag, self.number, self.group


class Offer(Notice):
    """The submitted jobs that one daemon holds."""

    kind: Literal["offer"] = "offer"
    name: Name
    incarnation: Number
    revision: Number
    jobs: tuple[Number, ...] = Field(max_length=MAX_PENDING_JOBS)


class Request(Message):
    """A client's first message. After `submit` is answered, it sends a Parcel with the job."""

    kind: Literal["request"] = "request"
    version: int = VERSION
    wants: Literal["status", "submit"]


class Parcel(Message):
    kind: Literal["parcel"] = "parcel"
    content: bytes


_ANY: TypeAdapter[Any] = TypeAdapter(
    Annotated[
        Hello | Adopt | Refusal | Ping | Gossip | Bye | Request | Parcel
        | Stop | RollCall | Absent | GroupRows | Offer,
        Field(discriminator="kind"),
    ]
)  # fmt: skip


def read_message(frame: bytes) -> Message:
    fields = read_control_frame(frame)
    if fields.get("version", VERSION) != VERSION:
        raise ProtocolError(
            f"protocol version {fields['version']!r:.20}, where this release speaks {VERSION}"
        )
    try:
        message: Message = _ANY.validate_python(fields)
    except ValidationError as error:
        where = ".".join(map(str, error.errors()[0]["loc"])) or "kind"
        raise ProtocolError(f"a message with a bad {where:.80}") from None
    return message
