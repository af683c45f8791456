"""Numbers in the columns that a Fortran format lays out, such as (16I5) or (1P,4D20.12).

Fortran reads by column, so its fields may touch. Programs in other languages declare a format and
then keep only roughly to it: SciPy's fields are a column short. So a line is split at its spaces if
that gives the right count of numbers, and is cut by column only if it has exactly the right length.
"""

import math
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dcg_net.errors import InputError
from dcg_net.files.source import at_line, quoted

_SCALE = re.compile(r"([-+]?[0-9]{1,2})P,?")
_FORMAT = re.compile(
    r"\((?P<count>[1-9]\d{0,5})?(?:\((?:(?P<gap>\d{1,2})X,)?)?(?P<letter>[IFDG]|E[SN]?)"
    r"(?P<width>[1-9]\d?)(?:\.(?P<decimals>\d{1,2})(?:E\d)?)?\)?\)",
    re.ASCII,
)
_WHOLE = re.compile(r"[-+]?[0-9]{1,18}")
# An exponent may lack its letter, and old compilers leave a blank for its plus sign.
_REAL = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:(?:[EDQ] ?|(?=[-+]))([-+]?\d{1,4}))?", re.ASCII)
_PLAIN_WHOLES = re.compile(r"(?:\s*+\d{1,18}+(?!\S))++\s*", re.ASCII)
_PLAIN_REALS = re.compile(r"(?:\s*+-?\d?\.\d++[ED][-+]\d\d(?!\S))++\s*", re.ASCII)
_BEFORE_A_SIGN = re.compile(r"(?<=\d)(?=[-+]\d?\.)")

Lines = Iterator[tuple[int, str]]
"""Each with its number, in upper case, and with its line end if it has one."""


@dataclass(frozen=True)
class Format:
    text: str
    count: int
    letter: str
    width: int
    decimals: int
    scale: int
    """The k of kP."""

    def read(self, lines: Lines, total: int, what: str, path: Path) -> Any:
        """An array of `total` numbers, which begin on a new line. It grows only as they come."""
        numbers: array[Any] = array("q" if self.letter == "I" else "d")
        while (left := total - len(numbers)) > 0:
            line, text = next(lines, (0, ""))
            if not line:
                raise InputError(
                    f"{path}: it ends after {len(numbers)} of its {total} {what}. Copy the file "
                    "again if it was cut short, or correct the header."
                )
            numbers.extend(self._numbers(text, min(left, self.count), what, path, line))
        return np.array(numbers)

    @cached_property
    def _plain(self) -> tuple[re.Pattern[str], type]:
        return (_PLAIN_WHOLES, int) if self.letter == "I" else (_PLAIN_REALS, float)

    def _numbers(self, text: str, count: int, what: str, path: Path, line: int) -> list[Any]:
        pattern, kind = self._plain
        words = text.replace("D", "E").split(maxsplit=count)
        if len(words) == count and pattern.fullmatch(text):
            return list(map(kind, words))
        spelling = _WHOLE if self.letter == "I" else _REAL
        for words in self._splittings(text.rstrip(), count):
            if len(words) == count and all(map(spelling.fullmatch, words)):
                if not text.endswith("\n") and self._is_cut(text, words):
                    raise at_line(
                        path,
                        line,
                        f"the file ends within {quoted(words[-1])}. Copy it again if it was cut "
                        "short, or end it with a line break.",
                    )
                return [self._number(word, path, line) for word in words]
        raise at_line(
            path,
            line,
            f"{quoted(text)} is not {count} of the {what} in the format {self.text}. Fill in "
            "every field with a finite number, with no decimal comma, and keep the columns.",
        )

    def _splittings(self, text: str, count: int) -> Iterator[list[str]]:
        yield text.split(maxsplit=count)
        if len(text) == count * self.width:
            yield [text[k : k + self.width].strip() for k in range(0, len(text), self.width)]
        yield _BEFORE_A_SIGN.sub(" ", text, count).split(maxsplit=count)

    def _is_cut(self, text: str, words: list[str]) -> bool:
        if len(text) == len(words) * self.width:
            return False
        return not re.search(r"\d[ED]?[-+]\d\d+$", words[-1])

    def _number(self, word: str, path: Path, line: int) -> float:
        if self.letter == "I":
            return int(word)
        match = _REAL.fullmatch(word)
        assert match is not None
        digits, exponent = match.groups()
        # Fortran would put the point in, or undo kP, where the program that wrote this did neither.
        no_point = "." not in digits and self.decimals
        if float(digits) and (no_point or (self.scale and not exponent and self.letter != "F")):
            raise at_line(
                path,
                line,
                f"under the format {self.text}, Fortran and other programs read {quoted(word)} as "
                "different numbers. Write it with a decimal point and an exponent.",
            )
        value = float(f"{digits}e{exponent or -self.scale}")
        if not math.isfinite(value):
            raise at_line(path, line, f"{quoted(word)} is not finite. Every entry must be.")
        return value


def parse_format(text: str, path: Path, line: int) -> Format:
    bare = "".join(text.split())
    scale = _SCALE.search(bare)
    if not (parts := _FORMAT.fullmatch(_SCALE.sub("", bare, count=1))):
        raise at_line(
            path,
            line,
            f"the format {quoted(text)} is not one field, repeated. Write the file with a format "
            "such as (10I8) or (1P,3E25.16).",
        )
    return Format(
        text=bare,
        count=int(parts["count"] or 1),
        letter=parts["letter"],
        width=int(parts["width"]) + int(parts["gap"] or 0),
        decimals=int(parts["decimals"] or 0),
        scale=int(scale[1]) if scale else 0,
    )
