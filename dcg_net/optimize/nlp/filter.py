"""Which trial points a line search accepts: section 2.3 of Wächter and Biegler (2006).

A point must lower either the violation θ or the barrier function φ, against the present point and
against a *filter* of earlier ones. Near feasibility, a step that promises to lower φ must do so.
The figures are the swarm's, and the arithmetic is exactly rounded, so all agents decide alike.
"""

import math
from typing import NamedTuple

from dcg_net.optimize.parameters import LineSearch


class Merit(NamedTuple):
    theta: float
    phi: float


class Filter:
    def __init__(self, first_theta: float) -> None:
        self.theta_min = LineSearch.THETA_MIN * max(1, first_theta)
        self._theta_max = LineSearch.THETA_MAX * max(1, first_theta)
        self._entries: list[Merit] = []

    def clear(self) -> None:
        self._entries = []

    def add(self, point: Merit) -> None:
        """No later point may be as bad as this in both respects, (22)."""
        self._entries.append(_with_margins(point))

    def admits(self, trial: Merit) -> bool:
        is_better = all(_improves_on(trial, entry) for entry in self._entries)
        return trial.theta < self._theta_max and math.isfinite(trial.phi) and is_better

    def rejection_reason(
        self, here: Merit, trial: Merit, alpha: float, slope: float, noise: float = 0.0
    ) -> str:
        """Say why a trial point is rejected, or else return "" and update the filter.

        The step to it has the length `alpha`, and φ has that `slope` and rounding `noise`.
        """
        gain = here.phi - trial.phi
        noise *= alpha > LineSearch.ROUNDOFF_ALPHA  # a short step could always hide in rounding
        is_hidden = trial.theta <= LineSearch.ROUNDOFF_THETA * noise and gain >= -noise
        if noise and is_hidden and -slope <= LineSearch.ROUNDOFF_SLOPE * noise:
            return ""
        if not math.isfinite(trial.theta + trial.phi):
            return "the functions are not defined there"
        if not self.admits(trial):
            return "an earlier point was better in both violation and cost"
        if here.theta <= self.theta_min and alpha > _switching_alpha(here.theta, slope):
            is_enough = gain + noise > -LineSearch.ETA_PHI * alpha * slope  # (20)
            return "" if is_enough else "the cost does not fall as its slope promises"
        if not _improves_on(trial, _with_margins(here)):  # (18)
            return "it lowers neither violation nor cost"
        self.add(here)
        return ""

    def alpha_min(self, theta: float, slope: float) -> float:
        """Return the step length below which the linear models leave no hope, (23)."""
        alpha = LineSearch.GAMMA_THETA
        if slope < 0:
            alpha = min(alpha, LineSearch.GAMMA_PHI * theta / -slope)
        if theta <= self.theta_min:
            alpha = min(alpha, _switching_alpha(theta, slope))
        return LineSearch.GAMMA_ALPHA * alpha


def _with_margins(point: Merit) -> Merit:
    theta, phi = point
    return Merit((1 - LineSearch.GAMMA_THETA) * theta, phi - LineSearch.GAMMA_PHI * theta)


def _improves_on(trial: Merit, other: Merit) -> bool:
    return trial.theta < other.theta or trial.phi < other.phi


def _switching_alpha(theta: float, slope: float) -> float:
    """The least that meets the switching condition (19), with s_θ = 9/8 and s_φ = 9/4.

    Those take only square roots, which unlike other powers are the same on every machine.
    """
    if not (slope < 0 and slope * slope > 0):
        return math.inf
    ratio = theta / (slope * slope)
    return ratio * math.sqrt(math.sqrt(math.sqrt(ratio)))
