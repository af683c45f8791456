"""Lines and cells of delimited text, for tables of numbers and for edge lists."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

from dcg_net.files.source import at_line

SEPARATORS = (";", "\t", "|", ",", " ")
"""In the order in which they are tried. A space stands for any run of spaces and tabs."""

# A spreadsheet's #N/A or #DIV/0! is a missing value, and must not pass for a comment.
_SKIPPED = re.compile(r'[\s,;|"]*$|\s*(%|#(?!N/A|NV\b|[A-Z/0]+[!?]|#{3,}\s*([,;]\s*\S|\d)))')
_DECLARED = re.compile(r'"?sep=([;,|\t])"?[\s,;]*', re.IGNORECASE)


class Line(NamedTuple):
    number: int
    text: str


def content_lines(text: str) -> tuple[list[Line], str | None]:
    """The lines that are neither empty nor comments, and the separator of Excel's `sep=` line."""
    lines = [
        Line(n, line) for n, line in enumerate(text.split("\n"), 1) if not _SKIPPED.match(line)
    ]
    if lines and (declared := _DECLARED.fullmatch(lines[0].text)):
        return lines[1:], declared[1]
    return lines, None


def split_cells(line: Line, separator: str, path: Path) -> list[str]:
    """A line's cells, unquoted and trimmed, without empty ones at the end."""
    text = line.text.replace("\t", " ").strip() if separator == " " else line.text
    if '"' in text:
        try:
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise at_line(path, line.number, f"{error}. Check its quotation marks.") from None
    else:
        cells = re.split(" +", text) if separator == " " else text.split(separator)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
