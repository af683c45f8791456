"""Harwell-Boeing and Rutherford-Boeing files: a sparse matrix by columns, in Fortran's formats.

    a title
    how many lines each part has; a fifth count is for right-hand sides
    the type, such as RSA, and the numbers of rows, columns and entries
    the formats of pointers, row indices, values and right-hand sides
    if there are right-hand sides: their type and number

SciPy's `hb_read` takes neither symmetric files nor right-hand sides.
"""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.files.formats.fortran import Format, Lines, parse_format
from dcg_net.files.formats.triangles import mirrored
from dcg_net.files.limits import check_sparse_shape
from dcg_net.files.source import as_text, at_line, quoted
from dcg_net.values.arrays import ONLY_REAL, Matrix

SUFFIXES = (".rb", ".hb", ".rsa", ".rua")
"""A file is known by its header. With one of these endings, it is nothing else."""

_HEAD_BYTES = 4096
_HEADER = re.compile(
    rb"^(?P<lines>(?:[ \t]*+\d{1,18}+){3,5})[ \t]*+\n\s*+"
    rb"(?P<type>[RICPQ][SUHZR][AE])(?P<sizes>(?:[ \t]++\d{1,18}+){3,4})[ \t]*+\n\s*+(?=\()",
    re.IGNORECASE | re.MULTILINE,
)
_FORMATS = re.compile(r"\((?:[^()]|\([^()]*\))*\)")
_RHS_HEADER = re.compile(r"\s*([FM])[A-Z ]{0,2}\s+([0-9]{1,18})(?:\s+([0-9]{1,18}))?\s*")
_MIRROR_SIGNS = {"S": 1, "H": 1, "Z": -1}


def is_boeing(data: bytes) -> bool:
    return _HEADER.search(data, 0, _HEAD_BYTES) is not None


def parse_boeing(data: bytes, path: Path) -> dict[str, Any]:
    """The matrix as `A`, and any right-hand sides as the columns of `b`."""
    if not (header := _HEADER.search(data, 0, _HEAD_BYTES)):
        raise InputError(
            f"{path}: it has no Harwell-Boeing header: a title, the counts of lines, a type such "
            "as RSA with the sizes, and the formats. Copy it again, or check its ending."
        )
    kind, line = header["type"].decode().upper(), data.count(b"\n", 0, header.start("type")) + 1
    rows, columns, entries = map(int, header["sizes"].split()[:3])
    _check_type(kind, rows, columns, path, line)
    check_sparse_shape(path, (rows, columns), min(entries, len(data)))

    lines = _lines(data, header.end())
    has_rhs = any(map(int, header["lines"].split()[4:]))
    pointers, indices, values, *rhs = _formats(*next(lines), 3 + has_rhs, path)
    rhs_header = _rhs_header(*next(lines, (line + 2, "")), path) if has_rhs else None
    A = _by_columns(lines, (rows, columns), entries, (pointers, indices, values), path)
    if sign := _MIRROR_SIGNS.get(kind[1]):
        words = f"its type is {kind}", f"{kind[0]}UA"
        A = mirrored((A.row, A.col, A.data), rows, sign, path, words)
    if not (rhs_header and rhs_header[1]):
        return {"A": A}
    # Starting guesses and solutions may follow.
    storage, count, entries = rhs_header
    check_sparse_shape(path, (rows, count), len(data))
    if storage == "M":
        b = _by_columns(lines, (rows, count), entries, (pointers, indices, rhs[0]), path)
    else:
        b = rhs[0].read(lines, rows * count, "right-hand sides", path).reshape(count, rows).T
    return {"A": A, "b": b}


def _check_type(kind: str, rows: int, columns: int, path: Path, line: int) -> None:
    if kind[0] == "C":
        cause = f"the entries are complex, {ONLY_REAL}"
    elif kind[0] in "PQ":
        cause = "it says where the entries are, but holds no values. Use a file of type RSA or RUA."
    elif kind[2] == "E":
        cause = "it lists the elements' matrices. Assemble them, and save it as RSA or RUA."
    elif kind[1] in _MIRROR_SIGNS and rows != columns:
        cause = f"the matrix must be square, but is {rows} × {columns}. Correct the header."
    else:
        return
    raise at_line(path, line, f"the type is {kind}, so {cause}")


def _lines(data: bytes, start: int) -> Lines:
    stream = io.BytesIO(data)
    stream.seek(start)
    for number, raw in enumerate(stream, data.count(b"\n", 0, start) + 1):
        if not raw.isspace():
            yield number, as_text(raw).upper()


def _formats(line: int, text: str, count: int, path: Path) -> list[Format]:
    formats = [parse_format(one, path, line) for one in _FORMATS.findall(text[:200])[:count]]
    if len(formats) < count or any(one.letter != "I" for one in formats[:2]):
        raise at_line(
            path,
            line,
            f"{quoted(text)} must be {count} formats, the first two of them for whole numbers. "
            "Correct the header.",
        )
    return formats


def _rhs_header(line: int, text: str, path: Path) -> tuple[str, int, int]:
    """F if they are full or M if sparse, how many there are, and the entries of sparse ones."""
    if not (parts := _RHS_HEADER.fullmatch(text[:200])):
        raise at_line(
            path,
            line,
            f"the header counts lines of right-hand sides, but {quoted(text)} is not their type "
            "and number, such as 'F 1'. Correct the header.",
        )
    return parts[1], int(parts[2]), int(parts[3] or 0)


def _by_columns(
    lines: Lines, shape: tuple[int, int], entries: int, formats: tuple[Format, ...], path: Path
) -> Matrix:
    starts = formats[0].read(lines, shape[1] + 1, "column pointers", path) - 1
    lengths = np.diff(starts)
    if starts[0] != 0 or starts[-1] != entries or (lengths < 0).any():
        raise InputError(
            f"{path}: its column pointers must rise from 1 to {entries + 1}, for the {entries} "
            "entries that it declares. Correct the header, or write the file again."
        )
    row = formats[1].read(lines, entries, "row indices", path) - 1
    if (outside := (row < 0) | (row >= shape[0])).any():
        raise InputError(
            f"{path}: entry {outside.argmax() + 1} is in row {row[outside][0] + 1}, but rows count "
            f"from 1 to {shape[0]}. Correct the header, or write the file again."
        )
    values = formats[2].read(lines, entries, "values", path).astype(np.float64)
    return sparse.coo_array((values, (row, np.repeat(np.arange(shape[1]), lengths))), shape=shape)
