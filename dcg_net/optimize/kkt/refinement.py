"""Iterative refinement against the matrix with no regularization, at one sweep a turn.

Where the regularization outweighs some curvature, plain refinement crawls. Anderson's acceleration
mends that: on a linear system it is GMRES (Walker and Ni, 2011), and its inner products can ride on
the solve for the next correction.
"""

import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from dcg_net.optimize.communicator import Communicator
from dcg_net.optimize.kkt.system import KKTSystem, sweep
from dcg_net.optimize.parameters import Refinement
from dcg_net.solvers.reduction import Max, Sums
from dcg_net.solvers.stopping import EPSILON
from dcg_net.values.arrays import Vector, largest

T = TypeVar("T")


class InnerProducts(NamedTuple):
    """Of the residuals' differences with the latest difference, and with the latest residual."""

    with_difference: Sums
    with_residual: Sums


class Anderson:
    """Accelerates u ← u + correction(residual(u))."""

    def __init__(self, weights: Vector) -> None:
        self._weights = weights
        self._residuals: list[Vector] = []
        self._images: list[Vector] = []
        self._gram: list[list[float]] = []

    @property
    def is_waiting(self) -> bool:
        """Whether it has a residual whose correction has not come yet."""
        return len(self._residuals) > len(self._images)

    def inner_products(self, residual: Vector) -> InnerProducts:
        """Take the swarm's residual at the latest iterate, and return this agent's terms."""
        self._residuals.append(residual)
        if len(self._residuals) == 1:
            return InnerProducts([], [])
        differences = np.diff(self._residuals, axis=0)
        weighted = differences * self._weights
        return InnerProducts((weighted @ differences[-1]).tolist(), (weighted @ residual).tolist())

    def next_iterate(self, swarm: InnerProducts, image: Vector) -> Vector:
        """`image` is the latest iterate plus its correction."""
        self._images.append(image)
        if swarm.with_difference:
            self._gram.append(swarm.with_difference)
        for k, gamma in enumerate(_least_squares(self._gram, swarm.with_residual)):
            image = image - gamma * (self._images[k + 1] - self._images[k])
        return image


def _least_squares(gram: list[list[float]], rhs: list[float]) -> list[float]:
    """Solve normal equations from their lower triangle, and leave dependent columns out.

    This is Cholesky's method in Python's own floats, which are the same on every machine.
    """
    L: list[list[float]] = []
    y: list[float] = []
    for row, b in zip(gram, rhs, strict=True):
        new: list[float] = []
        for earlier, entry in zip(L, row, strict=False):
            new.append((entry - _dot(new, earlier)) / earlier[-1])
        pivot = row[-1] - _dot(new, new)
        is_usable = Refinement.DEPENDENT * row[-1] < pivot < math.inf
        L.append([*new, math.sqrt(pivot) if is_usable else math.inf])
        y.append((b - _dot(new, y)) / L[-1][-1])
    for k in reversed(range(len(y))):
        y[k] = (y[k] - _dot([row[k] for row in L[k + 1 :]], y[k + 1 :])) / L[k][-1]
    return y if all(map(math.isfinite, y)) else []


def _dot(one: list[float], other: list[float]) -> float:
    total = 0.0
    for a, b in zip(one, other, strict=False):
        total += a * b
    return total


class _ResidualNorm(NamedTuple):
    residual: Max[float]
    """The largest that is more than the rounding of its terms."""


class Refined(NamedTuple, Generic[T]):
    step: T
    record: Any
    """The swarm's."""
    residual: float
    """Zero if it is mere rounding, and infinite if the swarm's matrix is not definite after all."""


async def refine(
    comm: Communicator,
    system: KKTSystem,
    rhs: Vector,
    du: Vector,
    measure: Callable[[Vector], tuple[T, Any]],
    goal: float,
) -> Refined[T]:
    """Improve `du` until its residual is below `goal`, or no longer falls.

    `measure` turns it into the caller's step and a record, which is reduced with the residual. So
    a good `du` costs one sweep.
    """
    layout = system.layout
    # A row that is far from its limits has a huge diagonal, and a residual to match.
    scale = 1 / np.maximum(1, abs(system.diagonal) * layout.is_row)
    anderson, best, stalls = Anderson(layout.weights), None, 0
    for turn in range(Refinement.MAX_CORRECTIONS + 1):
        (step, own), residual, solve = measure(du), system.residual(rhs, du), None
        watched, products = residual * scale, InnerProducts([], [])
        if turn:
            terms = system.matrix.magnitudes @ abs(du) + abs(system.diagonal * du) + abs(rhs)
            noise = Refinement.ROUNDINGS * EPSILON * terms * scale
            await comm.add_up(layout.links, watched, noise)
            products = anderson.inner_products(watched)
            solve, (record, products, (norm,)) = await system.begin(
                comm,
                [residual],
                own,
                products,
                _ResidualNorm(largest(watched * (abs(watched) > noise))),
            )
        else:
            norm, _, (record,) = await sweep(comm, system, watched, None, own)
        if best and turn > Refinement.PLAIN:
            stalls += not norm < Refinement.GAIN * best.residual
        if best is None or norm < best.residual:
            best = Refined(step, record, norm)
        if not goal < norm < np.inf or stalls == Refinement.MAX_STALLS or comm.late:
            break
        solve = solve or (await system.begin(comm, [residual]))[0]
        if (correction := await solve.finish(comm, [1], goal)) is None:
            return best._replace(residual=np.inf)
        du = anderson.next_iterate(products, du + correction) if turn else du + correction
    assert best is not None
    return best
