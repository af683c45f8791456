"""Signs, over several steps, that the barrier method gets nowhere."""

import math

import numpy as np

from dcg_net.optimize.nlp.barrier import Errors
from dcg_net.optimize.parameters import Restoration, Watch


class Signs:
    def __init__(self) -> None:
        self._extents: list[float] = []
        self._thetas: list[float] = []
        self._marks = np.full(2, math.inf)
        """The termination test's error and the barrier problem's, when each was last halved."""
        self.idle = self.untested = self.nudges = 0
        """Steps that halved neither, steps since the last test, and moves off a saddle."""
        self._unproven = 0
        self._theta = self._promised = 0.0
        """The last violation, and the lengths of the steps since it changed, added up."""
        self._least_step = self._least_error = math.inf
        """At the points that have met the termination test."""

    def note(self, errors: Errors, mu: float, tested: float | None) -> None:
        """Take each step's errors once. `tested` is the termination test's, if there was one."""
        self._extents.append(errors.extent)
        now = np.array([math.inf if tested is None else tested, errors.total(mu)])
        halved = now < self._marks / 2
        self._marks[halved] = now[halved]
        is_small = bool(now[1] < Watch.SMALL_ERROR)
        self.idle = (self.idle + 1) * (is_small and not halved.any())
        self._unproven = (self._unproven + 1) * (is_small and not halved[0])
        self.untested = (self.untested + 1) * (tested is None)

    def gains(self, step: float, error: float, rtol: float) -> bool:
        """Whether it pays to go on from a point that meets the test, by the length of its step.

        Far from the solution, that length need not fall while the error does. Toward a minimum with
        no curvature it falls slowly: by a third for x⁴.
        """
        is_far = step * step > rtol
        gains = step < Watch.GAIN * self._least_step
        gains |= is_far and error < Watch.GAIN * self._least_error
        self._least_step = min(self._least_step, step)
        self._least_error = min(self._least_error, error)
        return gains

    @property
    def needs_floor(self) -> bool:
        return self._unproven >= Watch.FLOOR_STEPS

    def runs_off(self, errors: Errors) -> bool:
        first, latest = self._extents[0], self._extents[-Watch.RUNAWAY_STEPS :]
        is_far = latest[0] > Watch.RUNAWAY * max(first, 1) and (np.diff(latest) > 0).all()
        return bool(is_far) and errors.primal < Watch.FEASIBLE * errors.extent

    def note_violation(self, theta: float, length: float) -> None:
        """`length` is that of the step which has led here. A doubtful violation is given as 0."""
        low, high = sorted([theta, self._theta])
        self._promised = (self._promised + length) * (high < Restoration.STALL_GAIN * low)
        self._theta = theta

    @property
    def rows_contradict(self) -> bool:
        """A whole step would remove the violation, if the rows' linearizations had a solution."""
        return self._promised > Restoration.STALL_LENGTH

    def seems_infeasible(self, errors: Errors, theta: float, small: float) -> bool:
        """Whether a violation that is not `small` stays as it is, or its multipliers run off."""
        self._thetas = thetas = [*self._thetas[1 - Restoration.STALL_STEPS :], theta]
        stays = small < max(thetas) < Restoration.STALL_GAIN * min(thetas)
        if stays := stays and len(thetas) == Restoration.STALL_STEPS:
            self._thetas = []
        runs_off = errors.multipliers > Restoration.MULTIPLIERS * max(errors.number, 1)
        return stays or self.rows_contradict or (runs_off and theta > small)
