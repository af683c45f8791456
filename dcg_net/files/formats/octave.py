"""Octave's own text format, which its `save` writes unless told otherwise.

    # name: A
    # type: sparse matrix
    # nnz: 1
    # rows: 2
    # columns: 2
    1 1 0.5

Cells, structs and functions hold variables that are written in just this way, and text may hold
any line at all. So each is walked through by its declared size, lest a part pass for a variable.
"""

import io
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.files.formats.suitesparse import PROBLEM, PROBLEM_FIELDS
from dcg_net.files.limits import check_inflated, check_sparse_shape
from dcg_net.files.source import as_text, at_line, parsing, quoted

_HEAD_BYTES = 4096
_MAX_DEPTH = 64
_RANGE_ROUNDING = 3 * 2.0**-52
_OPENING = re.compile(
    rb"^[ \t]*+[#%] ?(?:Created by Octave [^\n]*+\s*+\Z|name: \w+\s*\n\s*+[#%] ?type: [\w ]*"
    rb"(?:matrix|scalar|range|string|cell|struct|bool|handle|index)[ \t]*$)",
    re.MULTILINE | re.IGNORECASE,
)
_NEXT_NAME = re.compile(rb"^[ \t]*+[#%] ?name:", re.MULTILINE)
_NEXT_KEYWORD = re.compile(rb"^[ \t]*+[#%]", re.MULTILINE)
_KEYWORD = re.compile(rb"\s*+[#%] ?(\w+):([^\n]*)\n?")
_REMARK = re.compile(rb"\s*+[#%] ?base, ?limit, ?increment[^\n]*\n")
_LINE = re.compile(rb"\s*+([^\n]*)\n?")
_NUMBER = re.compile(rb"[-+]?(?:(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?|Inf|NaN|NA)", re.I)
_NUMERIC = re.compile(
    r"(?:(?:float|bool|u?int\d+) )?(?:scalar|matrix)|bool|(?:float )?diagonal matrix"
    r"|sparse (?:bool )?matrix|(?:double_)?range|permutation matrix"
)


def is_octave(data: bytes) -> bool:
    return _OPENING.search(data[:_HEAD_BYTES]) is not None


def parse_octave(data: bytes, path: Path) -> dict[str, Any]:
    """The variables by name, as `read_mat` gives them."""
    reader, variables = _Reader(data, path), {}
    first = _NEXT_NAME.search(data)
    reader.at = first.start() if first else len(data)
    while reader.has_more():
        with parsing(path, "Octave"):  # NumPy refuses some shapes that no array can have
            name, value = reader.variable(0)
        is_struct = isinstance(value, dict)
        variables[name] = None if is_struct else value
        if is_struct and name == PROBLEM:
            fields = {key: value.get(key) for key in PROBLEM_FIELDS}
            variables |= {f"{name}.{k}": v for k, v in fields.items() if hasattr(v, "dtype")}
    return variables


class _Reader:
    def __init__(self, data: bytes, path: Path) -> None:
        self.at, self._data, self._path = 0, data, path
        self._spelled_out = 0
        """The entries of all ranges so far, each of which takes only a line of the file."""

    def has_more(self) -> bool:
        return bool(self._peek_line()[1])

    def variable(self, depth: int) -> tuple[str, Any]:
        """Its name, and an array, a struct's fields, or None."""
        if depth > _MAX_DEPTH:
            raise self._error("cells or structs lie too deep in one another")
        name, kind = self._keyword("name"), self._keyword("type").removeprefix("global ")
        if _NUMERIC.fullmatch(kind):
            return name, self._numbers(kind)
        if kind == "lazy_index":  # what `find` returns
            return name, self.variable(depth + 1)[1]
        if kind in ("scalar struct", "struct", "cell"):
            size = math.prod(self._shape())
            count = size if kind == "cell" else self._count("length")
            parts = dict(self.variable(depth + 1) for _ in range(count))
            return name, parts if kind == "scalar struct" else None
        if kind.endswith("string"):
            self._skip_text()
        else:
            self._skip_other(depth)
        return name, np.zeros(1, complex) if "complex" in kind else None  # refused as complex

    def _numbers(self, kind: str) -> Any:
        if kind.endswith("range"):
            return self._range()
        if kind.startswith("sparse"):
            values = self._sparse()
        elif kind.startswith("permutation"):
            values = self._permutation()
        elif "diagonal" in kind:
            shape = self._shape()
            diagonal, at = self._table(min(shape), 1)[:, 0], np.arange(min(shape))
            check_sparse_shape(self._path, shape, diagonal.size)
            values = sparse.coo_array((diagonal, (at, at)), shape=shape)
        elif not kind.endswith("matrix"):
            values = self._table(1, 1)
        elif self._is_next("ndims"):
            shape = self._shape()
            values = self._table(math.prod(shape), 1).reshape(shape, order="F")
        else:
            values = self._table(*self._shape())
        with np.errstate(over="ignore"):
            return values.astype(bool if "bool" in kind else "f4" if "float" in kind else "f8")

    def _sparse(self) -> Any:
        count, shape = self._count("nnz"), self._shape()
        start, entries = self.at, self._table(count, 3)
        check_sparse_shape(self._path, shape, count)
        places = entries[:, :2]
        bad = ~((places >= 1) & (places <= shape) & (places == np.floor(places))).all(axis=1)
        if bad.any():
            self.at = start
            for _ in range(bad.argmax()):
                self.at = self._peek_line().end()
            raise self._error(f"this is no place in a {shape[0]} × {shape[1]} matrix")
        return sparse.coo_array((entries[:, 2], tuple(places.T.astype(np.int64) - 1)), shape=shape)

    def _permutation(self) -> Any:
        """Octave lists the row of each column's 1, or with `orient: r` the column of each row's."""
        size, by_rows = self._count("size"), self._keyword("orient") == "r"
        start, places = self.at, self._table(size, 1)[:, 0] - 1
        if not np.array_equal(np.sort(places), order := np.arange(size)):
            self.at = start
            raise self._error(f"the numbers from here on are no permutation of 1 to {size}")
        matrix = sparse.coo_array((np.ones(size), (places.astype(np.int64), order)), (size, size))
        return matrix.T if by_rows else matrix

    def _range(self) -> Any:
        if remark := _REMARK.match(self._data, self.at):
            self.at = remark.end()
        ((base, limit, step),) = self._table(1, 3).tolist()
        steps = (limit - base) / step if step else math.nan
        if not abs(steps) < 2.0**63:
            return None
        # As in Octave, 0:0.1:0.3 reaches its limit despite rounding, and never passes it.
        count = max(math.floor((steps + 1) * (1 + _RANGE_ROUNDING)), 0)
        count += count > 0 and math.isclose(base + count * step, limit, rel_tol=_RANGE_ROUNDING)
        self._spelled_out += count
        check_inflated(self._path, 8 * self._spelled_out)
        values = base + step * np.arange(count)
        return (np.minimum if step > 0 else np.maximum)(values, limit)[None]

    def _table(self, rows: int, columns: int) -> Any:
        """The numbers up to the next keyword. Nothing is allocated for those that are not there."""
        following = _NEXT_KEYWORD.search(self._data, self.at)
        end = following.start() if following else len(self._data)
        body, values = self._data[self.at : end], None
        if not body.strip():
            values = None if rows * columns else np.zeros((rows, columns))
        elif body.isascii():
            with suppress(ValueError):
                body = re.sub(rb"\bNA\b", b"NaN", body) if b"NA" in body else body
                values = np.loadtxt(io.BytesIO(body), comments=None, ndmin=2)
        if values is None or values.shape != (rows, columns):
            raise self._error(self._fault(rows, columns, end))
        self.at = end
        if not following and body[-1:].strip():
            raise self._error("it ends with no line break, so its last number may be cut short")
        return values

    def _fault(self, rows: int, columns: int, end: int) -> str:
        """Go to the line at which the numbers are not as declared, and say how."""
        for count, line in enumerate(self._lines(end)):
            words = line.split()
            if bad := [word for word in words if not _NUMBER.fullmatch(word)]:
                return f"{quoted(as_text(bad[0]))} is not a number as Octave writes one"
            if len(words) != columns:
                return f"it has {len(words)} values, and not {columns}"
            if count == rows:
                return f"there are more than the {rows} lines of numbers that are declared"
        return f"the numbers end before the {rows} lines that are declared"

    def _lines(self, end: int) -> Iterator[bytes]:
        while (line := self._peek_line())[1] and line.start(1) < end:
            yield line[1]
            self.at = line.end()

    def _skip_text(self) -> None:
        if self._is_next("ndims"):
            self._skip_bytes(math.prod(self._shape()))
        else:
            for _ in range(self._count("elements")):
                self._skip_bytes(self._count("length"))
        # A change of encoding may have made the text longer than it says.
        following = _NEXT_NAME.search(self._data, self.at)
        self.at = following.start() if following else len(self._data)

    def _skip_bytes(self, count: int) -> None:
        end = self._data.find(b"\n", min(self.at + count, len(self._data)))
        self.at = end + 1 if end >= 0 else len(self._data)

    def _skip_other(self, depth: int) -> None:
        """Objects and anonymous functions give the number of their parts as `length`."""
        while self.has_more() and not self._is_next("name"):
            if self._is_next("length"):
                for _ in range(self._count("length")):
                    self.variable(depth + 1)
                return
            self.at = self._peek_line().end()

    def _shape(self) -> tuple[int, ...]:
        if not self._is_next("ndims"):
            return self._count("rows"), self._count("columns")
        count, line = self._count("ndims"), self._peek_line()
        if not re.fullmatch(rb"(?:\d{1,9}+\s*+){2,32}", line[1]) or len(line[1].split()) != count:
            raise self._error(f"{count} sizes were expected")
        self.at = line.end()
        return tuple(map(int, line[1].split()))

    def _count(self, keyword: str) -> int:
        start, text = self.at, self._keyword(keyword)
        if not re.fullmatch("[0-9]{1,18}", text):
            self.at = start
            raise self._error(f"{quoted(text)} is no count")
        return int(text)

    def _keyword(self, keyword: str) -> str:
        found = _KEYWORD.match(self._data, self.at)
        if not found or found[1] != keyword.encode():
            raise self._error(f"'# {keyword}:' was expected")
        self.at = found.end()
        return as_text(found[2]).strip()

    def _is_next(self, keyword: str) -> bool:
        found = _KEYWORD.match(self._data, self.at)
        return found is not None and found[1] == keyword.encode()

    def _peek_line(self) -> re.Match[bytes]:
        """The next line that is not blank, as group 1, which is empty at the end."""
        line = _LINE.match(self._data, self.at)
        assert line is not None
        return line

    def _error(self, cause: str) -> InputError:
        line = self._data.count(b"\n", 0, self._peek_line().start(1)) + 1
        return at_line(self._path, line, f"{cause}. Correct it, or save it again from Octave.")
