"""Numbers as Fortran codes and spreadsheets spell them."""

import math
import re
from collections.abc import Iterable
from pathlib import Path

from dcg_net.files.source import at_line, quoted

_GAPS = " '\u2019\u00a0\u202f\u2009"


def _spelling(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{other}{_GAPS}]\d{{3}})+"
    return re.compile(
        rf"(?P<sign>[-+\u2212]?)(?=[{mark}]?\d)(?P<whole>{grouped}|\d*)"
        rf"(?:[{mark}](?P<fraction>\d*))?"
        # Fortran drops the letter to make room for an exponent's third digit.
        r"(?:[eEdDqQ](?P<exponent>[-+\u2212]?\d+)|(?(fraction)(?P<bare>[-+]\d{3})|(?!)))?",
        re.ASCII,
    )


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_MARK_NAMES = {".": "point", ",": "comma"}
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)", re.IGNORECASE)


def is_number(text: str) -> bool:
    """Say whether text is a number, with either decimal mark.

    NaN and infinity count, so that they can be refused by name.
    """
    return any(p.fullmatch(text) for p in (*_SPELLINGS.values(), _NOT_FINITE))


def to_number(text: str, mark: str, path: Path, line: int) -> float:
    """The finite number that `text` spells, where `mark` is the file's decimal mark."""
    if match := _SPELLINGS[mark].fullmatch(text):
        sign, whole, fraction, exponent, bare = match.groups("")
        if not whole.isdigit():
            whole = re.sub(r"\D", "", whole)
        value = float(f"{sign}{whole}.{fraction}e{exponent or bare or 0}".replace("\u2212", "-"))
        if math.isfinite(value):
            return value
    elif not _NOT_FINITE.fullmatch(text):
        if is_number(text):
            raise at_line(
                path,
                line,
                f"{quoted(text)} does not use the decimal {_MARK_NAMES[mark]}, as other numbers "
                "in the file do. Use one decimal mark throughout.",
            )
        raise at_line(path, line, f"{quoted(text)} is not a number. Correct or remove it.")
    raise at_line(path, line, f"{quoted(text)} is not finite. Every entry must be.")


def decimal_mark(cells: Iterable[tuple[int, str]], path: Path, usual: str) -> str:
    """The decimal mark of the numbers in `cells`, which are given with their lines.

    The first number that can be read only one way settles it. If all are like 1,234, the mark
    that they show is believed only where it is the `usual` one for this kind of file.
    """
    doubt = None
    for line, text in cells:
        if "." in text or "," in text:
            marks = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(text)]
            if len(marks) == 1:
                return marks[0]
            if marks and usual not in text:
                doubt = doubt or (line, text)
    if doubt:
        line, text = doubt
        raise at_line(
            path,
            line,
            f"{quoted(text)} may mean {text.replace(',', '.')} or {re.sub('[.,]', '', text)}. "
            "Save the numbers with no thousands separator, or with a fourth decimal.",
        )
    return usual
