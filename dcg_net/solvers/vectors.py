"""Vector arithmetic that keeps the copies of a shared entry identical.

BLAS may fuse a multiply and an add, depending on the processor and on where in the vector an entry
sits. So shared entries are always multiplied and then added, in two roundings, and only the
private entries of long vectors are left to BLAS.
"""

from collections.abc import Callable
from functools import lru_cache

from scipy.linalg.blas import daxpy, ddot

from dcg_net.problem.overlap import SHORT, Overlap, selection
from dcg_net.values.arrays import Vector

Dot = Callable[[Vector, Vector], float]


def local_dot(overlap: Overlap) -> Dot:
    """aᵢᵀ bᵢ."""
    dot: Dot = ddot if overlap.length else lambda a, b: 0.0
    return dot


@lru_cache(maxsize=1)
def weighted_dot(overlap: Overlap) -> Dot:
    """aᵢᵀ Λᵢ⁻¹ bᵢ: this agent's term of aᵀb, by (P5)."""
    multiplicity, shared = overlap.multiplicity, overlap.shared
    if not shared.size:
        return local_dot(overlap)
    if multiplicity.min() == multiplicity.max():
        holders = float(multiplicity[0])
        return lambda a, b: ddot(a, b) / holders
    if overlap.length <= SHORT:
        return lambda a, b: ddot(a, b / multiplicity)
    excess, where = 1 - 1 / multiplicity[shared], selection(shared)
    return lambda a, b: ddot(a, b) - ddot(a[where], b[where] * excess)


def updater(overlap: Overlap, stack: int = 1) -> Callable[[Vector, float, Vector], None]:
    """A function that does y += a·x in place, on `stack` vectors laid end to end."""

    def short(y: Vector, a: float, x: Vector) -> None:
        y += x * a

    if overlap.length <= max(SHORT, 8 * overlap.shared.size):
        return short
    shared = [selection(overlap.shared + k * overlap.length) for k in range(stack)]

    def long(y: Vector, a: float, x: Vector) -> None:
        exact = [y[where] + x[where] * a for where in shared]
        daxpy(x, y, a=a)
        for where, values in zip(shared, exact, strict=True):
            y[where] = values

    return long
