"""SciPy's sparse LU, with its two traps closed.

It frees a factor's memory only on the thread that made it. So each thread keeps hold of its own
factors, and lets go of those that nobody uses any more. And it may report a lack of memory as it
reports a singular matrix, by a RuntimeError.
"""

import threading
import weakref
from typing import Any

from scipy.sparse.linalg import splu

from dcg_net.values.arrays import Matrix


class Singular(Exception):
    """A pivot was exactly zero."""


class LU:
    """A symmetric matrix, factored with no pivoting. Take `lu` from here anew for each use."""

    def __init__(self, A: Matrix, ordering: str = "MMD_AT_PLUS_A") -> None:
        free_unused()
        try:
            self.lu = splu(A.T, ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise (Singular if "singular" in str(error) else MemoryError)(str(error)) from None
        _here.factors.append((weakref.ref(self), self.lu))


class _OfThread(threading.local):
    def __init__(self) -> None:
        self.factors: list[tuple[weakref.ref[LU], Any]] = []


_here = _OfThread()


def free_unused() -> None:
    """Free the factors that this thread has made, and that are no longer used."""
    _here.factors = [(user, lu) for user, lu in _here.factors if user() is not None]
