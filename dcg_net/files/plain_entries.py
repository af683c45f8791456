"""SciPy's Matrix Market parser, given only lines that it reads in full.

That parser takes a value as far as it understands it and drops the rest of the line: 1.5D+03
becomes 1.5, and 1,5 becomes 1. So each piece of a file is checked on its way in, which a regular
expression would do several times more slowly than the parser reads.

The check follows all lines of a piece at once. Each class of character is one long integer, with
a bit for each byte, and so are the cursors, one on each line. Adding the cursors to a class
carries every one of them past the run of such characters that it stands on. A cursor that does not
find what the format requires is dropped, and all must arrive at the ends of their lines.
"""

from collections.abc import Iterator
from functools import reduce
from operator import or_
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

Bits = NDArray[Any]
"""One long integer in 64-bit words, the lowest first."""

_PIECE_BYTES = 2**20
_RESPELLED = b"\t\rDd"
_RESPELLING = bytes.maketrans(_RESPELLED, b"  ee")


def read_plain(
    file: BinaryIO, shape: tuple[int, int], count: int, positions: int
) -> tuple[Any, Any, Any] | None:
    """Rows, columns and values of the `count` entries left in `file`; None if any is not plain.

    `positions` is the number of indices before each value: 2, or 0 in an array.
    """
    from scipy.io import mmread

    layout = "coordinate" if positions else "array"
    sizes = f"{shape[0]} {shape[1]} {count}" if positions else f"{count} 1"
    # Declared general and real, the entries are neither mirrored nor cut to whole numbers.
    header = f"%%MatrixMarket matrix {layout} real general\n{sizes}\n".encode()
    stream = _CheckedStream(header, file, positions)
    try:
        read = mmread(stream, spmatrix=False)
    except (ValueError, OverflowError):
        return None
    if not stream.complete:
        return None
    return (read.row, read.col, read.data) if positions else (None, None, read.reshape(-1))


def is_plain(piece: bytes, positions: int) -> bool:
    """Whether each line is blank, or is `positions` whole numbers and then one decimal number."""
    digit, space, end, point, sign, letter = _classes(piece, " ", "\n", ".", "-+", "eE")

    at = _step(end)
    at[0] |= 1
    at = _skip(at, space)
    blank = at & end
    for _ in range(positions):
        at = _skip(_skip(at & digit, digit) & space, space)
    at = at & (digit | point) | _step(at & sign)
    whole = _skip(at & digit, digit)
    at = _skip(_step(whole & point) | _step(at & point) & digit, digit) | whole & ~point
    exponent = _step(at & letter)
    at = at & ~letter | _skip((exponent | _step(exponent & sign)) & digit, digit)
    return np.array_equal((_skip(at & space, space) | at) & end | blank, end)


def _classes(piece: bytes, *kinds: str) -> list[Bits]:
    """Where the digits are, and then where each kind of characters is."""
    codes = np.frombuffer(piece, np.uint8)
    padded = np.empty(-(-codes.size // 64) * 64, np.bool_)
    padded[codes.size :] = False
    mask = padded[: codes.size]

    def where(compare: np.ufunc, values: NDArray[np.uint8], code: int) -> Bits:
        compare(values, code, out=mask)
        return np.packbits(padded, bitorder="little").view("<u8")

    digit = where(np.less, np.subtract(codes, ord("0"), out=mask.view(np.uint8)), 10)
    classes = [digit]
    for kind in kinds:
        # Searching for a character is far quicker than comparing.
        found = [where(np.equal, codes, code) for code in kind.encode() if code in piece]
        classes.append(reduce(or_, found) if found else np.zeros_like(digit))
    return classes


def _step(cursors: Bits) -> Bits:
    moved = cursors << 1
    moved[1:] |= cursors[:-1] >> 63
    return moved


def _skip(cursors: Bits, run: Bits) -> Bits:
    """Move past `run`. Stray bits are left on its characters, for the next mask to remove."""
    total = cursors + run
    # A run that fills a whole word loses its cursor, which only sends the file the slow way.
    total[1:] += total[:-1] < run[:-1]
    return total


class _CheckedStream:
    """What SciPy reads. It ends early, and is not `complete`, at a piece that is not plain."""

    def __init__(self, header: bytes, file: BinaryIO, positions: int) -> None:
        self.complete = False
        self._pieces = self._checked(header, file, positions)

    def read(self, size: int = -1) -> bytes:
        return next(self._pieces, b"")

    def _checked(self, header: bytes, file: BinaryIO, positions: int) -> Iterator[bytes]:
        yield header
        # Once it has freed a block this large, glibc keeps the check's temporaries in the heap.
        # Otherwise it returns them after every piece, and page faults cost more than the check.
        np.empty(8 * _PIECE_BYTES, np.uint8)
        while piece := file.read(_PIECE_BYTES) + file.readline():
            if not piece.endswith(b"\n"):
                piece += b"\n"
            if any(code in piece for code in _RESPELLED):
                piece = piece.translate(_RESPELLING)
            if not is_plain(piece, positions):
                return
            yield piece
        self.complete = True
