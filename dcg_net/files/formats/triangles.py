"""Matrices of which a file lists one triangle."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.values.arrays import Matrix


def mirrored(
    entries: tuple[Any, Any, Any], size: int, sign: int, path: Path, words: tuple[str, str]
) -> Matrix:
    """The whole matrix from rows, columns and values. `sign` is −1 if it is skew.

    `words` say where the file declares one triangle, and how it would declare both.
    """
    row, column, values = entries
    upper, lower = row < column, row > column
    if upper.any() and lower.any():
        n = np.int64(size)
        twice = np.intersect1d(row[lower] * n + column[lower], column[upper] * n + row[upper])
        if twice.size:
            i, j = (int(k) + 1 for k in divmod(twice[0], n))
            raise InputError(
                f"{path}: {words[0]}, but both ({i},{j}) and ({j},{i}) are listed, and would be "
                f"counted twice. List one triangle, or declare it {words[1]}."
            )
    off = np.flatnonzero(upper | lower)
    places = np.concatenate([row, column[off]]), np.concatenate([column, row[off]])
    values = np.concatenate([values, sign * values[off]])
    return sparse.coo_array((values, places), shape=(size, size))
