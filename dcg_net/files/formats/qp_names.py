"""Which array of a .mat or .npz file plays which part in a QP.

    OSQP        P, q    l ≤ Ax ≤ u
    quadprog    H, f    Ax ≤ b     Aeq x = beq    lb ≤ x ≤ ub
    qpsolvers   P, q    Gx ≤ h     Ax = b         lb ≤ x ≤ ub

Files mix these names. Only A and b mean different things, and the other names decide which.
"""

import re
from collections.abc import Mapping, Set
from pathlib import Path
from typing import Any, NamedTuple

from dcg_net.errors import InputError
from dcg_net.files.source import quoted
from dcg_net.values.names import listing

NEEDS = (
    "A QP has OSQP's names (P, q, A, l, u), quadprog's (H, f, A, b, Aeq, beq, lb, ub) or "
    "qpsolvers' (P, q, G, h, A, b, lb, ub), each as a variable of its own. For an LP, P or H is []."
)
_CONSTRAINT_NAME = re.compile(
    r"[abcdefgh](e|eq|in|ineq|ub|lb|upper|lower)|[lu]b[abcgx]?|[lu](x|box)|[lu]bounds?"
    r"|[xlu](min|max|l|u|lb|ub|lo|hi|low|up|lower|upper)|(lower|upper)(bounds?)?"
    r"|bounds|cones?|constraints|intcon|integrality|meq|sense|[cv]type"
)
"""What other solvers call constraints, in lower case and without underscores."""

_SIZES = {"n", "m"}
"""The Maros-Meszaros files state their sizes too."""


class RowArrays(NamedTuple):
    """The names in lower ≤ matrix x ≤ upper. An equality has one name on both sides."""

    matrix: str
    lower: str | None
    upper: str


_UNAMBIGUOUS = (
    RowArrays("G", None, "h"),
    RowArrays("Aineq", None, "bineq"),  # as in quadprog's problem structure
    RowArrays("Aeq", "beq", "beq"),
)


def is_empty(value: Any) -> bool:
    return value is not None and 0 in value.shape


def is_program(names: Set[str]) -> bool:
    """Whether a file with these arrays is a QP. A cost alone may as well be a linear system."""
    pairs = {"l", "u"}, {"A", "b"}, {"G", "h"}, {"Aeq", "beq"}, {"Aineq", "bineq"}, {"lb"}, {"ub"}
    has_cost = names & {"P", "H"} and names & {"q", "f"}
    return bool(has_cost) and any(names >= pair for pair in pairs)


def cost_names(variables: Mapping[str, Any]) -> tuple[str, str]:
    """The names of the Hessian and the linear term. The file may lack them."""
    pairs = ("P", "q"), ("H", "f"), ("H", "q"), ("P", "f")
    return max(pairs, key=lambda pair: len(variables.keys() & pair))


def row_names(variables: Mapping[str, Any], path: Path) -> tuple[list[RowArrays], list[str]]:
    """The kinds of rows of which the file has any array, and notes on what was assumed."""
    given = {name for name, value in variables.items() if not is_empty(value)}
    kinds, notes = [kind for kind in _UNAMBIGUOUS if given.intersection(kind)], []
    if variables.keys() & {"l", "u"}:
        # In a workspace with OSQP's names, a lone h or G is a step size or a plant.
        kinds = [kind for kind in kinds if kind.matrix != "G" or given >= {"G", "h"}]
        if given & {"A", "l", "u"}:
            kinds.insert(0, RowArrays("A", "l", "u"))
        if given >= {"A", "b"} and _length(variables["b"]) == _rows(variables["A"]):
            raise InputError(
                f"{path}: it holds b as well as l and u, and it is not clear which limit A x. "
                "Save only one kind."
            )
    elif given & {"A", "b"}:
        is_quadprog = variables.keys() & {"H", "f", "Aeq", "beq"}
        is_qpsolvers = variables.keys() & {"P", "q", "G", "h"}
        if is_quadprog and is_qpsolvers and given >= {"A", "b"}:
            raise InputError(
                f"{path}: A and b may mean A x ≤ b, as {min(is_quadprog)} suggests, or A x = b, "
                f"as {min(is_qpsolvers)} does. Name them Aineq and bineq, or Aeq and beq."
            )
        kinds.insert(0, RowArrays("A", None if is_quadprog else "b", "b"))
        if not is_quadprog and not variables.keys() & {"G", "h"}:
            notes.append("A and b are read as A x = b. For A x ≤ b, name them G and h.")
    return kinds, notes


def check_unread(unread: Mapping[str, Any], n: int, path: Path) -> list[str]:
    """Refuse what looks like a constraint on n variables, and return a note on other arrays."""
    unread = {name: value for name, value in unread.items() if not is_empty(value)}
    for name in unread:
        if _CONSTRAINT_NAME.fullmatch(name.lower().replace("_", "")):
            raise InputError(
                f"{path}: {quoted(name)} looks like a constraint, but that name is not read. "
                f"Rename it or leave it out. {NEEDS}"
            )
    arrays = {k: v for k, v in unread.items() if v is not None and v.dtype.kind in "biufc"}
    vectors = {_length(value): name for name, value in arrays.items()}
    for name, value in arrays.items():
        # One row may be a point, and n rows a Hessian or a plant.
        rows = value.shape[0] if value.shape[1:] == (n,) else 1
        if rows not in (1, n) and rows in vectors:
            raise InputError(
                f"{path}: {quoted(name)} and {quoted(vectors[rows])} have the shapes of a "
                f"constraint, but those names are not read. Rename them or leave them out. {NEEDS}"
            )
    others = [quoted(name) for name in arrays if name not in _SIZES]
    return [f"these arrays are not read as part of the QP: {listing(others)}."] if others else []


def _length(value: Any) -> int | None:
    """The number of entries of a vector. Anything else has none."""
    if value is None or sum(length > 1 for length in value.shape) > 1:
        return None
    return int(max(value.shape, default=1))


def _rows(matrix: Any) -> int:
    return int(matrix.shape[0]) if matrix is not None and matrix.ndim == 2 else 1
