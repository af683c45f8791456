"""Reductions with named fields.

A `NamedTuple` declares how each of its fields is combined over the agents:

    class Step(NamedTuple):
        length: Min[float]
        slope: Sum[float]

`Collective.reduce` takes each agent's instance, and returns the swarm's. A field may be a record.
"""

import zlib
from collections.abc import Callable, Sequence
from functools import cache, partial
from operator import add, call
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


def _add_each(one: list[Any], other: list[Any]) -> list[Any]:
    return list(map(add, one, other))


def _greater_each(one: list[Any], other: list[Any]) -> list[Any]:
    return list(map(_greater, one, other))


Sum = Annotated[T, add]
Max = Annotated[T, _greater]
"""A NaN at any agent gives NaN. Lists are compared entry by entry, the first deciding."""
Min = Annotated[T, _lesser]
Sums = Annotated[list[float], _add_each]
Maxima = Annotated[list[float], _greater_each]
"""These two combine lists of one length, each entry by itself."""
Same = Annotated[int, _same]
"""The number that all agents have, or 0 if any two differ."""
Checksum = Annotated[int, _add_digests]


class Flag(NamedTuple):
    """Whether something holds at any agent."""

    anywhere: Max[bool]


class Nothing(NamedTuple):
    """The record of a job that has no facts to reduce."""


Encoded = list[list[Any] | None]
"""For each record, the tag of its type and then its values; None where agents' types differ."""


def encode(records: Sequence[Any]) -> Encoded:
    return [[_layout(record.__class__).tag, *record] for record in records]


def combine(records: Sequence[Any], ours: Encoded, theirs: Encoded) -> Encoded:
    """Combine two partial results, in the way that the types of this agent's `records` declare."""
    combined: Encoded = []
    for record, one, other in zip(records, ours, theirs, strict=True):
        tag, operators, _ = _layout(record.__class__)
        if one and other and one[0] == other[0] == tag:
            combined.append([tag, *_each(operators, one[1:], other[1:])])
        else:
            combined.append(None)
    return combined


def decode(records: Sequence[Any], total: Encoded) -> Any:
    """Return the swarm's records. One is None if the agents are at different kinds of job."""
    pairs = zip(records, total, strict=True)
    return tuple([values and _made(record.__class__, values[1:]) for record, values in pairs])


class _Layout(NamedTuple):
    tag: int
    operators: list[Callable[[Any, Any], Any]]
    nested: dict[int, type]
    """The fields that are records, by position."""


@cache
def _layout(kind: type) -> _Layout:
    hints = get_type_hints(kind, include_extras=True)
    nested = {k: hint for k, hint in enumerate(hints.values()) if not hasattr(hint, "__metadata__")}
    operators = [
        partial(_each, _layout(hint).operators) if k in nested else _operator(hint)
        for k, hint in enumerate(hints.values())
    ]
    return _Layout(zlib.crc32(" ".join(hints).encode()), operators, nested)


def _operator(hint: Any) -> Any:
    """Choose the function that combines a field. Python's own are quicker, if no NaN can occur."""
    declared = hint.__metadata__[0]
    quick = {_greater: max, _lesser: min} if hint.__origin__ is not float else {}
    return quick.get(declared, declared)


def _each(operators: list[Any], one: Sequence[Any], other: Sequence[Any]) -> list[Any]:
    return list(map(call, operators, one, other))


def _made(kind: Any, values: list[Any]) -> Any:
    for k, inner in _layout(kind).nested.items():
        values[k] = _made(inner, list(values[k]))
    return tuple.__new__(kind, values)
