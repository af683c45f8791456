"""Signs, over several steps, that the barrier method gets nowhere."""

import math

import numpy as np

from dcg_net.optimize.nlp.barrier import KKTErrors
from dcg_net.optimize.parameters import ProgressRules, Restoration


class ProgressMonitor:
    def __init__(self) -> None:
        self._norms: list[float] = []
        self._thetas: list[float] = []
        self._marks = np.full(2, math.inf)
        """The termination test's error and the barrier problem's, when each was last halved."""
        self.stalled_steps = self.untested = self.perturbations = 0
        """Steps that halved neither, steps since the last test, and moves off a saddle."""
        self._steps_without_gain = 0
        self._theta = self._summed_alpha = 0.0
        """The last violation, and the lengths of the steps since it changed, added up."""
        self._least_step = self._least_error = math.inf
        """At the points that have met the termination test."""

    def note(self, errors: KKTErrors, mu: float, tested: float | None) -> None:
        """Take each step's errors once. `tested` is the termination test's, if there was one."""
        self._norms.append(errors.unbounded_norm)
        now = np.array([math.inf if tested is None else tested, errors.total(mu)])
        halved = now < self._marks / 2
        self._marks[halved] = now[halved]
        is_small = bool(now[1] < ProgressRules.SMALL_ERROR)
        self.stalled_steps = (self.stalled_steps + 1) * (is_small and not halved.any())
        self._steps_without_gain = (self._steps_without_gain + 1) * (is_small and not halved[0])
        self.untested = (self.untested + 1) * (tested is None)

    def gains(self, step: float, error: float, rtol: float) -> bool:
        """Whether it pays to go on from a point that meets the test, by the length of its step.

        Far from the solution, that length need not fall while the error does. Toward a minimum with
        no curvature it falls slowly: by a third for x⁴.
        """
        is_far = step * step > rtol
        gains = step < ProgressRules.GAIN * self._least_step
        gains |= is_far and error < ProgressRules.GAIN * self._least_error
        self._least_step = min(self._least_step, step)
        self._least_error = min(self._least_error, error)
        return gains

    @property
    def needs_gradient_floor(self) -> bool:
        return self._steps_without_gain >= ProgressRules.FLOOR_STEPS

    def is_diverging(self, errors: KKTErrors) -> bool:
        first, latest = self._norms[0], self._norms[-ProgressRules.RUNAWAY_STEPS :]
        is_far = latest[0] > ProgressRules.RUNAWAY * max(first, 1) and (np.diff(latest) > 0).all()
        return bool(is_far) and errors.primal < ProgressRules.FEASIBLE * errors.unbounded_norm

    def note_violation(self, theta: float, length: float) -> None:
        """`length` is that of the step which has led here. A doubtful violation is given as 0."""
        low, high = sorted([theta, self._theta])
        self._summed_alpha = (self._summed_alpha + length) * (high < Restoration.STALL_GAIN * low)
        self._theta = theta

    @property
    def is_linearization_inconsistent(self) -> bool:
        """Whether the violation has outlasted steps whose lengths add up to well over 1.

        If the linearized constraints had a solution, those would have removed it.
        """
        return self._summed_alpha > Restoration.STALL_LENGTH

    def seems_infeasible(self, errors: KKTErrors, theta: float, small: float) -> bool:
        """Whether a violation that is not `small` stays as it is, or its multipliers run off."""
        self._thetas = thetas = [*self._thetas[1 - Restoration.STALL_STEPS :], theta]
        stays = small < max(thetas) < Restoration.STALL_GAIN * min(thetas)
        if stays := stays and len(thetas) == Restoration.STALL_STEPS:
            self._thetas = []
        is_diverging = errors.multiplier_norm > Restoration.INFEASIBLE_YTOL * max(
            errors.multiplier_count, 1
        )
        return stays or self.is_linearization_inconsistent or (is_diverging and theta > small)
