"""SciPy's sparse LU, with its two traps closed.

It frees a factor's memory only on the thread that made it. So each thread keeps hold of its own
factors, and lets go of those that nobody uses any more. And it may report a lack of memory as it
reports a singular matrix, by a RuntimeError.
"""

import contextlib
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu, splu

from dcg_net.solvers.digests import fingerprint
from dcg_net.values.arrays import Indices, Matrix
from dcg_net.values.memory import give_back_memory

_MINIMUM_DEGREE = "MMD_AT_PLUS_A"
_SYMMETRIC = {"SymmetricMode": True}

PIVOT_THRESHOLD = 1e-3
"""With pivoting, a diagonal entry serves unless it is below this fraction of its column."""

TRIM_ENTRIES = 1_000_000
"""Memory goes back to the system once factors of so many entries have been freed.

Doing so after every small one would cost more than making it.
"""


class Singular(Exception):
    """A pivot was exactly zero."""


class LU:
    """A factor. Take `lu` from here anew for each use."""

    def __init__(self, A: Matrix, ordering: str = _MINIMUM_DEGREE, pivoting: bool = False) -> None:
        """A is in compressed columns, or else symmetric and in compressed rows."""
        free_unused()
        columns, threshold = A if A.format == "csc" else A.T, PIVOT_THRESHOLD * pivoting
        with _plain_errors():
            self.lu = splu(columns, ordering, threshold, panel_size=8, options=_SYMMETRIC)
        _here.factors.append((weakref.ref(self), self.lu))


def ordering(A: Matrix) -> Indices:
    """The rows in an order that keeps a factor sparse.

    SciPy gives it only with a factor. One that drops every entry takes a fifth of the time. In
    a loop the pattern mostly stays, so each thread keeps its latest.
    """
    key = fingerprint(A.indptr.tobytes(), A.indices.tobytes())
    if _here.ordered[0] != key:
        _here.ordered = key, _order_by(_MINIMUM_DEGREE, A)
    return _here.ordered[1]


def ordering_for_pivoting(A: Matrix) -> Indices:
    """Row exchanges can fill the symmetric ordering in. COLAMD's bounds the fill for any."""
    return _order_by("COLAMD", A)


def _order_by(method: str, A: Matrix) -> Indices:
    pattern = sparse.csr_array((np.ones(A.nnz), A.indices, A.indptr), A.shape)
    pattern += A.shape[0] * sparse.eye_array(A.shape[0])  # so that no pivot is zero
    with _plain_errors():
        empty = spilu(pattern.T, 1e30, 1, None, method, 0, 1, 1, _SYMMETRIC)
    return np.argsort(empty.perm_c)


@contextlib.contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise (Singular if "singular" in str(error) else MemoryError)(str(error)) from None


class _OfThread(threading.local):
    def __init__(self) -> None:
        self.factors: list[tuple[weakref.ref[LU], Any]] = []
        self.freed = 0
        self.ordered: tuple[int, Indices] = 0, np.zeros(0, np.int64)


_here = _OfThread()


def free_unused() -> None:
    """Free the factors that this thread has made, and that are no longer used."""
    _here.freed += sum(lu.nnz for user, lu in _here.factors if user() is None)
    _here.factors = [(user, lu) for user, lu in _here.factors if user() is not None]
    if _here.freed > TRIM_ENTRIES:
        _here.freed = 0
        give_back_memory()
