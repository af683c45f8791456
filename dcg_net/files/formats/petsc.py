"""PETSc's binary files: matrices and vectors one after another, big-endian and without names.

    vector   1211214, length, values
    matrix   1211216, rows, columns, entries, each row's length, column indices, values
    dense    1211216, rows, columns, −1, values by rows

The first number shows whether integers have 32 or 64 bits. Nothing shows what a value is, so they
are taken for real doubles only if the objects then fill the file exactly.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.files.limits import check_sparse_shape
from dcg_net.values.arrays import Matrix

_VECTOR, _MATRIX, _INDEX_SET = 1211214, 1211216, 1211218
_DENSE = -1
_MAX_OBJECTS = 100_000


def is_petsc(data: bytes) -> bool:
    return _integer_bytes(data) is not None


def parse_petsc(data: bytes, path: Path) -> dict[str, Any]:
    """One matrix is `A`, and one vector `b`. Several are `A1`, `A2`, ... and `v1`, `v2`, ..."""
    try:
        objects = list(_objects(_Cursor(data), path))
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"{path}: it is not a readable PETSc file ({error}). Copy it again, or write it with "
            "a PETSc that was built for real numbers in double precision."
        ) from None
    variables = {}
    for dimensions, alone, prefix in ((2, "A", "A"), (1, "b", "v")):
        alike = [one for one in objects if one.ndim == dimensions]
        for k, one in enumerate(alike, 1):
            variables[alone if len(alike) == 1 else f"{prefix}{k}"] = one
    return variables


def _integer_bytes(data: bytes) -> int | None:
    starts = {size: int.from_bytes(data[:size]) for size in (4, 8) if len(data) >= size}
    return next((size for size in starts if starts[size] in (_VECTOR, _MATRIX, _INDEX_SET)), None)


class _Cursor:
    def __init__(self, data: bytes) -> None:
        self._data, self._at, self._integer = data, 0, f">i{_integer_bytes(data)}"

    @property
    def at_end(self) -> bool:
        return self._at == len(self._data)

    def integers(self, count: int) -> Any:
        return self._take(self._integer, count).astype(np.int64)

    def values(self, count: int) -> Any:
        return self._take(">f8", count).astype(np.float64)

    def _take(self, dtype: str, count: int) -> Any:
        start, self._at = self._at, self._at + count * np.dtype(dtype).itemsize
        if count < 0:
            raise ValueError("a size is negative")
        if self._at > len(self._data):
            raise ValueError("it is too short for the sizes that it declares")
        return np.frombuffer(self._data, dtype, count, start)


def _objects(cursor: _Cursor, path: Path) -> Iterator[Any]:
    for _ in range(_MAX_OBJECTS):
        kind, rows = cursor.integers(2).tolist()
        if kind == _MATRIX:
            yield _matrix(cursor, rows, path)
        elif kind == _VECTOR:
            yield cursor.values(rows)
        elif kind == _INDEX_SET:
            cursor.integers(rows)
        else:
            raise ValueError("it goes on with something that is no matrix or vector")
        if cursor.at_end:
            return
    raise InputError(f"{path}: it holds over {_MAX_OBJECTS} objects. Save the one you need alone.")


def _matrix(cursor: _Cursor, rows: int, path: Path) -> Matrix:
    columns, entries = cursor.integers(2).tolist()
    if min(rows, columns) < 0:
        raise ValueError("a size is negative")
    if entries == _DENSE:
        values = cursor.values(rows * columns)
        check_sparse_shape(path, (rows, columns), values.size)
        return values.reshape(rows, columns)
    lengths, column = cursor.integers(rows), cursor.integers(entries)
    check_sparse_shape(path, (rows, columns), entries)
    if ((lengths < 0) | (lengths > entries)).any() or lengths.sum() != entries:
        raise ValueError("the rows' lengths do not add up to the number of entries")
    if ((column < 0) | (column >= columns)).any():
        raise ValueError("a column index lies outside the matrix")
    starts = np.concatenate([[0], lengths.cumsum()])
    return sparse.csr_array((cursor.values(entries), column, starts), shape=(rows, columns))
