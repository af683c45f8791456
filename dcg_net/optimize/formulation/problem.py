"""One agent's part in the user's units, once it knows its coupling and its neighbors' bounds."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dcg_net.optimize.communicator import Communicator
from dcg_net.optimize.formulation.layout import Links
from dcg_net.optimize.formulation.numbering import Numbering
from dcg_net.optimize.parameters import Factorization
from dcg_net.optimize.problems.part import PartData
from dcg_net.values.arrays import Matrix, Vector, as_dense


class Point(NamedTuple):
    """What several agents hold has the same bits at all of them."""

    x: Vector
    y: Vector
    """The multipliers of the agent's own rows."""
    lam: Vector
    z: Vector
    """Those of the bounds. For a shared variable, of all its holders' bounds together."""


class Coupling:
    """What stays the same for as long as A, D and the numbering do."""

    def __init__(self, part: PartData, numbering: Numbering, holders: Vector) -> None:
        self.numbering, self.A, self.L = numbering, compact(part.A), compact(part.L)
        self.A_rows = part.A
        self.abs_A, self.abs_L, self.at_most = abs(self.A), abs(self.L), part.at_most
        count, variables = part.indices.size, numbering.variables
        self.rows = Links(np.arange(count), np.arange(count))
        self.variables = Links(variables, count + np.arange(variables.size))
        self.both = Links(
            np.append(part.n + np.arange(count), variables), np.arange(count + variables.size)
        )
        """For a vector with an entry for each variable, and then for each coupling row."""
        self.row_weights, self.weights = 1 / holders[:count], np.ones(part.n)
        """One over the number of holders, so that a global sum counts each entry once."""
        self.weights[variables] = 1 / holders[self.variables.slots]


class SharedBounds(NamedTuple):
    """Of the shared variables. Each array has a row for the lower bounds and one for the upper."""

    own: Matrix
    tightest: Matrix
    shares: Matrix
    """This agent's share of each bound's multiplier, which those that gave the bound divide."""


class Problem:
    """A shared variable's bounds are the tightest that any of its holders gives."""

    def __init__(
        self, coupling: Coupling, bounds: Iterable[Vector], rows: Iterable[Vector], b: Vector
    ) -> None:
        self.coupling, self.b = coupling, b
        (self.lb, self.ub), (self.lower, self.upper) = bounds, rows
        own = np.array([self.lb[coupling.variables.entries], self.ub[coupling.variables.entries]])
        self.shared_bounds = SharedBounds(own, own, np.ones(own.shape))

    async def agree(self, comm: Communicator, start: Point) -> Point:
        """Merge the bounds, and make the holders' starts one. NaN leaves a value to the others."""
        coupling, (where, slots) = self.coupling, self.coupling.variables
        table = np.zeros((6, comm.net.overlap.length))
        table[:5, slots] = np.array([self.lb, -self.ub, start.z, -start.z, start.x])[:, where]
        table[4, coupling.rows.slots] = start.lam
        table[5] = -table[4]
        most, counts = await comm.extremes(table := np.fmax(table, -np.inf))
        tightest = np.array([most[0, slots], 0.0 - most[1, slots]])
        shares = ((table == most) / counts)[:2, slots]
        self.adopt(SharedBounds(self.shared_bounds.own, tightest, shares))
        x, z, middle = start.x.copy(), start.z.copy(), most[4] / 2 - most[5] / 2
        pushes = np.maximum(most[2:4], 0) * counts[2:4]
        x[where], z[where] = middle[slots], (pushes[0] - pushes[1])[slots]
        return Point(self.within_bounds(x), start.y, middle[coupling.rows.slots], z)

    def adopt(self, merged: SharedBounds) -> None:
        where, self.shared_bounds = self.coupling.variables.entries, merged
        self.lb[where], self.ub[where] = merged.tightest

    @property
    def has_crossed_bounds(self) -> bool:
        return bool((self.lb > self.ub).any())

    @property
    def has_inequalities(self) -> bool:
        lower, upper = np.concatenate([self.lb, self.lower]), np.concatenate([self.ub, self.upper])
        limited = (lower < upper) & (np.isfinite(lower) | np.isfinite(upper))
        return bool(limited.any() or self.coupling.at_most.any())

    def within_bounds(self, x: Vector) -> Vector:
        return np.minimum(np.maximum(x, self.lb), self.ub) + 0.0  # no zero is negative

    def misses(self, rows: Vector) -> Vector:
        """Return how far each of the agent's own rows is beyond its limits; negative within."""
        return np.maximum(self.lower - rows, rows - self.upper)

    def own_share(self, z: Vector) -> Vector:
        """Return this agent's part of the bounds' multipliers."""
        own, where = z.copy(), self.coupling.variables.entries
        own[where] *= np.where(z[where] < 0, *self.shared_bounds.shares)
        return own


def compact(M: Matrix) -> Matrix:
    """Return it dense, where products with that are quicker."""
    rows, columns = M.shape
    return as_dense(M) if rows * columns <= max(Factorization.DENSE_ORDER**2, 3 * M.size) else M
