"""Whether x is accurate. In an ill-conditioned problem, small residuals do not show that.

A further Newton step does: it is the error, as far as the factors can tell. Rounding sets a limit,
which is what the same factors make of a residual as large as its own rounding errors.

Along a direction whose curvature is below the regularization, a step is only a part of the error.
So where there may be one, it must be that much shorter.
"""

from typing import NamedTuple

import numpy as np

from dcg_net.optimize.parameters import Optimality
from dcg_net.optimize.termination.optimality import Tolerance
from dcg_net.solvers.reduction import Max, Maxima
from dcg_net.values.arrays import ROUNDING, Vector


class StepNorms(NamedTuple):
    """The first three have the largest entry in the method's units, and then in the user's."""

    size: Maxima
    step: Maxima
    rounding_step: Maxima
    """The step that rounding alone would cause."""
    may_be_damped: Max[bool] = False
    """Whether the regularization may have held the step back."""

    @classmethod
    def of(
        cls, x: Vector, step: Vector, rounding_step: Vector | None, units: Vector, damped: bool
    ) -> "StepNorms":
        """`units` turn the three vectors into the user's."""
        table = abs(np.array([x, step, 0 * x if rounding_step is None else rounding_step]))
        size, length, rounding = np.array([table, table * units]).max(axis=2).T.tolist()
        return cls(size, length, rounding, damped)

    def is_short(self, tolerance: Tolerance) -> bool:
        if self.step[1] <= tolerance.atol:
            return True
        allowed = Optimality.STEP_TOLERANCE * tolerance.rtol
        # Repeated rows damp only their multipliers, and then rounding does not move x.
        if self.may_be_damped and not 0 < self.rounding_step[0] <= ROUNDING * self.size[0]:
            allowed /= Optimality.DAMPING
        return all(
            step <= max(allowed * size, rounding_step)
            for size, step, rounding_step in zip(
                self.size, self.step, self.rounding_step, strict=True
            )
        )

    @property
    def relative(self) -> float:
        """The step relative to x, in the units where that is more."""
        return max(a / (b + Optimality.TINY) for a, b in zip(self.step, self.size, strict=True))

    @property
    def uncertainty(self) -> float:
        return max(self.step[1], self.rounding_step[1]) / (self.size[1] + Optimality.TINY)
