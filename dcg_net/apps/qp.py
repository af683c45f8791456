"""Separable quadratic programs, by the paper's blueprint.

A step condenses each agent's KKT system, solves the Schur system on the swarm, and recovers xᵢ.
One step solves a regular problem. The verdict comes from the whole problem's KKT residuals, and
steps repeat while those fall, which also removes the bias of any regularization.
"""

import copy
import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.linalg import norm

from dcg_net.agent.api import Agent, Caller, whole_call
from dcg_net.agent.counted import always_counted
from dcg_net.apps.condensing import Condensed
from dcg_net.apps.separable import (
    SharedRows,
    Solution,
    check_call,
    coupling,
    matrix,
    typical_curvature,
    vector,
)
from dcg_net.errors import InputError
from dcg_net.net.codec import Portable
from dcg_net.problem.block import Block
from dcg_net.solvers.options import SolverOptions
from dcg_net.solvers.result import Status
from dcg_net.values.arrays import ROUNDING, Matrix, as_symmetric
from dcg_net.values.checked import checked
from dcg_net.values.names import counted

_REGULARIZATIONS = (1e-4, 1e-7, 1e-10)
"""Relative to the diagonal of B. The next is tried when steps stop paying."""


@dataclass
class _Factors:
    """What depends on the matrices alone, and so survives `with_vectors`."""

    condensed: Condensed | None = None
    block: Block | None = None
    regularization: float = math.nan


class QP(Portable):
    """One agent's part of

        minimize    Σ ½ xᵢᵀBᵢxᵢ + cᵢᵀxᵢ
        subject to  Gᵢxᵢ = eᵢ                  | κᵢ
                    Σ Aᵢxᵢ + (Σ Dᵢ)λ = Σ bᵢ    | λ

    `indices` says which coupling constraints the rows of `A`, `b` and `D` stand for. Without it,
    they have a row for every one. Whatever is left out is zero. `D` is negative semi-definite,
    and softens the coupling.
    """

    _has_all_rows = False

    def __init__(
        self,
        *,
        B: Any,
        c: Any = None,
        G: Any = None,
        e: Any = None,
        A: Any = None,
        b: Any = None,
        D: Any = None,
        indices: Any = None,
    ) -> None:
        B = as_symmetric(B, "B", symbol="B")
        n = B.shape[0]
        if n == 0:
            raise InputError("B is empty. Give every agent at least one variable.")
        self._B, self._c = matrix(B, "B", n, n), vector(c, "c", n)
        self._G = np.zeros((0, n)) if G is None else matrix(G, "G", None, n)
        if G is None and e is not None and np.size(e):
            raise InputError("e needs G: they are the constraints Gx = e.")
        self._e = vector(e, "e", len(self._G))
        self._indices, self._rows, A = coupling(A, indices, b, n, D)
        self._height = A.shape[0]
        self._A = matrix(A[self._rows], "A", None, n)
        self._b = vector(b, "b", self._height)[self._rows]
        self._D = self._softening(D)
        self._has_all_rows = indices is None

    def __repr__(self) -> str:
        return (
            f"<QP of {counted(self._c.size, 'variable')}, {self._e.size} local and "
            f"{self._indices.size} coupling constraints>"
        )

    @cached_property
    def _factors(self) -> _Factors:
        return _Factors()

    def _attributes(self) -> dict[str, Any]:
        names = ("B", "c", "G", "e", "A", "b", "D", "indices", "rows", "height", "has_all_rows")
        return {f"_{name}": getattr(self, f"_{name}") for name in names}

    def with_vectors(self, *, c: Any = None, e: Any = None, b: Any = None) -> "QP":
        """The same matrices with other vectors. Factors and preconditioners are kept."""
        other = copy.copy(self)
        other._factors = self._factors
        if c is not None:
            other._c = vector(c, "c", self._c.size)
        if e is not None:
            other._e = vector(e, "e", self._e.size)
        if b is not None:
            b = vector(b, "b", self._height)
            if np.delete(b, self._rows).any():
                raise InputError(
                    "b is not zero in a row that this agent does not hold. "
                    "Give `indices` to the QP, with that row among them."
                )
            other._b = b[self._rows]
        return other

    def _softening(self, D: Any) -> Matrix:
        if D is None:
            return np.zeros((self._rows.size,) * 2)
        D = matrix(as_symmetric(D, "D", symbol="D"), "D", self._height, self._height)
        D = D[np.ix_(self._rows, self._rows)]
        top = np.linalg.eigvalsh(D).max(initial=0)
        if top > ROUNDING * norm(D):
            raise InputError(f"D must be negative semi-definite, but has the eigenvalue {top:.3g}.")
        return D

    def _condense(self, name: str, curvature: float) -> Condensed:
        if self._factors.condensed is None:
            self._factors.condensed = Condensed(self._B, self._G, curvature)
        condensed = self._factors.condensed
        if not condensed.convex:
            raise InputError(
                f"{name}: B has negative curvature along its constraints Gx = e. "
                "Make each agent's cost convex, or use solve_nlp."
            )
        x = condensed.step(np.zeros(self._c.size), -self._e)
        if norm(self._G @ x - self._e) > 1e-9 * norm(abs(self._G) @ abs(x) + abs(self._e)):
            raise InputError(f"{name}: its constraints Gx = e contradict each other.")
        return condensed

    def _block(self, condensed: Condensed, regularization: float) -> Block:
        factors = self._factors
        if factors.block is None or not (
            condensed.regular or factors.regularization == regularization
        ):
            S = condensed.schur(self._A, regularization) - self._D
            factors.block = Block(self._indices, S, np.zeros(len(S)))
            factors.regularization = regularization
        return factors.block


@always_counted
async def solve_qp(
    agent: Agent,
    qp: QP,
    *,
    start: Solution | None = None,
    step: int | None = None,
    deadline: float | None = None,
    **options: Any,
) -> Solution:
    """Solve a QP together with the other agents, each of which calls this with its own part.

    `start` is an earlier solution, and the other arguments are those of `solve`. Converged means
    that the stationarity, local and coupling residuals of the whole KKT system are each within
    `rtol` of the size of their terms, or within `atol`.
    """
    check_call("solve_qp", qp, QP, start)
    with whole_call(agent, "solve_qp", step, deadline) as caller:
        return await _solve(caller, qp, start, options)


async def _solve(
    agent: Caller, qp: QP, start: Solution | None, options: dict[str, Any]
) -> Solution:
    settings = checked(SolverOptions, options)
    B, c, G, e, A, b, D = qp._B, qp._c, qp._G, qp._e, qp._A, qp._b, qp._D
    rows = await SharedRows.find(agent, qp._indices)
    condensed = qp._condense(agent.name, await typical_curvature(agent, B))
    x, lam = np.zeros(c.size), np.zeros(b.size)
    if start is not None:
        x = vector(start.x, f"{agent.name}: start.x", c.size)
        lam = await rows.spread(agent, vector(start.lam, f"{agent.name}: start.lam", b.size))
    regularizations = list(_REGULARIZATIONS)
    steps = iterations = 0
    p, previous = np.zeros(c.size), np.full(4, math.inf)
    floor = np.zeros(4)
    status: Status = "converged"
    message = ""

    while True:
        gradient = B @ x + c + A.T @ lam
        kappa = condensed.multipliers(gradient)
        gradient += G.T @ kappa
        local = G @ x - e
        shared = await rows.spread(agent, A @ x + D @ lam - b)
        # The three KKT residuals and the last step, each beside the size of its terms.
        squares = [gradient @ gradient, local @ local, rows.dot(shared, shared), p @ p]
        terms = (
            abs(B) @ abs(x) + abs(c) + abs(A.T) @ abs(lam) + abs(G.T) @ abs(kappa),
            abs(G) @ abs(x) + abs(e),
            abs(A) @ abs(x) + abs(D) @ abs(lam) + abs(b),
            x,
        )
        squares += [v @ v for v in (*terms, abs(B @ x) + abs(c))]
        *totals, cost, singular = await agent.sum(
            [*squares, x @ (B @ x / 2 + c), not condensed.regular]
        )
        residuals, sizes = np.sqrt(totals[:8]).reshape(2, 4)
        floor = np.maximum(floor, ROUNDING * sizes)
        # |B||x| would excuse any gradient once x has run off along a flat direction.
        sizes[0] = math.sqrt(totals[8])
        targets = np.maximum(settings.rtol * sizes, settings.atol) + floor
        unmet = residuals > targets
        # Along a nearly flat direction a small gradient hides a large error: wait for x to settle.
        unmet[3] &= bool(singular)
        if not unmet.any() or status not in ("converged", "stagnated"):
            break
        if np.all(residuals[unmet] > previous[unmet] / 4) or steps % 10 == 9:
            regularizations.pop(0)
            if not (regularizations and singular):
                status, message = "stagnated", _STAGNATED
                break
        previous = residuals if steps else previous

        gradient[abs(gradient) <= ROUNDING / 10 * terms[0]] = 0  # stepping on noise never ends
        block = qp._block(condensed, regularizations[0])
        atol = float(floor[2] if singular else targets[2]) / 10
        result = await agent.solve(
            block.with_rhs(shared + A @ condensed.step(gradient, local)),
            **options | {"rtol": settings.rtol / 10, "atol": atol},
        )
        p = condensed.step(gradient + A.T @ result.x, local)
        x, lam = x + p, lam + result.x
        steps, iterations = steps + 1, iterations + result.iterations
        status = result.status
        message = _INFEASIBLE if status == "inconsistent" else result.message

    if not unmet[:3].any():
        status, message = "converged", "The KKT conditions hold to the tolerance."
    return Solution(
        x=x,
        kappa=kappa,
        lam=lam,
        indices=qp._indices.copy(),
        status=status,
        message=message,
        cost=float(cost),
        steps=steps,
        iterations=iterations,
    )


_STAGNATED = (
    "The KKT residuals stopped falling: check that the cost is bounded below on the constraints, "
    "or raise rtol."
)
_INFEASIBLE = "No point satisfies all the constraints: check A and b, or soften them with D."


def launch_qp(
    parts: Mapping[str, QP],
    *,
    peer_timeout: float | None = None,
    patience: float | None = None,
    **options: Any,
) -> dict[str, Solution]:
    """Solve a QP on local daemons, one for each named part. `options` are the solver's."""
    from dcg_net.swarm.launch import launch

    if not (isinstance(parts, Mapping) and all(isinstance(qp, QP) for qp in parts.values())):
        raise InputError("launch_qp takes a dict from each agent's name to its QP.")
    heights = {qp._height: name for name, qp in parts.items() if qp._has_all_rows and qp._height}
    if len(heights) > 1:
        (fewest, one), *_, (most, other) = sorted(heights.items())
        logging.getLogger("dcg_net").warning(
            "A has %s at %s, but %d at %s. Without indices, its rows count from the first.",
            counted(fewest, "row"),
            one,
            most,
            other,
        )
    options = checked(SolverOptions, options).model_dump()
    arguments = {name: {"qp": qp, **options} for name, qp in parts.items()}
    return launch(solve_qp, arguments, peer_timeout=peer_timeout, patience=patience)
