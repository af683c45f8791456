"""Tables of numbers in CSV and plain text.

The separator is the one that turns the last lines into numbers, since titles and headings come
first. What stands above the numbers is passed over only if it cannot be a damaged row of them.
"""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dcg_net.errors import InputError
from dcg_net.files.formats.numerals import decimal_mark, is_number, to_number
from dcg_net.files.formats.rows import SEPARATORS, Line, content_lines, split_cells
from dcg_net.files.source import at_line, quoted
from dcg_net.values.arrays import Matrix
from dcg_net.values.names import listing

_SAMPLED_LINES = 20
_ONE_COLUMN = "\0"  # a separator that no text holds
_DAMAGED_NUMBER = re.compile(r"\W*\d\S*|\W+|n/?a|null|none|#.*|true|false|[lIO][.,]\d+", re.I)
_ROW_NUMBERS = re.compile(r"index|idx|id|row|no\.?|nr\.?|unnamed: 0", re.IGNORECASE)
# No program writes a whole number as -0 or 05, so -0,5 and 1,05 can only be one number each.
_TWO_NUMBERS = re.compile(r"(?!-0,)[-+]?[\d ]+,(?!0\d)\d[^,]*")


class Table(NamedTuple):
    values: Matrix
    headings: list[str]
    """One for each column, or none."""
    above: list[str]
    """The cells of the line above the numbers, whether it heads them or is a title."""
    passed_over: str
    """For a table that turns out too short: sentences on the lines that may have been rows."""


def parse_table(text: str, path: Path, *, vector: bool = False) -> Table:
    """Read finite numbers. With `vector`, lines such as `1,5` may be one number and not two."""
    if "# " in text or "% " in text:
        text = re.sub(r"(?<=\d)[ \t]+[#%] .*", "", text)
    lines, declared = content_lines(text)
    separator = declared or _separator(lines[-_SAMPLED_LINES:], path)
    above, lines = _split_off_headings(lines, separator, path)
    if not lines:
        raise InputError(f"{path}: it holds no rows of numbers. Check that it is the right file.")
    headings = split_cells(above[-1], separator, path) if above else []
    notes = headings, _passed_over(text, above, lines)
    if separator == "," and not declared:
        if vector and len(headings) < 2 and _has_decimal_commas(lines, bool(headings), path):
            separator = _ONE_COLUMN
        elif len(headings) < 2:
            _refuse_two_splittings(lines, path)
    margin = _margin(lines, separator, path)
    if not above:
        _refuse_column_numbers(lines, separator, path)
    values = _plain_values(lines, separator)
    if values is None:
        values = _spelled_values(lines, separator, margin, path)
    if separator != " " and lines[0].text.count(separator) + 1 >= len(headings) > 1:
        for k, heading in enumerate(headings):
            if heading and not margin <= k < margin + values.shape[1]:
                raise at_line(
                    path,
                    above[-1].number,
                    f"the column headed {quoted(heading)} is empty. Fill it in, or remove it.",
                )
    headings = headings[margin:]
    if len(headings) == values.shape[1] - 1 and lines[0].text.startswith('"1"'):
        headings = ["", *headings] if headings else []  # R gives its row names no heading
    if len(headings) != values.shape[1]:
        return Table(values, [], *notes)
    if len(headings) > 1 and (not headings[0] or _ROW_NUMBERS.fullmatch(headings[0])):
        if not _counts_rows(values[:, 0]):
            raise at_line(
                path,
                above[-1].number,
                f"the first column, headed {quoted(headings[0])}, may hold labels or data. "
                "Remove it, or give it another heading.",
            )
        return Table(values[:, 1:], headings[1:], *notes)
    return Table(values, headings, *notes)


def _separator(sample: list[Line], path: Path) -> str:
    def fit(separator: str) -> tuple[int, int]:
        rows = [[cell for cell in split_cells(line, separator, path) if cell] for line in sample]
        numbers = [[is_number(cell) for cell in row] for row in rows]
        return sum(map(all, numbers)), sum(map(any, numbers))

    return max((s for s in SEPARATORS if s == " " or any(s in t for _, t in sample)), key=fit)


def _split_off_headings(
    lines: list[Line], separator: str, path: Path
) -> tuple[list[Line], list[Line]]:
    width = len(split_cells(lines[-1], separator, path)) if lines else 0
    headed = False
    for k, line in enumerate(lines):
        cells = split_cells(line, separator, path)
        filled = [cell for cell in cells if cell]
        if len(cells) > 1 and not cells[0] and _are_column_numbers(cells[1:]) and k == 0:
            first_below = split_cells(lines[min(1, len(lines) - 1)], separator, path)[:1]
            if any(first_below):  # the heading of pandas, over its column of row numbers
                continue
        if filled and is_number(filled[0]):
            return lines[:k], lines[k:]
        if len(cells) == width and (
            any(map(is_number, filled)) or all(map(_DAMAGED_NUMBER.fullmatch, filled))
        ):
            return lines[:k], lines[k:]
        if _is_spoiled_row(line, filled, width, separator):
            return lines[:k], lines[k:]
        if len(filled) == 1 and re.fullmatch(r"[-+\d.,;|\seE]*\d[.,;|\s]*", filled[0]):
            return lines[:k], lines[k:]  # numbers, with another separator than the rest
        if headed and width == 1 and len(filled) == 2 and is_number(filled[1]):
            return lines[:k], lines[k:]  # a value with a word before it
        headed = len(cells) == width
    return lines, []


def _is_spoiled_row(line: Line, filled: list[str], width: int, separator: str) -> bool:
    """A row with a word in its first cell, and so or by an empty cell, of another length."""
    if separator == " ":
        return len(filled) > width > 1 and all(map(is_number, filled[-width:]))
    has_digits = all(re.search(r"\d", cell) for cell in filled)
    return has_digits and any(map(is_number, filled)) and line.text.count(separator) + 1 >= width


def _passed_over(text: str, above: list[Line], lines: list[Line]) -> str:
    """An empty cell in a single column is an empty line, and `about 1` is as good a heading."""
    notes = ""
    if above:
        notes = f" Line {above[-1].number}, {quoted(above[-1].text)}, was taken for a heading."
    first = above[-1].number if above else 0
    if text.count("\n") + (not text.endswith("\n")) - first > len(lines):
        rest = enumerate(text.removesuffix("\n").split("\n")[first:], first + 1)
        if empty := [str(number) for number, line in rest if not line.strip(' \t,;|"')]:
            which = f"Line {empty[0]} is" if len(empty) == 1 else f"Lines {listing(empty)} are"
            notes += f" {which} empty: where a value is meant, write it, even if it is 0."
    return notes


def _are_column_numbers(cells: list[str]) -> bool:
    return cells == [str(k) for k in range(len(cells))]


def _refuse_column_numbers(lines: list[Line], separator: str, path: Path) -> None:
    first, *rest = (split_cells(line, separator, path) for line in lines[:_SAMPLED_LINES])
    whole_below = any(cell.lstrip("-").isdigit() for row in rest for cell in row)
    if len(first) > 1 and rest and _are_column_numbers(first) and not whole_below:
        raise at_line(
            path,
            lines[0].number,
            f"{quoted(lines[0].text)} may be data or the columns' numbers. Remove the line, or "
            "write its 0 as 0.0.",
        )


def _counts_rows(column: Matrix) -> bool:
    return column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def _has_decimal_commas(lines: list[Line], headed: bool, path: Path) -> bool:
    if len(lines) < 2 or not all(is_number(text.strip()) for _, text in lines):
        return False
    pairs = [re.fullmatch(r"(\d+),[\d.]+", text.strip()) for _, text in lines]
    if all(pairs) and _counts_rows(np.array([float(pair[1]) for pair in pairs if pair])):
        raise at_line(
            path,
            lines[0].number,
            f"{quoted(lines[0].text)} may be one number with a decimal comma, or a row's number "
            "and its value. Use a decimal point, or keep only the values.",
        )
    if not headed and all(_TWO_NUMBERS.fullmatch(text.strip()) for _, text in lines):
        decimal_mark(((n, text.strip()) for n, text in lines), path, ".")  # 1,500 has a third sense
        raise at_line(
            path,
            lines[0].number,
            f"{quoted(lines[0].text)} may be two columns, or one number with a comma in it, and so "
            "may every other line. For one number, put a heading such as 'b' above, or use a "
            "decimal point. Of two columns, keep one.",
        )
    return True


def _refuse_two_splittings(lines: list[Line], path: Path) -> None:
    """Refuse a line that splits in two ways: `1 200,5` is 1200 and 5, or 1 and 200.5."""
    spaced = [line for line in lines[:_SAMPLED_LINES] if re.search(r"\d \d", line.text)]
    if spaced and all(is_number(word) for _, text in lines for word in text.split()):
        raise at_line(
            path,
            spaced[0].number,
            f"in {quoted(spaced[0].text)}, the columns may be separated by commas or by spaces. "
            "Separate them with semicolons, or use decimal points and no thousands separator.",
        )


def _margin(lines: list[Line], separator: str, path: Path) -> int:
    """How many columns on the left are empty all the way down."""
    margin = len(lines[0].text)
    for line in lines:
        cells = split_cells(line, separator, path)
        margin = min(margin, next((k for k, cell in enumerate(cells) if cell), margin))
        if not margin:
            break
    return margin


def _plain_values(lines: list[Line], separator: str) -> Matrix | None:
    """NumPy's reader is fast and strict. What it refuses is read again, cell by cell."""
    if separator in (",", "\t", " ") and all(text.isascii() for _, text in lines):
        with suppress(ValueError):
            delimiter = None if separator == " " else separator
            texts = [text for _, text in lines]
            values = np.loadtxt(texts, delimiter=delimiter, comments=None, ndmin=2)
            if np.isfinite(values).all():
                return values
    return None


def _spelled_values(lines: list[Line], separator: str, margin: int, path: Path) -> Matrix:
    rows = [(line.number, split_cells(line, separator, path)[margin:]) for line in lines]
    # Spreadsheets turn to semicolons exactly where the comma is the decimal mark.
    usual = "," if separator == ";" else "."
    mark = decimal_mark(((n, cell) for n, cells in rows for cell in cells), path, usual)
    first_line, first = rows[0]
    _refuse_text_column(rows, margin, path)
    values = []
    for line, cells in rows:
        if "" in cells:
            column = margin + cells.index("") + 1
            raise at_line(path, line, f"column {column} is empty. Fill it in, with 0 if need be.")
        values.append([to_number(cell, mark, path, line) for cell in cells])
        if len(cells) != len(first):
            raise at_line(
                path,
                line,
                f"it has {len(cells)} values, but line {first_line} has {len(first)}. "
                "Every row needs the same number.",
            )
    return np.array(values)


def _refuse_text_column(rows: list[tuple[int, list[str]]], margin: int, path: Path) -> None:
    line, first = rows[0]
    for k, cell in enumerate(first if len(rows) > 1 and len(first) > 1 else ()):
        if all(len(cells) > k and cells[k] and not is_number(cells[k]) for _, cells in rows):
            raise at_line(
                path,
                line,
                f"{quoted(cell)} is not a number, nor is anything else in column "
                f"{margin + k + 1}. Remove that column.",
            )
