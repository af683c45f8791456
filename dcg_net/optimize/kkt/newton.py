"""What both interior-point methods share: their iterates, and Newton's direction.

Each finite limit of an inequality is a *side*, with a slack s > 0 and a multiplier z > 0. Limits
apply to values v: a variable's own, or a row's slack variable. With sign +1 at an upper limit,

    ∇f + Jᵀy + Σ sign·z = 0      g(x) = v,  and y = Σ sign·z at an inequality
    sign·(v − limit) + s = 0     s·z = μ → 0

Eliminating ds, dz and the rows' dv leaves a diagonal Σ = z/s, on the variables as it is and on the
rows as −1/Σ. That is equation (13) of Wächter and Biegler (2006).
"""

from typing import NamedTuple

import numpy as np

from dcg_net.optimize.formulation.layout import Layout
from dcg_net.optimize.parameters import Barrier, Factorization, Optimality
from dcg_net.values.arrays import Vector


class Iterate(NamedTuple):
    u: Vector
    """The variables, and the rows' multipliers."""
    v: Vector
    s: Vector
    z: Vector


class Sides:
    def __init__(self, layout: Layout, lower: Vector, upper: Vector) -> None:
        self.layout, self.lower, self.upper, is_equal = layout, lower, upper, lower == upper
        lows, highs = (np.flatnonzero(np.isfinite(side) & ~is_equal) for side in (lower, upper))
        self.at, self.limit = np.append(lows, highs), np.append(lower[lows], upper[highs])
        self.sign = np.repeat([-1.0, 1.0], [lows.size, highs.size])
        self.weights, self.on_row = layout.weights[self.at], layout.is_row[self.at]
        self.inequalities = layout.is_row & (self.by_node(np.ones(self.at.size)) > 0)
        self.pinned = np.where(layout.is_row, ~(is_equal | self.inequalities), is_equal)
        """Fixed variables, and rows with no limit."""
        self.count = float(self.weights.sum() + np.count_nonzero(layout.is_row))
        """Of the multipliers."""
        self._targets = np.where(layout.is_row & is_equal, lower, 0)

    def by_node(self, values: Vector) -> Vector:
        return np.bincount(self.at, values, self.layout.size).astype(float, copy=False)

    def values(self, u: Vector, rows: Vector) -> Vector:
        """Return v, with each inequality's slack variable at the value of its row."""
        return np.where(self.inequalities, rows, np.where(self.layout.is_row, self._targets, u))

    def distances(self, v: Vector) -> Vector:
        return self.sign * (self.limit - v[self.at])  # type: ignore[no-any-return]

    def multipliers(self, z: Vector) -> Vector:
        """Return each node's multiplier, which is positive at its upper limit."""
        return self.by_node(self.sign * z)

    def infeasibility(self, v: Vector, rows: Vector) -> Vector:
        """Return g(x) − v at the rows, and zero at the variables."""
        return np.where(self.layout.is_row & ~self.pinned, rows - v, 0)

    def with_slacks_reset(self, it: Iterate, rows: Vector) -> Iterate:
        """Move a slack variable to its row's value, unless that takes it much nearer a limit.

        See (19.30) of Nocedal and Wright, "Numerical Optimization" (2006), who allow no nearer. But
        then the curvature of rows that are far from their limits counts as a violation, and keeps
        the steps short.
        """
        if not self.on_row.any():
            return it
        distances = self.distances(rows)
        gains = self.by_node(np.log(np.maximum(distances / it.s, Optimality.TINY)))
        is_inside = self.by_node((distances <= 0).astype(float)) == 0
        resets = self.inequalities & (gains > np.log(Barrier.SLACK_RESET)) & is_inside
        return it._replace(
            v=np.where(resets, rows, it.v), s=np.where(resets[self.at], distances, it.s)
        )

    def perturbed(self, it: Iterate, share: float) -> Iterate:
        """Move each variable by a share of its size, or of its distance from a bound."""
        room = np.maximum(abs(it.u), 1)
        np.minimum.at(room, self.at, it.s)
        step = share * room * self.layout.signs * ~(self.layout.is_row | self.pinned)
        return Iterate(it.u + step, it.v + step, it.s - self.sign * step[self.at], it.z)

    def stationarity(self, it: Iterate, gradient: Vector) -> Vector:
        """Return this agent's term of the dual residual, given that of ∇f + Jᵀy."""
        layout, w = self.layout, self.multipliers(it.z)
        on_rows = (w - it.u) * self.inequalities
        return np.where(layout.is_row, on_rows, (gradient + layout.weights * w) * ~self.pinned)  # type: ignore[no-any-return]


def rate_to_boundary(values: Vector, changes: Vector) -> float:
    """Return one over the step length at which the first of the values reaches zero."""
    return float((-changes / values).max(initial=0))


def step_length(rate: float, fraction: float) -> float:
    """The fraction-to-the-boundary rule."""
    return 1.0 if rate <= fraction else fraction / rate


class Newton:
    """The optimality conditions, linearized at one iterate.

    `rho` and `delta` are proximal terms around it. As the residuals are the true ones, they leave
    no bias. The right-hand side is affine in the `products` s·z that a step aims at.
    """

    def __init__(self, sides: Sides, it: Iterate, rho: float = 0.0, delta: float = 0.0) -> None:
        layout, self.sides, self.it = sides.layout, sides, it
        self._sigma = it.z / (it.s + delta * it.z)
        self._offset = it.s - sides.distances(it.v) + delta * it.z
        total = sides.by_node(self._sigma) + rho
        inverse = 1 / np.maximum(total, 1 / Factorization.PINNED)
        on_rows = np.where(sides.inequalities, inverse, delta)
        self.diagonal = layout.weights * np.where(layout.is_row, -on_rows, total)
        self._scale = np.where(sides.inequalities, inverse, layout.weights)

    def affine_rhs(self, gradient: Vector, infeasibility: Vector) -> Vector:
        """Return the right-hand side for products of zero. `gradient` is ∇f + Jᵀy."""
        sides = self.sides
        pull = sides.multipliers(self._sigma * self._offset) - self.it.u * sides.inequalities
        return -np.where(sides.layout.is_row, infeasibility, gradient) - self._scale * pull  # type: ignore[no-any-return]

    def centering_rhs(self, products: Vector | float) -> Vector:
        """Return what the products add to it."""
        return -self._scale * self.sides.multipliers(self._sigma / self.it.z * products)

    def expand(self, du: Vector, products: Vector | float) -> Iterate:
        """Return the whole step, from the solution of the reduced system."""
        sides, (u, _, s, z) = self.sides, self.it
        constant = self._sigma * (self._offset + products / z)
        on_rows = (u + du - sides.multipliers(constant)) * self._scale
        dv = np.where(sides.inequalities, on_rows, du * ~sides.layout.is_row)
        following = constant + self._sigma * sides.sign * dv[sides.at]
        return Iterate(du, dv, (products - s * following) / z, following - z)
