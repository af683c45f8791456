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
    """Run Algorithm 1 as printed, and return every iterate: row n is λⁿ, and row 0 the start.

    It stops when its recursive residual is at most max(rtol·‖s‖₂, atol), when pᵀSp ≤ 0, or at
    `max_iterations`. This is a reference to compare with, so it has no safeguards and gives no
    verdict: check the last row's residual yourself.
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
    """Theorem 1's figures for CG without a preconditioner, in exact arithmetic."""

    unknowns: int
    """m."""
    step_limit: int
    """m − n₀: the rank of S, and the most steps that CG takes."""
    kappa: float
    """The largest eigenvalue of S over the smallest that is not zero."""

    @property
    def rate(self) -> float:
        """q = (√κ − 1) / (√κ + 1)."""
        return (math.sqrt(self.kappa) - 1) / (math.sqrt(self.kappa) + 1)

    def bound(self, steps: Any) -> Any:
        """The paper's bound on ‖λⁿ − λ*‖_S / ‖λ⁰ − λ*‖_S after n = `steps` ≥ 1: √(2qⁿ⁻¹).

        The usual bound, `2 * rate**steps`, falls twice as fast.
        """
        return np.sqrt(2 * self.rate ** np.maximum(np.asarray(steps) - 1, 0))


def analyze(blocks: Sequence[Block]) -> Guarantees:
    """Assemble S on this machine, check Theorem 1's assumptions, and compute its figures."""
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
