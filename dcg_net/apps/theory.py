"""Centralized CG (the paper's Algorithm 1), and what Theorem 1 promises before a solve."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcg_net.errors import InputError
from dcg_net.problem.assemble import assemble
from dcg_net.problem.block import Block
from dcg_net.solvers.options import SolverOptions
from dcg_net.values.arrays import Matrix, as_symmetric, as_vector
from dcg_net.values.checked import checked

MAX_ANALYZED = 5000
"""Unknowns. The analysis is a dense eigendecomposition: 200 MB a copy at this size."""


def centralized_cg(
    S: Any,
    s: Any,
    x0: Any = None,
    *,
    rtol: float = 1e-8,
    atol: float = 0.0,
    max_iterations: int | None = None,
) -> Matrix:
    """Run the paper's Algorithm 1 as printed, in this process, and return every iterate.

    This is a reference to compare with, so it has no safeguards and gives no status: check the last
    row's residual yourself. It also stops when pᵀSp ≤ 0.

    Parameters
    ----------
    S : array_like or sparse array
        The whole symmetric matrix.
    s : array_like
        The whole right-hand side.
    x0 : array_like, optional
        The starting point. The default is zero.
    rtol : float, default 1e-8
        It stops when its recursive residual is at most max(rtol·‖s‖₂, atol).
    atol : float, default 0
        The absolute tolerance in that test.
    max_iterations : int, optional
        The default is 40 times the number of unknowns, and at least 20,000.

    Returns
    -------
    ndarray
        Row n is the iterate λⁿ, and row 0 the start.
    """
    options = checked(SolverOptions, {"rtol": rtol, "atol": atol, "max_iterations": max_iterations})
    S, s = as_symmetric(S, "S"), as_vector(s, "s")
    x = np.zeros_like(s) if x0 is None else as_vector(x0, "x0")
    if not S.shape[0] == s.size == x.size:
        raise InputError(
            f"S has {S.shape[0]} rows, s has {s.size} and x0 has {x.size}. They must agree."
        )
    target = max(rtol * float(np.linalg.norm(s)), atol)
    iterates = [x]
    r = p = s - S @ x
    eta = r @ r
    while math.sqrt(eta) > target and len(iterates) <= options.iteration_limit(s.size):
        u = S @ p
        sigma = p @ u
        if not sigma > 0:
            break
        alpha = eta / sigma  # (3a)
        x = x + alpha * p  # (3b)
        r = r - alpha * u  # (3c)
        beta = (r @ r) / eta  # (3d)
        p = r + beta * p  # (3e)
        eta = r @ r
        iterates.append(x)
    return np.array(iterates)


@dataclass(frozen=True)
class Guarantees:
    """The figures of the paper's Theorem 1, for CG without a preconditioner in exact arithmetic.

    Attributes
    ----------
    unknowns : int
        The size m of the system.
    step_limit : int
        The rank m − n₀ of S, which is the most iterations that CG takes.
    kappa : float
        The condition number κ: the largest eigenvalue of S over the smallest that is not zero.
    """

    unknowns: int
    step_limit: int
    kappa: float

    @property
    def rate(self) -> float:
        """The rate of convergence q = (√κ − 1) / (√κ + 1)."""
        return (math.sqrt(self.kappa) - 1) / (math.sqrt(self.kappa) + 1)

    def bound(self, steps: Any) -> Any:
        """Return the paper's bound √(2qⁿ⁻¹) on the relative error in the S-norm after n iterations.

        The usual bound, `2 * rate**steps`, falls twice as fast.

        Parameters
        ----------
        steps : int or array_like of int
            The number of iterations n, from 1.

        Returns
        -------
        float or ndarray
            The bound for each n.
        """
        return np.sqrt(2 * self.rate ** np.maximum(np.asarray(steps) - 1, 0))


def analyze(blocks: Sequence[Block]) -> Guarantees:
    """Assemble S on this machine, check Theorem 1's assumptions, and compute its figures.

    Parameters
    ----------
    blocks : sequence of Block
        All agents' blocks, with at most 5,000 unknowns in all.

    Returns
    -------
    Guarantees
        The step limit, the condition number and the rate.

    Raises
    ------
    InputError
        If the system is too large, S is zero or indefinite, or s is not in its range.
    """
    m = max((block.size for block in blocks), default=0)
    if m > MAX_ANALYZED:
        raise InputError(
            f"{m} unknowns are too many to analyze; the limit is {MAX_ANALYZED}. "
            "The report of any CG solve has a condition_estimate."
        )
    S, s = assemble(blocks)
    values, vectors = np.linalg.eigh(S.toarray())
    zero = m * np.finfo(float).eps * abs(values).max(initial=0)
    nonzero = values > zero
    if values.min(initial=0) < -zero:
        raise InputError(f"Theorem 1 does not apply: S has the eigenvalue {values[0]:.3g}.")
    if not nonzero.any():
        raise InputError("Theorem 1 does not apply: S is zero.")
    kappa = float(values[-1] / values[nonzero][0])
    # The computed null space is tilted by about eps·κ, so that much of s may seem to lie in it.
    slack = max(1e-10, m * np.finfo(float).eps * kappa)
    if np.linalg.norm(s @ vectors[:, ~nonzero]) > slack * np.linalg.norm(s):
        raise InputError("Theorem 1 does not apply: s is not in the range of S.")
    return Guarantees(m, int(nonzero.sum()), kappa)
