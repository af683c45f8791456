"""The problem as the method sees it: variables and rows between limits, and nothing else.

Variables and then rows are the *nodes*, which are also the unknowns of Newton's system: a row
stands for its multiplier. Further variables turn each coupling row into an equality with no D:

    A x + slack + L v ± partial sums = b,    with slack ≥ 0, and ½vᵀv added to the cost.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dcg_net.optimize.communicator import Communicator, Links
from dcg_net.optimize.formulation.problem import Coupling, Point, Problem
from dcg_net.optimize.kkt.partitioned import compact
from dcg_net.values.arrays import Matrix, Vector


class StandardForm:
    def __init__(self, ties: Coupling, own_rows: int) -> None:
        numbering, (couplings, n) = ties.numbering, ties.A.shape
        slacks, sums = np.flatnonzero(ties.at_most & numbering.heads), numbering.sum_rows
        signs = np.where(numbering.heads[sums], 1.0, -1.0)
        pick, soft = sparse.eye_array(couplings, format="csc"), ties.L.shape[1]
        columns = [ties.A, pick[:, slacks], ties.L, pick[:, sums] @ sparse.diags_array(signs)]
        self._coupling = sparse.hstack(list(map(sparse.csr_array, columns)), "csr")
        self.coupling = compact(self._coupling)
        self.ties, self.variables = ties, self._coupling.shape[1]
        self.size = self.variables + own_rows + couplings
        ends = np.cumsum([0, n, slacks.size, soft, sums.size, own_rows, couplings]).tolist()
        self.x, self._slacks, self.soft, self._sums, self.own_rows, self.couplings = map(
            slice, ends, ends[1:]
        )
        self.given = np.r_[self.x, self.own_rows]
        """The nodes whose limits the user gave, but for the coupling rows."""
        self.is_row = np.arange(self.size) >= self.variables
        self.weights = np.ones(self.size)
        """One over the number of a node's holders."""
        nodes = np.arange(self.size)
        self._sum_links = Links(nodes[self._sums], numbering.sum_slots)
        if numbering.by_multipliers:
            self.links = Links(nodes[self.couplings], ties.rows.slots)
            self.weights[self.couplings] = ties.row_weights
        else:
            self.links = Links(*map(np.append, ties.variables, self._sum_links))
            self.weights[self.x], self.weights[self._sums] = ties.weights, 0.5
        self._slack_rows = slacks
        self.idle_slots = np.setdiff1d(np.flatnonzero(ties.row_weights == 1), self.links.slots)
        """Of the coupling rows that no other agent holds."""

    def matrix(self, H: Matrix, J: Matrix) -> Matrix:
        """[[H, Jᵀ], [J, 0]] over all nodes, from the part's own Hessian and Jacobian."""
        H, J, C = map(sparse.coo_array, (H, J, self._coupling))
        soft = np.arange(self.size)[self.soft]
        below = np.append(J.row + self.own_rows.start, C.row + self.couplings.start)
        columns, entries = np.append(J.col, C.col), np.append(J.data, C.data)
        where = (
            np.concatenate([H.row, soft, below, columns]),
            np.concatenate([H.col, soft, columns, below]),
        )
        values = np.concatenate([H.data, np.ones(soft.size), entries, entries])
        return sparse.csr_array((values, where), (self.size, self.size))

    def for_added(self, couplings: Vector) -> Vector:
        """For each further variable, the entry of the coupling row that it is in. 1 if soft."""
        soft = np.ones(self.ties.L.shape[1])
        return np.concatenate(
            [couplings[self._slack_rows], soft, couplings[self.ties.numbering.sum_rows]]
        )

    def limits(self, problem: Problem) -> tuple[Vector, Vector]:
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        lower[self.x], lower[self._slacks], upper[self.x] = problem.lb, 0, problem.ub
        lower[self.variables :] = np.concatenate([problem.lower, problem.b])
        upper[self.variables :] = np.concatenate([problem.upper, problem.b])
        return lower, upper

    async def nodes(
        self, comm: Communicator, problem: Problem, point: Point
    ) -> tuple[Vector, Vector]:
        """The variables and rows' multipliers for a user's point, and the bounds' multipliers."""
        ties, u, w = self.ties, np.zeros(self.size), np.zeros(self.size)
        u[self.x], u[self.own_rows], u[self.couplings] = point[:3]
        u[self.soft], w[self.x] = -point.lam @ ties.L, point.z
        w[self._slacks] = -point.lam[self._slack_rows]
        left = self.coupling @ u[: self.variables] - problem.b
        if ties.numbering.by_multipliers:
            await comm.add_up(ties.rows, left)
        elif ties.numbering.has_sums:
            u[self._sums] = np.where(ties.numbering.heads, 0, left)[ties.numbering.sum_rows]
            await comm.add_up(self._sum_links, u)
            left = self.coupling @ u[: self.variables] - problem.b
        u[self._slacks] = np.maximum(-left[self._slack_rows], 0)
        return u, w


class Scaling(NamedTuple):
    """Powers of two, so that nothing is rounded, and a bound that is reached is the user's."""

    nodes: Vector
    """A variable or a multiplier times this is in the user's units."""
    cost: float
    """The user's cost times this is the method's."""

    def matrix(self, M: Matrix) -> Matrix:
        rows = np.repeat(self.nodes * self.cost, np.diff(M.indptr))
        scaled = M.data * rows * self.nodes[M.indices]
        return sparse.csr_array((scaled, M.indices, M.indptr), M.shape)

    def values(self, form: StandardForm) -> Vector:
        """The user's variable or row times this is the method's."""
        return np.where(form.is_row, self.nodes * self.cost, 1 / self.nodes)


def power_of_two(values: Vector | float) -> Vector:
    """The nearest, by its exponent: a neighbor's machine may round a logarithm otherwise."""
    return np.ldexp(1.0, np.frexp(values * np.sqrt(0.5))[1])  # type: ignore[no-any-return]
