"""A whole quadratic program as every reader returns it, with the names that its file uses."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dcg_net.files.source import quoted
from dcg_net.values.arrays import Indices, Matrix, Vector

INFINITE = 1e19
"""A limit of this magnitude or more is none. Files write 1e20 or 1e30, at times a little less."""

_NAME_CHARACTERS = 255
"""Modeling tools write long names that differ only at the end, so few are cut short."""


class Names(NamedTuple):
    """What a file calls some consecutive rows, or its variables: numbers, or texts as given."""

    pattern: str
    keys: Indices | Sequence[str]

    def shown(self, place: int) -> str:
        """`pattern` with that key in place of {}, fit for a one-line message."""
        key = self.keys[place]
        return self.pattern.format(quoted(key, _NAME_CHARACTERS) if isinstance(key, str) else key)


_NO_NAMES = Names("", ())


class Constraints(NamedTuple):
    """The rows lower ≤ Ax ≤ upper that come from one part of a file."""

    A: Matrix
    lower: Vector
    upper: Vector
    names: Names


@dataclass(frozen=True, eq=False)
class Program:
    """Minimize ½xᵀPx + qᵀx + r subject to lower ≤ Ax ≤ upper.

    It unpacks and slices as the tuple (P, q, A, lower, upper, r).
    """

    P: Matrix
    q: Vector
    A: Matrix
    lower: Vector
    upper: Vector
    r: float
    row_names: Sequence[Names] = ()
    variable_names: Names = _NO_NAMES
    notes: Sequence[str] = ()
    """Sentences for the user, on what was assumed about the file or was not read."""
    sign: int = 1
    """The file's objective is `sign` times this cost. It is -1 if the file maximizes."""

    def __iter__(self) -> Iterator[Any]:
        return iter((self.P, self.q, self.A, self.lower, self.upper, self.r))

    def __getitem__(self, place: int | slice) -> Any:
        return tuple(self)[place]

    def row_name(self, row: int) -> str:
        """Row `row` of A, counted from 0, as the file has it: "Aeq row 3", "ub[2]", "row 'DEMAND'".

        Each finite bound has a row of its own, so a row's name also tells which bound it is.
        """
        place = row
        for names in self.row_names:
            if 0 <= place < len(names.keys):
                return names.shown(place)
            place -= len(names.keys)
        raise IndexError(f"row {row} has no name")

    def variable_name(self, variable: int) -> str:
        """Entry `variable` of x, counted from 0, as the file has it: "x[3]", "'STEEL'"."""
        return self.variable_names.shown(variable)


def stacked(
    P: Matrix,
    q: Vector,
    r: float,
    constraints: Sequence[Constraints],
    variables: Names,
    notes: Sequence[str],
    sign: int = 1,
) -> Program:
    """The program whose rows are those of `constraints`, in their order."""
    none = Constraints(np.zeros((0, q.size)), np.zeros(0), np.zeros(0), _NO_NAMES)
    matrices, lower, upper, names = zip(
        *([part for part in constraints if part.lower.size] or [none]), strict=True
    )
    A = sparse.vstack(list(map(sparse.csr_array, matrices)), "csr") if matrices[1:] else matrices[0]
    limits = np.concatenate(lower), np.concatenate(upper)
    return Program(P, q, A, *limits, r, names, variables, notes, sign)


def bound_rows(
    lb: Vector, ub: Vector, patterns: tuple[str, str], keys: Callable[[Indices], Any]
) -> list[Constraints]:
    """A row for each finite lower bound, and then one for each finite upper bound.

    `keys` gives what the file calls the variables at some positions.
    """

    def rows(pattern: str, lower: Vector, upper: Vector) -> Constraints:
        columns = np.flatnonzero((lower > -INFINITE) | (upper < INFINITE))
        A = sparse.eye_array(lb.size, format="csr")[columns]
        return Constraints(A, lower[columns], upper[columns], Names(pattern, keys(columns)))

    free = np.full(lb.size, np.inf)
    return [rows(patterns[0], lb, free), rows(patterns[1], -free, ub)]
