"""The control messages. Kinds and fields are only ever added; unknown fields are passed over."""

from collections.abc import Hashable
from typing import Annotated, Any, Literal, NamedTuple

import msgpack
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from dcg_net.net.fields import Name, Number
from dcg_net.net.frames import VERSION, ProtocolError, framed, read_control_frame
from dcg_net.net.limits import MAX_MEMBERS, MAX_PENDING_JOBS
from dcg_net.net.member_status import MemberStatus

Text = Annotated[str, Field(max_length=2**16)]
Step = Annotated[int, Field(ge=-(2**63), lt=2**63)]
JobKey = tuple[Step, Number, Number]
"""The step, the call's place in the step, and the job's place in the call."""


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


Entry = tuple[Name, Number, Number, Number, Text, bytes | None, Number, bool]
"""A `Member` on the wire."""

Names = tuple[Name, ...]


NO_STEP = -(2**63)
"""Before any call has named one."""


class View(NamedTuple):
    """Who the members are, as a regrouping has decided it."""

    number: int
    """Counts the regroupings. The swarm forms with 0."""
    changed: int
    """The number of the latest that changed the names."""
    names: tuple[str, ...]
    admitted: tuple[Entry, ...]
    former: tuple[str, ...]
    """Those that have lately left or been dropped."""
    next_call: tuple[int, int]
    """The step, and the place in it, of the members' next call."""


_View = tuple[Number, Number, Names, tuple[Entry, ...], Names, tuple[Step, Number]]
Rank = tuple[Number, Number]
"""Of a ballot: its round, and the incarnation that leads it."""


class Message(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    def frame(self) -> bytes:
        return framed(msgpack.packb(self.__dict__))


class Hello(Message):
    """Opens a handshake, and says who the sender is."""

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
    formed: bool = False
    """Whether the sender knows that its swarm has begun a job."""
    view: Number = 0
    outside: bool = False
    """The sender is no member, or does not know yet that it is one."""


class Adopt(Message):
    """From the end with the lower name: this connection is the link between the two."""

    kind: Literal["adopt"] = "adopt"


class Refusal(Message):
    """Says why the sender closes this connection."""

    kind: Literal["refusal"] = "refusal"
    reason: Text
    final: bool = False
    """Trying again cannot help."""


class Ping(Message):
    """A heartbeat."""

    kind: Literal["ping"] = "ping"


class Probe(Message):
    """Asks for a Ping at once."""

    kind: Literal["probe"] = "probe"


class Echo(Message):
    """Is sent back at once, so that its sender can time the link."""

    kind: Literal["echo"] = "echo"
    serial: Number
    is_reply: bool = False


class Gossip(Message):
    """Roster entries that the receiver may lack, and the swarm's progress."""

    kind: Literal["gossip"] = "gossip"
    epoch: Annotated[int, Field(ge=0, lt=2**62)]
    members: tuple[Entry, ...]
    finished: Text
    """The last job that the sender knows every agent to hold the answer of."""
    reached: tuple[Step, Number] | None = None
    """The furthest step, and call in it, that the sender knows any agent to have come to."""
    formed: bool = False
    """Whether the sender knows that the swarm has begun a job."""


class Bye(Message):
    """Says that the sender leaves, or answers one that does."""

    kind: Literal["bye"] = "bye"
    leaving: bool
    """False in the answer to a Bye."""


class Decision(Message):
    """The sender's view. It goes ahead of all that rests on it, on every link."""

    kind: Literal["decision"] = "decision"
    view: _View


class Knock(Message):
    """The sender waits to be admitted."""

    kind: Literal["knock"] = "knock"
    entry: Entry
    without: Names | None
    """What its owner gave to `regroup`, once it has made that call."""


class Welcome(Message):
    """A member's answer to a knock."""

    kind: Literal["welcome"] = "welcome"
    names: Names
    addresses: tuple[Text, ...]
    """Further ways in."""
    reached: tuple[Step, Number] | None
    view: _View | None = None
    """Given to a member that has been started again, and need not wait."""


class Vote(Message):
    """Travels back along the links by which its ballot came."""

    kind: Literal["vote"] = "vote"
    view: Number
    rank: Rank
    name: Name
    attends: bool
    """Whether it is between two jobs, and stays there until the ballot is over."""
    at_job: bool
    gone: Names
    """The members that have said goodbye to it."""
    settled: bool
    restarted: Names
    without: Names
    guests: tuple[Entry, ...]
    next_call: tuple[Step, Number]
    accepted_at: Rank | None
    accepted: _View | None
    """Left out if it is this ballot's own proposal."""


class Notice(Message):
    """A message that floods the swarm. Each agent passes on the first with a given key."""

    @property
    def key(self) -> Hashable:
        return tuple(self.__dict__.values())


class Stop(Notice):
    """Ends a job on every agent, and says why."""

    kind: Literal["stop"] = "stop"
    job: JobKey | None = None
    """None ends a swarm that has not formed yet."""
    serial: Number = 0
    """Tells apart the ends of submitted jobs that had the same id."""
    status: Literal["peer_lost", "incomplete_swarm", "bad_input"]
    message: Text
    missing: tuple[Name, ...] = ()
    leaver: Number = 0
    """The incarnation of an agent that leaves between two calls, and cannot know the next key."""
    stay: float = Field(default=0.0, ge=0, le=60)
    """For how many more seconds to pass this on to daemons that are just starting."""

    @property
    def key(self) -> Hashable:
        return self.kind, self.job, self.serial, self.leaver


class RollCall(Notice):
    """Asks who holds a job up."""

    kind: Literal["roll_call"] = "roll_call"
    job: JobKey
    tag: Number
    serial: tuple[Number, Number] = (0, 0)
    """Tells one job's roll calls apart, and those of submitted jobs that had the same id."""
    deadline: float | None = Field(default=None, ge=0)
    """If the job's deadline has passed: how long it was."""

    @property
    def key(self) -> Hashable:
        return self.kind, self.job, self.tag, self.serial, self.deadline is None


class Absent(Notice):
    """An answer to a roll call. An agent that is at the job, and misses nobody, gives none."""

    kind: Literal["absent"] = "absent"
    job: JobKey
    tag: Number
    serial: tuple[Number, Number] = (0, 0)
    lost: tuple[Name, ...] = ()
    idle: tuple[Name, ...] = ()
    silent: tuple[Name, ...] = ()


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


class Bulletin(Notice):
    """What one daemon has to tell all others between jobs. A later revision replaces it."""

    kind: Literal["bulletin"] = "bulletin"
    name: Name
    incarnation: Number
    revision: Number
    lost: tuple[tuple[Name, Number], ...] = ()
    """The daemons that it has lost its link to, by name and incarnation."""
    terms: Text = ""
    """A serving daemon's solver options."""
    jobs: tuple[Number, ...] = Field(default=(), max_length=MAX_PENDING_JOBS)
    """The submitted jobs that it holds."""
    labels: tuple[Text, ...] = Field(default=(), max_length=MAX_PENDING_JOBS)
    """Their ids, cut short."""
    orphans: tuple[Number, ...] = Field(default=(), max_length=MAX_PENDING_JOBS)
    """Those among them that no client of its own waits for."""
    initial_done: bool = False
    """Whether it knows that the swarm has solved the blocks that it was started with."""
    waiting: Names = ()
    """The newcomers that wait at this daemon."""

    @property
    def key(self) -> Hashable:
        return self.kind, self.incarnation, self.revision


class Ballot(Notice):
    """Asks for votes on the next view. Its leader floods it again and again, with what it lacks."""

    kind: Literal["ballot"] = "ballot"
    view: Number
    rank: Rank
    serial: Number = 0
    summons: bool
    """A client has asked, so serving daemons attend."""
    without: Names = ()
    absent: Names = ()
    """The members that do not attend."""
    silent: Names = ()
    """Those among them that have not answered at all."""
    uncounted: Names = ()
    """Those that attend, but may have forgotten an earlier vote."""
    at_job: bool = False
    """Whether some member has made another call."""
    proposal: _View | None = None
    over: bool = False
    refused: bool = False

    @property
    def key(self) -> Hashable:
        return self.kind, self.view, self.rank, self.serial


class Census(Notice):
    """Asks every daemon to bring its bulletin up to date, and then to say that it is present."""

    kind: Literal["census"] = "census"
    serial: Number
    detailed: bool = False
    """Each is to measure its links first, and to answer with its status."""


class Present(Message):
    """Travels back along the links by which its census came."""

    kind: Literal["present"] = "present"
    serial: Number
    name: Name
    status: MemberStatus | None = None

    def frame(self) -> bytes:
        return framed(msgpack.packb(self.model_dump()))


class Request(Message):
    """A client's first message. `status` and `submit` are those of version 1."""

    kind: Literal["request"] = "request"
    version: int = VERSION
    wants: Literal["session", "status", "submit"]


class Parcel(Message):
    kind: Literal["parcel"] = "parcel"
    content: bytes


_ANY: TypeAdapter[Any] = TypeAdapter(
    Annotated[
        Hello | Adopt | Refusal | Ping | Probe | Echo | Gossip | Bye | Request | Parcel
        | Stop | RollCall | Absent | GroupRows | Bulletin | Census | Present
        | Decision | Knock | Welcome | Ballot | Vote,
        Field(discriminator="kind"),
    ]
)  # fmt: skip


def read_message(frame: bytes) -> Message:
    fields = read_control_frame(frame)
    version = fields.get("version", VERSION)
    is_earlier_client = fields.get("kind") == "request" and version in range(1, VERSION)
    if version != VERSION and not is_earlier_client:
        who = f" as {fields['name']!r:.260}" if "name" in fields else ""
        raise ProtocolError(
            f"protocol version {version!r:.20}{who}, where this release speaks {VERSION}"
        )
    try:
        message: Message = _ANY.validate_python(fields)
    except ValidationError as error:
        where = ".".join(map(str, error.errors()[0]["loc"])) or "kind"
        raise ProtocolError(f"a message with a bad {where:.80}") from None
    return message
