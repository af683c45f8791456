"""A walk over the elements of a MATLAB v5 to v7 file, for what SciPy's reader cannot be asked.

That reader crashes on some damage and inflates without a bound. Its `whosmat` fails on any file
that holds an object, such as a string, a datetime or a table.
"""

import io
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from dcg_net.files.limits import check_inflated
from dcg_net.files.source import CHUNK_BYTES

_HEADER_BYTES = 128
_OPENING_BYTES = 1024
"""Enough of a variable for its class, shape and name."""

_MATRIX, _COMPRESSED = 14, 15
_PART_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}
_SPARSE_CLASS, _NUMERIC_CLASSES, _OBJECT_CLASS = 5, range(5, 16), 17
_LOGICAL_FLAG, _COMPLEX_FLAG = 0x200, 0x800


class Variable(NamedTuple):
    name: str
    shape: tuple[int, ...]
    kind: str
    """As `whosmat` says it, but "double" for any dense numbers and "other" for the rest."""


def list_variables(file: BinaryIO, path: Path) -> list[Variable]:
    found = []
    for order, kind, end in _elements(file, path):
        opening = file.read(min(end - file.tell(), 4 * _OPENING_BYTES))
        if kind == _COMPRESSED:
            opening = zlib.decompressobj().decompress(opening, _OPENING_BYTES)[8:]
        found.append(_describe(io.BytesIO(opening), order))
    return [variable for variable in found if variable.name]  # objects' contents have none


def check_elements(file: BinaryIO, path: Path) -> None:
    """Look for damage, and measure what the variables inflate to without keeping any of it."""
    total = 0
    for order, kind, end in _elements(file, path):
        if kind == _MATRIX:  # a compressed one is covered by zlib's checksum
            _check_parts(file, end, order)
        inflater = zlib.decompressobj()
        while kind == _COMPRESSED and not inflater.eof:
            packed = inflater.unconsumed_tail or file.read(min(CHUNK_BYTES, end - file.tell()))
            if not packed:
                break
            total += len(inflater.decompress(packed, CHUNK_BYTES))
            check_inflated(path, total)


def _elements(file: BinaryIO, path: Path) -> Iterator[tuple[str, int, int]]:
    """The byte order, and each element's type and end, with `file` at its start."""
    file.seek(0)
    order = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">"
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        end = file.tell() + size
        if end > path.stat().st_size:
            raise ValueError("it is cut short")
        yield order, kind, end
        file.seek(end)


def _describe(opening: BinaryIO, order: str) -> Variable:
    def part() -> bytes:
        kind, size = struct.unpack(f"{order}II", tag := opening.read(8))
        return tag[4 : 4 + (kind >> 16)] if kind >> 16 else opening.read(size + -size % 8)[:size]

    (flags,) = struct.unpack_from(f"{order}I", part())
    number = flags & 0xFF
    sizes = b"" if number == _OBJECT_CLASS else part()
    kind = "sparse" if number == _SPARSE_CLASS else "double"
    kind = "logical" if flags & _LOGICAL_FLAG else kind
    shape = struct.unpack(f"{order}{len(sizes) // 4}I", sizes)
    return Variable(
        part().decode("latin-1"), shape, kind if number in _NUMERIC_CLASSES else "other"
    )


def _check_parts(file: BinaryIO, end: int, order: str) -> None:
    """SciPy crashes the process on an array with a part missing, or of an unknown type."""
    flags = struct.unpack(f"{order}4I", file.read(16))[2]
    if flags & 0xFF not in _NUMERIC_CLASSES:
        return
    # Dimensions and name; row indices and column starts if sparse; real and imaginary values.
    parts = 2 + 2 * (flags & 0xFF == _SPARSE_CLASS) + 1 + bool(flags & _COMPLEX_FLAG)
    for _ in range(parts):
        kind, size = struct.unpack(f"{order}II", file.read(8))
        if not kind >> 16:  # otherwise the part is small, and lies within its tag
            file.seek(size + -size % 8, os.SEEK_CUR)
        if kind & 0xFFFF not in _PART_TYPES or file.tell() > end + 7:
            raise ValueError("a variable is damaged")
