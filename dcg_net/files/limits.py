"""How much a file may ask for, beyond what it really holds.

A file's own bytes are bounded by the disk. These limits cover the two ways in which a small file
can demand a lot of memory: compression, and a sparse array's declared size.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError

MAX_INFLATED_BYTES = 256 * 2**20
MAX_INFLATION_RATIO = 50
"""A compressed file may inflate to the larger of that many bytes and this many times its size."""

MAX_SPARSE_ROWS = 50_000_000
"""The rows or columns that a sparse array may declare, unless it holds as many entries."""

MAX_BARE_PROGRAM_SIZE = 1_000_000
"""The variables or rows that a QP may declare, unless its file holds as many nonzero numbers.

Each takes some hundred bytes on its way to the agents, even if nothing is stored for it.
"""


def inflation_limit(path: Path) -> int:
    return max(MAX_INFLATED_BYTES, MAX_INFLATION_RATIO * path.stat().st_size)


def check_inflated(path: Path, size: int) -> None:
    limit = inflation_limit(path)
    if size > limit:
        raise InputError(
            f"{path}: it inflates past the limit of {limit // 2**20} MiB. "
            "If it is meant to be that large, store it uncompressed, or as a sparse matrix."
        )


def check_sparse_shape(path: Path, shape: Sequence[int], entries: int) -> None:
    if max(shape) > max(MAX_SPARSE_ROWS, entries):
        raise InputError(
            f"{path}: it declares a size of {' × '.join(map(str, shape))} for {entries} entries, "
            f"and the limit is {MAX_SPARSE_ROWS} rows or columns. Check the size, or store only "
            "the rows that are used, with their indices."
        )


def check_program_size(path: Path, name: str, shape: Sequence[int], nonzeros: int) -> None:
    if max(shape, default=1) > max(MAX_BARE_PROGRAM_SIZE, nonzeros):
        raise InputError(
            f"{path}: {name} declares a size of {' × '.join(map(str, shape))}, but the file holds "
            f"only {nonzeros} nonzero numbers, and then the limit is {MAX_BARE_PROGRAM_SIZE} "
            "variables or rows. Check the size."
        )


def count_nonzeros(value: Any) -> int:
    if value is None or value.dtype.kind not in "biuf":
        return 0
    return int(value.nnz if sparse.issparse(value) else np.count_nonzero(value))
