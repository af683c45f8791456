"""A part's shared names as JSON: {"bus 7": [3, 4]}, or [[["bus", 7], [3, 4]]] for any names.

A .npz holds the text, and a .mat its bytes in UTF-8.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from dcg_net.errors import InputError
from dcg_net.values.arrays import Indices
from dcg_net.values.names import shortened

_MAX_DEPTH = 32
"""Of tuples within a name, far below Python's limit on recursion."""

_REMEDY = (
    'It must be JSON that maps names to positions in x, such as {"bus 7": [3, 4]}. In a .mat, '
    "store that text as unicode2native(text, 'UTF-8')."
)


def encode_shared(shared: Mapping[Any, Indices], base: int, *, as_text: bool) -> np.ndarray:
    pairs = [(name, (positions + base).tolist()) for name, positions in shared.items()]
    text = json.dumps(dict(pairs) if all(isinstance(name, str) for name in shared) else pairs)
    return np.array(text) if as_text else np.frombuffer(text.encode(), np.uint8)


def parse_shared(stored: Any, unknowns: int, base: int) -> dict[Any, list[int]]:
    """Return the positions, counted from 0, by name."""
    shared: dict[Any, list[int]] = {}
    for given, where in _pairs(stored):
        name, positions = _name(given), where if isinstance(where, list) else [where]
        shown = f"shared[{shortened(repr(name))}]"
        if name in shared:
            raise InputError(f"{shown} is given twice. List all its positions in one place.")
        if not positions or not all(
            type(k) is int and base <= k < unknowns + base for k in positions
        ):
            raise InputError(
                f"{shown} must be one or more positions in x, from {base} to {unknowns - 1 + base}."
            )
        shared[name] = [k - base for k in positions]
    return shared


def _pairs(stored: Any) -> Any:
    """As pairs even for an object, since a dict would hide a name that is given twice."""
    if not isinstance(stored, np.ndarray):
        raise InputError(f"shared cannot be read. {_REMEDY}")
    if not stored.size:
        return []
    try:
        pairs = json.loads(_text(stored), object_pairs_hook=tuple)
    except (ValueError, RecursionError):
        pairs = None
    if not isinstance(pairs, list | tuple) or not all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs
    ):
        raise InputError(f"shared cannot be read. {_REMEDY}")
    return pairs


def _text(stored: np.ndarray) -> bytes | str:
    if stored.dtype.kind in "SU" and stored.size == 1:
        raw = stored.tobytes()  # `item` fails badly on a code point beyond Unicode
        encoding = "utf-32-be" if stored.dtype.str[0] == ">" else "utf-32-le"
        return raw.decode(encoding if stored.dtype.kind == "U" else "utf-8").rstrip("\0")
    if stored.dtype.kind in "iuf" and ((stored >= 0) & (stored < 2**8)).all():
        return bytes(stored.astype(np.uint8).tobytes())
    raise ValueError("it is not text")


def _name(given: Any, depth: int = 0) -> Any:
    if type(given) in (str, int):
        return given
    if isinstance(given, list) and depth < _MAX_DEPTH:
        return tuple(_name(item, depth + 1) for item in given)
    raise InputError("a name in shared must be text, a whole number, or a list of those.")
