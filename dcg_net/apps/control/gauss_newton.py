"""The QP of the real-time iteration (Diehl, Bock and Schlöder, 2005).

The constraints are linearized at the shifted plan. The Hessian is the cost's alone, which for a sum
of squares of states and inputs is Gauss and Newton's. So the pattern never changes.
"""

from dataclasses import fields
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dcg_net.apps.modeling.casadi import Compiled, casadi
from dcg_net.errors import InputError
from dcg_net.optimize.formulation.problem import Problem
from dcg_net.optimize.problems.functions import Undefined
from dcg_net.optimize.problems.nlp import NLPData
from dcg_net.optimize.problems.part import PartData, digest
from dcg_net.optimize.problems.qp import QPData
from dcg_net.values.arrays import ROUNDING, Indices, Vector

_COMMON = [field.name for field in fields(PartData)]


class GaussNewton:
    def __init__(self, model: dict[str, Any]) -> None:
        x, g = model["x"], casadi.densify(model["g"])
        H, gradient = casadi.hessian(model["f"], x)
        pattern, self._blocks = _dense_blocks(H.sparsity())
        results = [casadi.densify(gradient), g, casadi.jacobian(g, x).T, casadi.project(H, pattern)]
        self._function = Compiled([x, model["p"]], results)
        self._last = np.full(1, np.nan), np.zeros(0)
        """The Hessian's entries, as they were and made convex."""

    def qp(self, nlp: NLPData, problem: Problem, p: Vector, x: Vector) -> QPData:
        """Its variables and rows are the NLP's, and not their changes."""
        try:
            gradient, g, slopes, curvatures = results = self._function(x, p)
        except Undefined as error:
            raise InputError(f"the model cannot be evaluated along the plan. {error}") from None
        if not np.isfinite(np.concatenate(results)).all():
            raise InputError("the model or its derivatives are not finite along the plan.")
        if not np.array_equal(curvatures, self._last[0]):
            self._last = curvatures, self._convex(curvatures)
        J, B = self._function.transposed(2, slopes), self._function.transposed(3, self._last[1])
        constant = g - J @ x
        return QPData(
            **{name: getattr(nlp, name) for name in _COMMON},
            B=B,
            c=gradient - B @ x,
            J=J,
            e=np.zeros(0),
            lower=problem.lower - constant,
            upper=problem.upper - constant,
            matrices=digest(slopes, B.data, nlp.coupling_digest.to_bytes(8), J.indices),
            linearized_at=x,
        )

    def _convex(self, entries: Vector) -> Vector:
        """Mirror each block's negative eigenvalues."""
        entries = entries.copy()
        for at in self._blocks:
            values, vectors = np.linalg.eigh(entries[at])
            bad = values[:, 0] < -ROUNDING * abs(values[:, -1])
            blocks = (vectors[bad] * abs(values[bad, None])) @ vectors[bad].transpose(0, 2, 1)
            entries[at[bad]] = (blocks + blocks.transpose(0, 2, 1)) / 2
        return entries


def _dense_blocks(pattern: Any) -> tuple[Any, list[Indices]]:
    """Fill in the pattern's diagonal blocks, none of which goes beyond a stage.

    Also returns where their entries are, in one array for all blocks of each order.
    """
    n, (rows, columns) = pattern.size1(), (np.array(k, int) for k in pattern.get_triplet())
    graph = sparse.csr_array((np.ones(rows.size), (rows, columns)), (n, n))
    block, used = csgraph.connected_components(graph)[1], np.unique(rows)
    members = sparse.csr_array((np.ones(used.size), (used, block[used])), (n, n))
    filled = sparse.csr_array(members @ members.T)
    filled.sort_indices()
    orders, used = np.diff(filled.indptr), used[np.argsort(block[used], kind="stable")]
    blocks = [
        filled.indptr[used[orders[used] == k]].reshape(-1, k, 1) + np.arange(k)
        for k in np.unique(orders[used])
    ]
    return casadi.Sparsity(n, n, filled.indptr.tolist(), filled.indices.tolist()), blocks
