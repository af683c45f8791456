"""One agent's part in the user's units, once it knows its ties and its neighbors' bounds."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from dcg_net.optimize.communicator import Communicator, Ended, Links
from dcg_net.optimize.formulation.numbering import Numbering
from dcg_net.optimize.kkt.partitioned import compact
from dcg_net.optimize.problems import inputs
from dcg_net.optimize.problems.part import Part
from dcg_net.values.arrays import Vector


class Point(NamedTuple):
    """What several agents hold has the same bits at all of them."""

    x: Vector
    y: Vector
    """The multipliers of the agent's own rows."""
    lam: Vector
    z: Vector
    """Those of the bounds. For a shared variable, of all its holders' bounds together."""


class Coupling:
    """What stays the same for as long as the matrices and the numbering do."""

    def __init__(self, part: Part, numbering: Numbering, holders: Vector) -> None:
        self.numbering, self.A, self.L = numbering, compact(part._A), compact(part._L)
        self.A_rows = part._A
        self.abs_A, self.abs_L, self.at_most = abs(self.A), abs(self.L), part._at_most
        count, variables = part._indices.size, numbering.variables
        self.rows = Links(np.arange(count), np.arange(count))
        self.variables = Links(variables, count + np.arange(variables.size))
        self.both = Links(
            np.append(part._n + np.arange(count), variables), np.arange(count + variables.size)
        )
        """For a vector with an entry for each variable, and then for each coupling row."""
        self.row_weights, self.weights = 1 / holders[:count], np.ones(part._n)
        """One over the number of holders, so that a global sum counts each entry once."""
        self.weights[variables] = 1 / holders[self.variables.slots]


class Problem:
    """A shared variable's bounds are the tightest that any of its holders gives."""

    def __init__(
        self, ties: Coupling, bounds: Iterable[Vector], rows: Iterable[Vector], b: Vector
    ) -> None:
        self.ties, (self.lb, self.ub), (self.lower, self.upper), self.b = ties, bounds, rows, b
        self._shares = np.ones((2, self.lb.size))

    async def agree(self, comm: Communicator, start: Point) -> Point:
        """Merge the bounds, and make the holders' starting points one."""
        ties, (where, slots) = self.ties, self.ties.variables
        table = np.zeros((6, comm.net.overlap.length))
        table[:5, slots] = np.array([self.lb, -self.ub, start.z, -start.z, start.x])[:, where]
        table[4, ties.rows.slots] = start.lam
        table[5] = -table[4]
        most, counts = await comm.extremes(table)
        self._shares[:, where] = ((table == most) / counts)[:2, slots]
        self.lb[where], self.ub[where] = most[0, slots], 0.0 - most[1, slots]
        x, z, middle = start.x.copy(), start.z.copy(), most[4] / 2 - most[5] / 2
        pushes = np.maximum(most[2:4], 0) * counts[2:4]
        x[where], z[where] = middle[slots], (pushes[0] - pushes[1])[slots]
        return Point(self.within_bounds(x), start.y, middle[ties.rows.slots], z)

    def take_up(self, last: "Answer", start: Point) -> Point:
        """In place of `agree`, if all go on from their `last` answer with the same bounds."""
        self.lb, self.ub, self._shares = last.problem.lb, last.problem.ub, last.problem._shares
        return start._replace(z=last.point.z)

    @property
    def has_no_room(self) -> bool:
        return bool(np.any(self.lb > self.ub))

    @property
    def has_inequalities(self) -> bool:
        lower, upper = np.concatenate([self.lb, self.lower]), np.concatenate([self.ub, self.upper])
        limited = (lower < upper) & (np.isfinite(lower) | np.isfinite(upper))
        return bool(limited.any() or self.ties.at_most.any())

    @staticmethod
    def require_room(any_has_none: float) -> None:
        if any_has_none:
            raise Ended(
                "inconsistent",
                "The problem is infeasible: the bounds that agents give one shared variable "
                "exclude one another.",
            )

    def within_bounds(self, x: Vector) -> Vector:
        return np.minimum(np.maximum(x, self.lb), self.ub) + 0.0  # no zero is negative

    def misses(self, rows: Vector) -> Vector:
        """How far each of the agent's own rows is beyond its limits; negative within them."""
        return np.maximum(self.lower - rows, rows - self.upper)

    def own_share(self, z: Vector) -> Vector:
        """A bound's multiplier is divided among the holders that gave that bound."""
        return z * np.where(z < 0, *self._shares)


class Answer(NamedTuple):
    """What an agent last returned."""

    attempt: int
    problem: Problem
    point: Point
    own_bounds: tuple[Vector, Vector]

    def is_continued_by(self, start: Any, own_bounds: tuple[Vector, Vector]) -> bool:
        x, _, lam, z = self.point
        given: list[Any] = [getattr(start, name, None) for name in ("x", "lam", "z_box")]
        same = zip(
            [x, lam, self.problem.own_share(z), *self.own_bounds],
            [*given, *own_bounds],
            strict=True,
        )
        return all(one is other or np.array_equal(one, other) for one, other in same)


def given_start(start: Any, x0: Vector, rows: tuple[int, int] | None, couplings: int) -> Point:
    """From an earlier `Solution`, whose kappa and z are for so many `rows`, or else from `x0`."""

    def field(name: str, size: int) -> Vector:
        value: Any = getattr(start, name, None)
        absent = name[0] == "z" and not np.size(value)
        return inputs.vector(None if absent else value, f"start.{name}", size)

    x = x0 if start is None else field("x", x0.size)
    y = np.append(field("kappa", rows[0]), field("z", rows[1])) if rows else np.zeros(0)
    return Point(x, y, field("lam", couplings), field("z_box", x0.size))
