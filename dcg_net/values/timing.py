"""A call's `step` and `deadline`."""

import math
import operator
from numbers import Real
from typing import Any

from dcg_net.errors import InputError

MAX_STEP = 2**63 - 2


def as_step(value: Any) -> int | None:
    if value is None:
        return None
    try:
        step = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        step = None
    if step is None or abs(step) > MAX_STEP:
        raise InputError(f"step must be an integer that fits 64 bits, but is {value!r:.40}.")
    return step


def as_deadline(value: Any) -> float | None:
    """An infinite one is none."""
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 0:
        raise InputError(
            f"deadline must be seconds from the call, 0 or more, but is {value!r:.40}."
        )
    return None if math.isinf(value) else float(value)
