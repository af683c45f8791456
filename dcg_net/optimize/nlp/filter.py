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
        self.nearly_feasible = LineSearch.NEARLY_FEASIBLE * max(1, first_theta)
        self._too_infeasible = LineSearch.TOO_INFEASIBLE * max(1, first_theta)
        self._entries: list[Merit] = []

    def clear(self) -> None:
        self._entries = []

    def add(self, point: Merit) -> None:
        """No later point may be as bad as this in both respects, (22)."""
        self._entries.append(_with_margins(point))

    def admits(self, trial: Merit) -> bool:
        is_better = all(_beats(trial, entry) for entry in self._entries)
        return trial.theta < self._too_infeasible and math.isfinite(trial.phi) and is_better

    def objection(
        self, here: Merit, trial: Merit, length: float, slope: float, noise: float = 0.0
    ) -> str:
        """Say why a trial point is rejected, or else return "" and update the filter.

        It is a step of `length` away, along which φ has that `slope`. φ is known to within `noise`.
        """
        gain = here.phi - trial.phi
        noise *= length > LineSearch.HIDDEN_LENGTH  # a short step could always hide in rounding
        is_hidden = trial.theta <= LineSearch.HIDDEN_THETA * noise and gain >= -noise
        if noise and is_hidden and -slope <= LineSearch.HIDDEN_SLOPE * noise:
            return ""
        if not math.isfinite(trial.theta + trial.phi):
            return "the functions are not defined there"
        if not self.admits(trial):
            return "an earlier point was better in both violation and cost"
        if here.theta <= self.nearly_feasible and length > _switching_length(here.theta, slope):
            is_enough = gain + noise > -LineSearch.ARMIJO * length * slope  # (20)
            return "" if is_enough else "the cost does not fall as its slope promises"
        if not _beats(trial, _with_margins(here)):  # (18)
            return "it lowers neither violation nor cost"
        self.add(here)
        return ""

    def shortest(self, theta: float, slope: float) -> float:
        """Return the step length below which the linear models leave no hope, (23)."""
        length = LineSearch.MARGIN_THETA
        if slope < 0:
            length = min(length, LineSearch.MARGIN_PHI * theta / -slope)
        if theta <= self.nearly_feasible:
            length = min(length, _switching_length(theta, slope))
        return LineSearch.SAFETY * length


def _with_margins(point: Merit) -> Merit:
    theta, phi = point
    return Merit((1 - LineSearch.MARGIN_THETA) * theta, phi - LineSearch.MARGIN_PHI * theta)


def _beats(trial: Merit, other: Merit) -> bool:
    return trial.theta < other.theta or trial.phi < other.phi


def _switching_length(theta: float, slope: float) -> float:
    """The least that meets the switching condition (19), with s_θ = 9/8 and s_φ = 9/4.

    Those take only square roots, which unlike other powers are the same on every machine.
    """
    if not (slope < 0 and slope * slope > 0):
        return math.inf
    ratio = theta / (slope * slope)
    return ratio * math.sqrt(math.sqrt(math.sqrt(ratio)))
