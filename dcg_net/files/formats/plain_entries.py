"""SciPy's Matrix Market parser, made to prove that it has read each line in full.

That parser takes a value as far as it understands it and drops the rest of the line: 1.5D+03
becomes 1.5, and 1,5 becomes 1. So it is told that the entries are complex, and each line is given
the imaginary part `nan`, which the file itself may not spell. The parser gets to that NaN only if
nothing is left between the value and the end of the line.

It also needs no space between two fields, and would read `1 2.5` as 1, 2 and 0.5. So the words are
counted. No line that yields the NaN has more words than fields, and so if the totals agree, none
has fewer.
"""

import re
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

_PIECE_BYTES = 2**18
_SEAL = b" nan"
_FORBIDDEN = b"nN\0"  # a NaN of the file's own, and a byte that crashes the parser
_BLANK_LINES = re.compile(rb"^[ \t\r]*\n", re.MULTILINE)


def read_plain(
    file: BinaryIO, shape: tuple[int, int], count: int, positions: int
) -> tuple[Any, Any, Any] | None:
    """Rows, columns and values of the `count` entries left in `file`; None if any is not plain.

    `positions` is the number of indices before each value: 2, or 0 in an array.
    """
    from scipy.io import mmread

    layout = "coordinate" if positions else "array"
    sizes = f"{shape[0]} {shape[1]} {count}" if positions else f"{count} 1"
    # Declared general, the entries are not mirrored.
    header = f"%%MatrixMarket matrix {layout} complex general\n{sizes}\n".encode()
    stream = _SealedStream(header, file, positions + 1)
    try:
        read = mmread(stream, spmatrix=False)
    except (ValueError, OverflowError):
        return None
    row, column, values = (read.row, read.col, read.data) if positions else (None, None, read[:, 0])
    return (row, column, values.real) if stream.complete and np.isnan(values.imag).all() else None


def _sealed(piece: bytes, fields: int) -> bytes | None:
    """Whole lines with the seal on each, if they have `fields` words for each line."""
    sealed = piece.replace(b"\n", _SEAL + b"\n")
    visible = np.frombuffer(piece, np.uint8) > ord(" ")
    words = np.count_nonzero(visible[:-1] > visible[1:])
    lines = (len(sealed) - len(piece)) // len(_SEAL)
    return sealed if words == fields * lines else None


class _SealedStream:
    """What SciPy reads. It ends early, and is not `complete`, at a piece that is not plain."""

    def __init__(self, header: bytes, file: BinaryIO, fields: int) -> None:
        self.complete = False
        self._pieces = self._seal(header, file, fields)

    def read(self, size: int = -1) -> bytes:
        return next(self._pieces, b"")

    def _seal(self, header: bytes, file: BinaryIO, fields: int) -> Iterator[bytes]:
        yield header
        while piece := file.read(_PIECE_BYTES) + file.readline():
            if any(code in piece for code in _FORBIDDEN):
                return
            if not piece.endswith(b"\n"):
                piece += b"\n"
            piece = piece.replace(b"D", b"e").replace(b"d", b"e")  # Fortran's exponents
            sealed = _sealed(piece, fields) or _sealed(_BLANK_LINES.sub(b"", piece), fields)
            if sealed is None:
                return
            if sealed:  # nothing at all would be taken for the end
                yield sealed
        self.complete = True
