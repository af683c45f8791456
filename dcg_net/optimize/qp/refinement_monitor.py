"""Convergence and stall tests for the iterative refinement on one working set.

A short step shows that x is accurate only if the regularization has not held it back. Where it has,
a residual stays as it is: the dual one along a direction with less curvature than ρ, and the primal
one for rows that are nearly dependent.

Rows that are dependent and slightly inconsistent leave a primal residual too, but x does not move.
With a least singular value σ > 0, x moves by σ times the multipliers' step at every solve, and is
off by the residual over σ.
"""

import math
from typing import NamedTuple

from dcg_net.optimize.parameters import ActiveSetRules as Rules
from dcg_net.optimize.parameters import Optimality, Refinement
from dcg_net.optimize.termination.accuracy import StepNorms
from dcg_net.optimize.termination.optimality import Report, Tolerance
from dcg_net.solvers.reduction import Max


class SolveResiduals(NamedTuple):
    """The max-norms of one solve's residuals and step, in scaled units."""

    rounding: Max[float]
    """The rounding error to expect in `dual` and `primal`."""
    dual: Max[float]
    primal: Max[float]
    dx: Max[float]
    dy: Max[float]
    """The step in the variables and in the multipliers, before Anderson acceleration."""


class RefinementMonitor:
    """Tracks refinement from norms that are reduced over all agents, so that all decide alike."""

    _residuals: SolveResiduals
    _norms: StepNorms

    def __init__(self) -> None:
        self.sigma, self._was_final = math.inf, False
        self.restart(is_new_matrix=True)

    def restart(self, is_new_matrix: bool) -> None:
        """Begin anew, for another working set or for other factors of the same one."""
        self.sigma = math.inf if is_new_matrix else self.sigma
        self.solves = self._stalls = self._judged = 0
        self._least_error = self._least_norm = math.inf
        self._is_dual_stuck = self._is_short = False

    def is_settled(
        self, now: SolveResiduals, norms: StepNorms, changes: int, tolerance: Tolerance
    ) -> bool:
        """Record a solve that led to `changes` working-set changes. Return whether x is final."""
        noise, gain = Rules.ROUNDING * now.rounding, Refinement.GAIN
        is_drifting = now.primal > noise and now.dx > Rules.ROUNDING * norms.rounding_step[0]
        if self.solves:
            last = self._residuals
            self._is_dual_stuck = now.dual > max(gain * last.dual, noise)
            is_steady = now.primal > gain * last.primal and now.dx > gain * last.dx
            if is_drifting and is_steady and now.dx < now.dy:
                self.sigma = now.dx / now.dy
        self._residuals, self._norms, self.solves = now, norms, self.solves + 1
        self._is_short = norms.is_short(tolerance) and not self._is_dual_stuck
        is_final = self._is_short and not (is_drifting and self.sigma > Rules.DEPENDENT_ROWS)
        # Without strict complementarity, the working set may cycle while x stays fixed.
        was_final, self._was_final = self._was_final, is_final
        return is_final and (was_final or not changes)

    def has_stalled(self, report: Report) -> bool:
        """Record the latest termination test. Return True if refinement should stop."""
        error, norm, gain = report.error, self._norms.relative, Refinement.GAIN
        self._stalls += not (error < gain * self._least_error or norm < gain * self._least_norm)
        self._least_error, self._least_norm = (
            min(self._least_error, error),
            min(self._least_norm, norm),
        )
        self._judged += 1
        return self._stalls >= Rules.MAX_STALLS or self._judged >= Rules.MAX_REFINEMENTS

    @property
    def only_rows_stall(self) -> bool:
        """Whether x is as exact as the rows' residual allows. No other method would do better."""
        return self._is_short or (self.sigma < math.inf and not self._is_dual_stuck)

    @property
    def uncertainty(self) -> float:
        """How far x may be off, relative to its size."""
        by_rows = self._residuals.primal / self.sigma / (self._norms.size[0] + Optimality.TINY)
        return max(self._norms.uncertainty, by_rows)
