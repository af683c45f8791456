"""A walk over the elements of a MATLAB v5 to v7 file, for what SciPy's reader cannot be asked.

That reader crashes on some damage and inflates without a bound. Its `whosmat` fails on any file
that holds an object, such as a string, a datetime or a table. And it takes Octave's sparse logical
arrays for dense ones.
"""

import io
import os
import struct
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from dcg_net.files.limits import check_inflated
from dcg_net.files.source import CHUNK_BYTES

_HEADER_BYTES = 128
_OPENING_BYTES = 1024
"""Enough of a variable for its class, shape and name."""

_INT8, _INT32, _UINT32, _MATRIX, _COMPRESSED = 1, 5, 6, 14, 15
_PART_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}
_STRUCT_CLASS, _SPARSE_CLASS, _NUMERIC_CLASSES, _OBJECT_CLASS = 2, 5, range(5, 16), 17
_LOGICAL_FLAG, _COMPLEX_FLAG = 0x200, 0x800
_TAG_BYTES = 8


class Variable(NamedTuple):
    name: str
    shape: tuple[int, ...]
    kind: str
    """As `whosmat` says it, or "sparse logical". Any dense numbers are "double"."""


def list_variables(file: BinaryIO) -> list[Variable]:
    found = [_describe(_opening(file, kind, end), order) for order, kind, end in _elements(file)]
    return [variable for variable in found if variable.name]  # objects' contents have none


def check_elements(file: BinaryIO, path: Path) -> None:
    """Look for damage, and measure what the variables inflate to without keeping any of it."""
    total = 0
    for order, kind, end in _elements(file):
        if kind == _MATRIX:  # a compressed one is covered by zlib's checksum
            _check_parts(file, end, order)
        inflater = zlib.decompressobj()
        while kind == _COMPRESSED and not inflater.eof:
            packed = inflater.unconsumed_tail or file.read(min(CHUNK_BYTES, end - file.tell()))
            if not packed:
                break
            total += len(inflater.decompress(packed, CHUNK_BYTES))
            check_inflated(path, total)


def relabel_sparse_logicals(file: BinaryIO) -> BinaryIO:
    """The file, or a copy in memory in which Octave's sparse logical arrays have the class sparse.

    `check_elements` must have passed, since it bounds what is inflated here.
    """
    if all(variable.kind != "sparse logical" for variable in list_variables(file)):
        return file
    file.seek(0)
    copy = io.BytesIO()
    copy.write(file.read(_HEADER_BYTES))
    for order, kind, end in _elements(file):
        start = file.tell()
        is_affected = _describe(_opening(file, kind, end), order).kind == "sparse logical"
        file.seek(start - _TAG_BYTES)
        element = file.read(end - file.tell())
        if is_affected:
            whole = bytearray(
                zlib.decompress(element[_TAG_BYTES:]) if kind == _COMPRESSED else element
            )
            # The flags follow the variable's tag and their own.
            (flags,) = struct.unpack_from(f"{order}I", whole, 2 * _TAG_BYTES)
            struct.pack_into(f"{order}I", whole, 2 * _TAG_BYTES, flags & ~0xFF | _SPARSE_CLASS)
            element = bytes(whole)
        copy.write(element)
    return copy


def lift_fields(file: BinaryIO, struct_name: str, fields: Collection[str]) -> BinaryIO:
    """A file in memory whose variables are a struct's `fields`, each named STRUCT.FIELD.

    SciPy could only load the whole struct, with cells and all that `check_elements` cannot vouch
    for. That check must have passed, since it bounds what is inflated here.
    """
    file.seek(0)
    lifted = io.BytesIO()
    lifted.write(file.read(_HEADER_BYTES))
    for order, kind, end in _elements(file):
        start = file.tell()
        if _describe(_opening(file, kind, end), order) != (struct_name, (1, 1), "struct"):
            continue
        file.seek(start)
        stored = file.read(end - start)
        body = io.BytesIO(zlib.decompress(stored) if kind == _COMPRESSED else stored)
        body.seek(8 if kind == _COMPRESSED else 0)
        *_, width, names = (_part(body, order) for _ in range(5))
        (step,) = struct.unpack(f"{order}i", width)
        for k in range(0, len(names), step):
            name, value = names[k : k + step].partition(b"\0")[0].decode(), _part(body, order)
            if name in fields and value:
                lifted.write(_renamed(value, f"{struct_name}.{name}".encode(), order))
    return lifted


def _renamed(variable: bytes, name: bytes, order: str) -> bytes:
    def element(kind: int, content: bytes) -> bytes:
        return struct.pack(f"{order}II", kind, len(content)) + content + bytes(-len(content) % 8)

    parts = io.BytesIO(variable)
    flags, sizes, _ = (_part(parts, order) for _ in range(3))
    opening = element(_UINT32, flags) + element(_INT32, sizes) + element(_INT8, name)
    return element(_MATRIX, opening + parts.read())


def _opening(file: BinaryIO, kind: int, end: int) -> BinaryIO:
    opening = file.read(min(end - file.tell(), 4 * _OPENING_BYTES))
    if kind == _COMPRESSED:
        opening = zlib.decompressobj().decompress(opening, _OPENING_BYTES)[8:]
    return io.BytesIO(opening)


def _part(stream: BinaryIO, order: str) -> bytes:
    kind, size = struct.unpack(f"{order}II", tag := stream.read(8))
    return tag[4 : 4 + (kind >> 16)] if kind >> 16 else stream.read(size + -size % 8)[:size]


def _elements(file: BinaryIO) -> Iterator[tuple[str, int, int]]:
    """The byte order, and each element's type and end, with `file` at its start."""
    length = file.seek(0, os.SEEK_END)
    file.seek(0)
    order = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">"
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        end = file.tell() + size
        if end > length:
            raise ValueError("it is cut short")
        yield order, kind, end
        file.seek(end)


def _describe(opening: BinaryIO, order: str) -> Variable:
    (flags,) = struct.unpack_from(f"{order}I", _part(opening, order))
    number = flags & 0xFF
    sizes = b"" if number == _OBJECT_CLASS else _part(opening, order)
    shape = struct.unpack(f"{order}{len(sizes) // 4}I", sizes)
    name = _part(opening, order).decode("latin-1")
    if number not in _NUMERIC_CLASSES:
        kind = "struct" if number == _STRUCT_CLASS else "other"
    elif flags & _LOGICAL_FLAG:
        # Octave gives a sparse one the class uint8. It shows in row indices where bytes would be.
        (first_part,) = struct.unpack(f"{order}I", opening.read(4))
        is_sparse = number == _SPARSE_CLASS or first_part & 0xFFFF == _INT32
        kind = "sparse logical" if is_sparse else "logical"
    else:
        kind = "sparse" if number == _SPARSE_CLASS else "double"
    return Variable(name, shape, kind)


def _check_parts(file: BinaryIO, end: int, order: str) -> None:
    """Refuse an array with a missing part or an unknown type, on which SciPy would crash."""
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
