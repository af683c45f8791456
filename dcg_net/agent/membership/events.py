"""What membership tells the jobs, and a serving daemon's queue. Events go only this way."""

from dataclasses import dataclass
from typing import TypeAlias

from dcg_net.net.link import Link
from dcg_net.net.messages import Notice, Stop


@dataclass(frozen=True)
class Interrupted:
    """A new epoch has begun, and the channel is void."""


@dataclass(frozen=True)
class Ready:
    """A channel may be ready."""


@dataclass(frozen=True)
class Finished:
    """Every agent holds the answer of this attempt."""

    solve_id: str


@dataclass(frozen=True)
class Overtaken:
    """Some agent has come to a later step, or a later call in it, than was known."""


@dataclass(frozen=True)
class Linked:
    """A link has come up, and so has missed what was flooded before."""

    link: Link


@dataclass(frozen=True)
class Left:
    """A member has said goodbye."""

    name: str


@dataclass(frozen=True)
class Failed:
    """This agent can never take part."""

    stop: Stop


Event: TypeAlias = Interrupted | Ready | Finished | Overtaken | Linked | Left | Failed | Notice
"""A `Notice` is one that has been flooded, from here or from elsewhere."""
