"""Consensus ADMM for a QP with shared variables, as a rival on the same daemons.

It is given every advantage that we have: a whole solve is one job, an iteration is one round, and
it starts from the last sample's values. Each local QP is solved by OSQP, which keeps its factor.
"""

from typing import Any

import numpy as np
import osqp
from scipy import sparse

from dcg_net import Agent
from dcg_net.agent.embedded import Caller
from dcg_net.agent.jobs.work import Work


class Consensus(Work[tuple[Any, int]]):
    terms, digest = "consensus", b""

    def __init__(self, part: dict[str, Any], indices: Any, rho: float, tolerance: float) -> None:
        self.indices, self._rho, self._tolerance = indices, rho, tolerance
        self._where, self._lb, self._ub = np.r_[*part["shared"].values()], part["lb"], part["ub"]
        n, self._local = self._lb.size, osqp.OSQP()
        penalty = sparse.diags_array(float(rho) * np.isin(np.arange(n), self._where))
        self._limited = np.flatnonzero(np.isfinite(self._lb))
        rows = sparse.vstack([part["G"], sparse.eye_array(n, format="csr")[self._limited]])
        limits, accuracy = np.zeros(rows.shape[0]), tolerance / 100
        matrices = sparse.csc_matrix(sparse.triu(part["B"] + penalty)), sparse.csc_matrix(rows)
        options = {"eps_abs": accuracy, "eps_rel": 0, "check_termination": 5, "verbose": False}
        self._local.setup(matrices[0], np.zeros(n), matrices[1], limits, limits, **options)
        self._mean, self._price = np.zeros((2, indices.size))

    async def solve(self, agent: Agent, e: Any) -> tuple[Any, int]:
        """x, and the iterations."""
        lower, upper = (np.r_[e, side[self._limited]] for side in (self._lb, self._ub))
        self._local.update(l=lower, u=upper)
        return await Caller(agent, None, None).do(self)

    async def perform(self, net: Any, *_: Any) -> tuple[Any, int]:
        q, squares, rho = np.zeros(self._lb.size), 1.0, self._rho
        for count in range(1, 20_000):
            q[self._where] = self._price - rho * self._mean
            self._local.update(q=q)
            x = self._local.solve(raise_error=False).x
            total = x[self._where]
            (before,) = await net.exchange_and_sum(total, (squares,))
            mean = total / net.overlap.multiplicity
            apart, moved = x[self._where] - mean, rho * (mean - self._mean)
            self._mean, self._price = mean, self._price + rho * apart
            squares = float(apart @ apart + moved @ moved)
            if before <= self._tolerance**2:
                return x, count
        raise RuntimeError("ADMM did not converge")
