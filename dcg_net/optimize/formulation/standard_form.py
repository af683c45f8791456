"""The problem as the method sees it: variables and rows between limits, and nothing else.

Variables and then rows are the *nodes*, which are also the unknowns of Newton's system: a row
stands for its multiplier. Further variables turn each coupling row into an equality with no D:

    A x + slack + L v ± partial sums = b,    with slack ≥ 0, and ½vᵀv added to the cost.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dcg_net.optimize.communicator import Communicator
from dcg_net.optimize.formulation.layout import Layout, Links
from dcg_net.optimize.formulation.problem import Coupling, Point, Problem, compact
from dcg_net.values.arrays import Indices, Matrix, Vector


class StandardForm:
    def __init__(self, coupling: Coupling, own_rows: int) -> None:
        numbering, (couplings, n) = coupling.numbering, coupling.A.shape
        slacks, sums = np.flatnonzero(coupling.at_most & numbering.heads), numbering.sum_rows
        A, L, added = coupling.A_rows.tocoo(), sparse.coo_array(coupling.L), n + slacks.size
        soft = L.shape[1]
        rows = A.row, slacks, L.row, sums
        columns = (
            A.col,
            n + np.arange(slacks.size),
            added + L.col,
            added + soft + np.arange(sums.size),
        )
        values = np.concatenate([A.data, np.ones(slacks.size), L.data, numbering.sum_signs])
        where, shape = (
            (np.concatenate(rows), np.concatenate(columns)),
            (couplings, added + soft + sums.size),
        )
        self._coupling = sparse.coo_array((values, where), shape)
        self.coupling_matrix = compact(self._coupling.tocsr())
        self.coupling, self.variables = coupling, self._coupling.shape[1]
        self.size = self.variables + own_rows + couplings
        ends = np.cumsum([0, n, slacks.size, soft, sums.size, own_rows, couplings]).tolist()
        self.x, self._slacks, self.soft, self._sums, self.own_rows, self.couplings = map(
            slice, ends, ends[1:]
        )
        self.given = np.r_[self.x, self.own_rows]
        """The nodes whose limits the user gave, but for the coupling rows."""
        self.is_row = np.arange(self.size) >= self.variables
        nodes, weights = np.arange(self.size), np.ones(self.size)
        sum_links, self._slack_rows = Links(nodes[self._sums], numbering.sum_slots), slacks
        if numbering.by_multipliers:
            links = Links(nodes[self.couplings], coupling.rows.slots)
            weights[self.couplings] = coupling.row_weights
        else:
            links = Links(*map(np.append, coupling.variables, sum_links))
            weights[self.x], weights[self._sums] = coupling.weights, 0.5
        idle = np.setdiff1d(np.flatnonzero(coupling.row_weights == 1), links.slots)
        self.layout = Layout(
            self.is_row, weights, links, numbering.indices, idle, numbering.by_multipliers
        )

    def coordinates(self, H: Matrix, J: Matrix) -> tuple[Indices, Indices]:
        """Return the rows and columns of `entries` in [[H, Jᵀ], [J, 0]] over all nodes."""
        C, soft = self._coupling, np.arange(self.size)[self.soft]
        in_H, in_J = (np.repeat(np.arange(M.shape[0]), np.diff(M.indptr)) for M in (H, J))
        below = np.append(in_J + self.own_rows.start, C.row + self.couplings.start)
        columns = np.append(J.indices, C.col)
        return (
            np.concatenate([in_H, soft, below, columns]),
            np.concatenate([H.indices, soft, columns, below]),
        )

    def entries(self, H: Matrix, J: Matrix) -> Vector:
        """From the part's own Hessian and Jacobian, both in compressed rows."""
        rows = J.data, self._coupling.data
        return np.concatenate([H.data, np.ones(self.soft.stop - self.soft.start), *rows, *rows])

    def for_added(self, couplings: Vector) -> Vector:
        """For each further variable, the entry of the coupling row that it is in. 1 if soft."""
        soft = np.ones(self.coupling.L.shape[1])
        return np.concatenate(
            [couplings[self._slack_rows], soft, couplings[self.coupling.numbering.sum_rows]]
        )

    def limits(self, problem: Problem) -> tuple[Vector, Vector]:
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        lower[self.x], lower[self._slacks], upper[self.x] = problem.lb, 0, problem.ub
        lower[self.variables :] = np.concatenate([problem.lower, problem.b])
        upper[self.variables :] = np.concatenate([problem.upper, problem.b])
        return lower, upper

    def nodes(self, point: Point) -> tuple[Vector, Vector]:
        """Return the nodes for a user's point, and the bounds' multipliers.

        Slacks and partial sums are left at zero, since they depend on other agents.
        """
        u, w = np.zeros(self.size), np.zeros(self.size)
        u[self.x], u[self.own_rows], u[self.couplings] = point[:3]
        u[self.soft], w[self.x] = -point.lam @ self.coupling.L, point.z
        w[self._slacks] = -point.lam[self._slack_rows]
        return u, w

    async def complete(self, comm: Communicator, problem: Problem, u: Vector) -> None:
        """Give the slacks the values with which the rows hold best.

        The partial sums stay at zero. They are free and linear, so Newton's step does not mind.
        """
        left = self.coupling_matrix @ u[: self.variables] - problem.b
        if self.coupling.numbering.by_multipliers or self.coupling.numbering.has_sums:
            await comm.add_up(self.coupling.rows, left)
        u[self._slacks] = np.maximum(-left[self._slack_rows], 0)


class Scaling(NamedTuple):
    """Powers of two, so that nothing is rounded, and a bound that is reached is the user's."""

    nodes: Vector
    """A variable or a multiplier times this is in the user's units."""
    residuals: Vector
    """A node's equation in the user's units, times this, is the method's."""

    def values(self, is_row: np.ndarray) -> Vector:
        """The user's variable or row times this is the method's."""
        return np.where(is_row, self.residuals, 1 / self.nodes)


def power_of_two(values: Vector | float) -> Vector:
    """The nearest, by its exponent: a neighbor's machine may round a logarithm otherwise."""
    return np.ldexp(1.0, np.frexp(values * np.sqrt(0.5))[1])  # type: ignore[no-any-return]
