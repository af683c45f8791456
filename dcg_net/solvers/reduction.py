"""Reductions with named fields.

A `NamedTuple` declares how each of its fields is combined over the agents:

    class Step(NamedTuple):
        length: Min[float]
        slope: Sum[float]

`Collective.reduce` takes each agent's instance, and returns the swarm's.
"""

import zlib
from collections.abc import Callable, Sequence
from functools import cache
from operator import add
from typing import Annotated, Any, NamedTuple, TypeVar, get_type_hints

T = TypeVar("T")

PRIME = 2**61 - 1
"""Digests are added modulo this, so that their sum fits into 64 bits."""


def _greater(one: Any, other: Any) -> Any:
    return one if one >= other or one != one else other


def _lesser(one: Any, other: Any) -> Any:
    return one if one <= other or one != one else other


def _same(one: int, other: int) -> int:
    return one if one == other else 0


def _add_digests(one: int, other: int) -> int:
    return (one + other) % PRIME


Sum = Annotated[T, add]
Max = Annotated[T, _greater]
"""A NaN at any agent gives NaN. Lists are compared entry by entry, the first deciding."""
Min = Annotated[T, _lesser]
Same = Annotated[int, _same]
"""The number that all agents have, or 0 if any two differ."""
Checksum = Annotated[int, _add_digests]


class Flag(NamedTuple):
    """Whether something holds at any agent."""

    anywhere: Max[bool]


class Nothing(NamedTuple):
    """Has no fields."""


Encoded = list[list[Any] | None]
"""For each record, the tag of its type and then its values; None where agents' types differ."""


def encode(records: Sequence[Any]) -> Encoded:
    return [[_layout(record.__class__)[0], *record] for record in records]


def combine(records: Sequence[Any], ours: Encoded, theirs: Encoded) -> Encoded:
    """Combine two partial results, in the way that the types of this agent's `records` declare."""
    combined: Encoded = []
    for record, one, other in zip(records, ours, theirs, strict=True):
        tag, operators = _layout(record.__class__)
        if one and other and one[0] == other[0] == tag:
            combined.append([op(a, b) for op, a, b in zip(operators, one, other, strict=True)])
        else:
            combined.append(None)
    return combined


def decode(records: Sequence[Any], total: Encoded) -> Any:
    """Return the swarm's records. One is None if the agents are at different kinds of job."""
    pairs = zip(records, total, strict=True)
    return tuple(values and record._make(values[1:]) for record, values in pairs)


@cache
def _layout(kind: type) -> tuple[int, list[Callable[[Any, Any], Any]]]:
    hints = get_type_hints(kind, include_extras=True)
    tag = zlib.crc32(" ".join(hints).encode())
    return tag, [_same, *(hint.__metadata__[0] for hint in hints.values())]
