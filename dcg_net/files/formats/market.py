"""Matrix Market files.

Plain entries go through SciPy's fast parser. Any others are read one by one, which either
understands them or names the line.
"""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.files.formats.numerals import decimal_mark, to_number
from dcg_net.files.formats.plain_entries import read_plain
from dcg_net.files.formats.triangles import mirrored
from dcg_net.files.limits import check_sparse_shape
from dcg_net.files.source import as_text, at_line, quoted, read_utf8
from dcg_net.values.arrays import ONLY_REAL, Matrix

_BANNER = re.compile(rb"\s*%+ ?MatrixMarket\b", re.IGNORECASE)
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_EMPTY_LINE = re.compile(rb"^[ \t]*\n", re.MULTILINE)
_HEAD_BYTES = 2**16

Entries = tuple[Any, Any, Any]
"""Rows and columns, counted from 0, and values. In an array, only the values mean anything."""


@dataclass(frozen=True)
class Header:
    shape: tuple[int, int]
    entries: int
    positions: int
    """How many indices stand before each value: none in an array, else 2, or 1 in a vector."""
    symmetry: str
    appended: int
    """The entries of vectors that follow the matrix, in Lis's extension of the format."""
    line: int
    """The number of the size line."""
    end: int
    """The offset of the first byte after it."""


def has_banner(data: bytes) -> bool:
    return _BANNER.match(data) is not None


def parse_header(data: bytes, path: Path) -> Header:
    lines = _lines(data, 0, 0)
    line, _, banner = next(lines, (1, 0, ""))
    if not has_banner(banner.encode(errors="replace")):
        raise at_line(
            path,
            line,
            "the Matrix Market banner is missing, so the meaning of the entries is unknown. Put "
            "'%%MatrixMarket matrix coordinate real general' first, or end it in 'symmetric' if "
            "one triangle is listed.",
        )
    kind, layout, symmetry = _banner_words(banner, path, line)
    line, end, text = next((item for item in lines if item[2][0] not in "%#"), (line, 0, ""))
    if not end:
        raise InputError(f"{path}: it ends before the size line. It was cut short; copy it again.")
    words = text.partition("%")[0].split()
    dimensions = 1 if kind == "vector" else 2
    counts = {"array": (dimensions,), "coordinate": (1, 2) if kind == "vector" else (3, 5)}[layout]
    if len(words) not in counts or not all(re.fullmatch(r"\+?[0-9]{1,18}", w) for w in words):
        wanted = ("length" if kind == "vector" else "rows, columns") + (
            ", entries" if layout == "coordinate" else ""
        )
        raise at_line(path, line, f"{quoted(text)} is no size line. It must give: {wanted}.")
    sizes = [int(word) for word in words]
    rows, columns = sizes[0], 1 if kind == "vector" else sizes[1]
    sign = _MIRROR_SIGNS[symmetry]
    if sign and rows != columns:
        raise at_line(
            path, line, f"a {rows} × {columns} matrix cannot be {symmetry}. Declare it 'general'."
        )
    entries = rows * (rows + sign) // 2 if sign else rows * columns
    return Header(
        shape=(rows, columns),
        entries=sizes[dimensions] if len(sizes) > dimensions else entries,
        positions=dimensions if layout == "coordinate" else 0,
        symmetry=symmetry,
        appended=rows * sum(flag > 0 for flag in sizes[3:]),
        line=line,
        end=end,
    )


def read_market(path: Path) -> Matrix:
    """Like `parse_market`. A clean file is parsed as it is read, and never held in memory."""
    if path.is_file():
        with path.open("rb") as file, suppress(InputError):  # reported below, from decoded text
            header = parse_header(file.read(_HEAD_BYTES), path)
            if header.end < _HEAD_BYTES and (entries := _plain_entries(file, header, path)):
                return _assemble(entries, header, path)
    return parse_market(read_utf8(path), path)


def parse_market(data: bytes, path: Path) -> Matrix:
    """A dense or a sparse array, whose repeated entries are meant to be added."""
    header = parse_header(data, path)
    entries = _plain_entries(io.BytesIO(data), header, path) or _spelled_entries(data, header, path)
    return _assemble(entries, header, path)


def write_market(file: BinaryIO, matrix: Matrix, comment: str = "") -> None:
    """Write every entry, with the digits that bring it back exactly."""
    from scipy.io import mmwrite

    mmwrite(file, matrix, comment=comment, field="real", symmetry="general")


def _assemble(entries: Entries, header: Header, path: Path) -> Matrix:
    row, column, values = entries
    sign = _MIRROR_SIGNS[header.symmetry]
    if not header.positions:
        if not sign:
            return values.reshape(header.shape, order="F")
        dense = np.zeros(header.shape)
        row, column = np.triu_indices(header.shape[0], k=int(sign < 0))
        dense[row, column], dense[column, row] = sign * values, values
        return dense
    if sign:
        words = f"the banner says '{header.symmetry}'", "'general'"
        return mirrored(entries, header.shape[0], sign, path, words)
    if (starts := _row_starts(row, header.shape[0])) is not None:
        return sparse.csr_array((values, column, starts), shape=header.shape)
    return sparse.coo_array((values, (row, column)), shape=header.shape)


def _row_starts(row: Any, rows: int) -> Any | None:
    """CSR's pointers, if the entries need no sorting: every row is listed, and in order."""
    if not row.size or (row[1:] < row[:-1]).any():
        return None
    first = np.flatnonzero(row[1:] != row[:-1]) + 1
    if first.size + 1 < rows:
        return None
    starts = np.concatenate([[0], first, [row.size]])
    return starts.astype(row.dtype) if row.size < 2**31 else starts


def _lines(data: bytes, start: int, line: int) -> Iterator[tuple[int, int, str]]:
    """The number, end and text of each line from `start` on that is not blank."""
    stream = io.BytesIO(data)
    stream.seek(start)
    for number, raw in enumerate(stream, line + 1):
        if text := as_text(raw).strip():
            yield number, stream.tell(), text


def _banner_words(banner: str, path: Path, line: int) -> tuple[str, str, str]:
    words = banner.lower().partition("matrixmarket")[2].split()
    if "complex" in words:
        raise at_line(path, line, f"the entries are complex, {ONLY_REAL}")
    if "pattern" in words:
        raise at_line(
            path,
            line,
            "a 'pattern' file says where the entries are, but holds no values. "
            "Use a file with 'real' or 'integer' entries.",
        )
    allowed = (
        ("matrix", "vector"),
        ("coordinate", "array"),
        ("real", "integer", "double", "unsigned-integer"),
        tuple(_MIRROR_SIGNS),
    )
    for word, choices in zip([*words, "", "", "", ""], allowed, strict=False):
        if word not in choices:
            found = f"has {quoted(word)}" if word else "ends"
            raise at_line(
                path, line, f"the banner {found} where it needs one of: {', '.join(choices)}."
            )
    if len(words) > len(allowed):
        raise at_line(path, line, f"the banner ends in {quoted(words[4])}. Remove that word.")
    return words[0], words[1], words[3]


def _plain_entries(file: BinaryIO, header: Header, path: Path) -> Entries | None:
    """Check the declared sizes, and try the fast parser."""
    if header.entries * 2 * (header.positions + 1) > file.seek(0, io.SEEK_END) - header.end + 1:
        raise _too_few(header, "the file is too short to hold them", path)
    check_sparse_shape(path, header.shape, header.entries)
    if header.positions == 1 or header.appended or not header.entries:
        return None
    file.seek(header.end)
    return read_plain(file, header.shape, header.entries, header.positions)


def _spelled_entries(data: bytes, header: Header, path: Path) -> Entries:
    def entries() -> Iterator[tuple[int, list[str]]]:
        for line, _, text in _lines(data, header.end, header.line):
            if text[0] not in "%#":
                words = re.split(r"\s+[%#]", text)[0].split()
                yield from [(line, words)] if header.positions else ((line, [w]) for w in words)

    mark = "."
    if data.find(b",", header.end) >= 0:
        mark = decimal_mark(((line, words[-1]) for line, words in entries()), path, ".")
    places = np.zeros((2, header.entries), np.int64)
    values = np.zeros(header.entries)
    count = 0
    for count, (line, words) in enumerate(entries(), 1):
        if count > header.entries + header.appended:
            raise at_line(
                path,
                line,
                f"there are more entries than the {header.entries} that line {header.line} "
                "declares. Correct the size line.",
            )
        if count > header.entries:
            continue
        if len(words) != header.positions + 1:
            wanted = "a row, a column" if header.positions == 2 else "a row"
            raise at_line(path, line, f"{quoted(' '.join(words))} must be {wanted} and a value.")
        for axis, word in enumerate(words[:-1]):
            places[axis, count - 1] = _position(word, axis, header, path, line)
        values[count - 1] = to_number(words[-1], mark, path, line)
    if count < header.entries:
        raise _too_few(header, f"the file holds {count}{_first_gap(data, header)}", path)
    return places[0], places[1], values


def _position(word: str, axis: int, header: Header, path: Path, line: int) -> int:
    position = to_number(word, ".", path, line)
    if not position.is_integer() or not 1 <= position <= header.shape[axis]:
        raise at_line(
            path,
            line,
            f"{('row', 'column')[axis]} {word} is not a whole number from 1 to "
            f"{header.shape[axis]}. Matrix Market counts from 1, up to the declared size.",
        )
    return int(position) - 1


def _first_gap(data: bytes, header: Header) -> str:
    """In an array, an empty line is what a spreadsheet makes of an empty cell."""
    gap = None if header.positions else _EMPTY_LINE.search(data, header.end)
    line = gap and data.count(b"\n", 0, gap.end())
    return f", and line {line} is empty" if line else ""


def _too_few(header: Header, found: str, path: Path) -> InputError:
    return at_line(
        path,
        header.line,
        f"it declares {header.entries} entries, but {found}. "
        "Copy the file again if it was cut short, or correct the size line.",
    )
