"""What the front ends for CVXPY and Opti do alike with `shared`, `coupling` and `deadline`."""

import time
from collections.abc import Mapping
from typing import Any

from dcg_net.errors import InputError
from dcg_net.optimize.problems.inputs import RowNames
from dcg_net.values.timing import as_deadline

_EXAMPLES = {
    "shared": 'variables, such as {"tie line": flow}',
    "coupling": 'constraints, such as {"feeder": draw <= 1.5}',
}


def by_name(given: Any, argument: str) -> dict[Any, Any]:
    """Check that `shared` or `coupling` is a mapping."""
    if not (given is None or isinstance(given, Mapping)):
        raise InputError(f"{argument} must map names to {_EXAMPLES[argument]}.")
    return dict(given or {})


def not_a_variable(name: Any) -> InputError:
    return InputError(
        f"shared[{name!r}] must be a variable or a slice of one. To share an expression, add a "
        "variable that is constrained to equal it."
    )


def not_a_comparison(name: Any) -> InputError:
    return InputError(
        f"coupling[{name!r}] must be one constraint of the form a <= b, a >= b or a == b, "
        "with a variable or a parameter in it."
    )


def not_affine(name: Any) -> InputError:
    return InputError(
        f"coupling[{name!r}] is not affine. Put the other terms into a variable of this agent's, "
        "by a constraint of its own, and couple that. Give a range as two names."
    )


def also_a_constraint(name: Any) -> InputError:
    return InputError(
        f"coupling[{name!r}] is also among the problem's constraints, where it would hold "
        "for this agent alone. Take it out of those."
    )


def coupling_entry(names: RowNames, row: int) -> tuple[str, int]:
    """Return a row of A as the user wrote it: the item of `coupling`, and the position in that."""
    for name, count in names.items():
        if row < count:
            return f"coupling[{name!r}]", row
        row -= count
    raise IndexError(row)


def time_left(deadline: Any, began: float) -> float | None:
    """A deadline counts from the call, so the time that compiling took is taken off."""
    seconds = as_deadline(deadline)
    return None if seconds is None else max(seconds - (time.monotonic() - began), 0.0)
