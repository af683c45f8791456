"""Agents' names, which are users' text and stay text."""

import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from dcg_net.errors import InputError

MAX_NAME_BYTES = 255
_LISTED = 12
_SHOWN_CHARACTERS = 60
"""Enough to recognize a text by, with room left on the line for the cause."""


def check_name(name: str) -> str:
    """Return `name` if it can name an agent."""
    if not isinstance(name, str):
        cause = f"use text, such as {shortened(repr(str(name)))}"
    elif len(name.encode(errors="replace")) > MAX_NAME_BYTES:
        cause = f"it is over {MAX_NAME_BYTES} bytes long"
    elif not name or any(unicodedata.category(c) in ("Cc", "Cs") for c in name):
        cause = "use printable text"
    else:
        return name
    raise InputError(f"{shortened(repr(name))} cannot name an agent: {cause}")


def as_names(given: Any, what: str) -> frozenset[str]:
    """One name, or any number of them."""
    if isinstance(given, str) or not isinstance(given, Iterable) or isinstance(given, bytes):
        given = [given]
    try:
        return frozenset(map(check_name, given))
    except InputError as error:
        raise InputError(f"{what}: {error}.") from None


def printable(text: str) -> str:
    """Escape what could forge a line or reorder it, such as a line break or U+202E."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def shortened(text: str, limit: int = _SHOWN_CHARACTERS) -> str:
    """Text from outside for a message: printable, and cut short where it is long."""
    return printable(text if len(text) <= limit else text[: limit - 3] + "...")


def listing(names: Sequence[str]) -> str:
    """Names for a message, cut short where there are many."""
    more = len(names) - _LISTED
    return ", ".join(names[:_LISTED]) + (f" and {more} more" if more > 0 else "")


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    """To three digits, as in 0.21 ms, 40.5 ms or 1.2 s."""
    if seconds < 0.9995:
        return f"{round(1e3 * seconds, 3):.3g} ms"
    return f"{seconds:.3g} s" if seconds < 999.5 else f"{seconds:,.0f} s"


def numbered(count: int) -> list[str]:
    """Names for agents that have none, which sort in the order of their numbers."""
    return [f"agent{k:0{len(str(count - 1))}}" for k in range(count)]
