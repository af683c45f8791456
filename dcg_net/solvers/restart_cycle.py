"""What a method gets to work with, from one true residual to the next."""

from math import inf, nan, sqrt

from dcg_net.solvers.collective import Collective
from dcg_net.solvers.system import LocalMatrix
from dcg_net.solvers.task import Progress
from dcg_net.values.arrays import Vector

BLOW_UP = 1e8
"""CG's residual can rise by √κ at most, so a rise by this factor is divergence."""

FLAT = 1e-15
"""A direction whose curvature is below this fraction of the largest seen is not stepped along."""


class RestartCycle:
    """One run of a method from the iterate `x`, whose true residual is `r`.

    The method reports each iterate to `stops`, and returns when told to or when it breaks down.
    Every decision rests on globally summed numbers, so all agents make the same one.
    """

    def __init__(
        self,
        net: Collective,
        S: LocalMatrix,
        x: Vector,
        r: Vector,
        norm: float,
        target: float,
        limit: int,
        progress: Progress,
    ) -> None:
        self.net, self.S, self.x, self.r = net, S, x, r
        self.target, self.limit, self.progress = target, limit, progress
        self.best: Vector | None = None
        """An iterate within a factor 2 of the least residual that the method has reported."""
        self.best_norm = inf
        self.late = 0.0
        """The global sum of the agents' `progress.overdue`, which the method keeps up."""
        self.direction: Vector | None = None
        """The method's last search direction, at any scale."""
        self.alphas: list[float] = []
        self.betas: list[float] = []
        self._keep_below = norm / 2
        self._low, self._high = max(target, norm / 2), BLOW_UP * norm
        """While the residual's norm stays between these, there is nothing to decide."""
        self._flat, self._steepest, self._length = inf, 0.0, 0.0

    def follow(self, x: Vector, direction: Vector) -> None:
        """Name the arrays that the method updates in place."""
        self.x = self.progress.x = x
        self.direction = direction

    def stops(self, squared_norm: float) -> bool:
        """Record a new iterate's ‖r‖², and say whether to stop."""
        norm, progress = sqrt(abs(squared_norm)), self.progress
        progress.norms.append(norm)
        progress.iterations += 1
        if self._low < norm < self._high:
            return progress.iterations >= self.limit or self.late > 0
        if norm <= self._keep_below:
            self.best, self.best_norm, self._keep_below = self.x.copy(), norm, norm / 2
            self._low, self._high = max(self.target, norm / 2), BLOW_UP * norm
        spent = progress.iterations >= self.limit or self.late > 0
        return spent or not self.target < norm < self._high

    def ends_late(self) -> None:
        """Count a last iterate, whose residual is left to be measured."""
        self.late = 1.0
        self.progress.norms.append(nan)
        self.progress.iterations += 1

    def breaks_down(self, eta: float, sigma: float, beta: float) -> bool:
        """Record CG's rᵀMr, pᵀSp and β, and say whether the step η/σ is unsafe."""
        if not eta > 0:
            return True
        self._length = length = eta + beta * beta * self._length  # pᵀM⁻¹p
        curvature = sigma / length
        if not self._flat < curvature <= self._steepest:
            if not self._steepest < curvature < inf:
                return True
            self._flat, self._steepest = FLAT * curvature, curvature
        self.alphas.append(eta / sigma)
        self.betas.append(beta)
        return False
