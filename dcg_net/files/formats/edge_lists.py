"""Edge lists: two names on each line, which stay text whatever they look like."""

import re
from pathlib import Path

from dcg_net.errors import InputError
from dcg_net.files.formats.numerals import is_number
from dcg_net.files.formats.rows import SEPARATORS, Line, content_lines, split_cells
from dcg_net.files.source import at_line, quoted, require_decoded

_THING = r"(?:node|agent|sensor|vertex|bus|end|id|name)"
_ENDS = (
    ("source", "target"),
    ("source", "destination"),
    ("source", "dest"),
    ("src", "dst"),
    ("src", "dest"),
    ("from", "to"),
    ("f", "t"),
    ("start", "end"),
    ("tail", "head"),
    ("von", "nach"),
)
_END_WORDS = {"source", "target", "from", "to"}
_MAYBE_ENDS = re.compile(rf"u v|i j|({_THING})[1a] \1[2b]|{_THING} neighbou?r")
_HEADING_WITHIN = 10
_MAX_TITLES = 3

Row = tuple[Line, list[str]]


def parse_edge_list(text: str, path: Path) -> list[tuple[str, str]]:
    """The pairs of names, in the file's order."""
    lines, separator = content_lines(text)
    separator = separator or _separator(lines, path)
    rows = [(line, _cells(line, separator, path)) for line in lines]
    while rows and not any(cells[0] for _, cells in rows if cells) and any(c for _, c in rows):
        rows = [(line, cells[1:]) for line, cells in rows]
    heading = _heading(rows)
    if heading:
        start, columns = heading
        width, rows = len(rows[start][1]), rows[start + 1 :]
    else:
        width, columns, rows = 2, (0, 1), _without_titles(rows, path)
    if not rows:
        raise InputError(f"{path}: it holds no edges. Put two names on each line.")
    edges = []
    for line, cells in rows:
        pair = [cells[k] for k in columns if k < len(cells) and cells[k]]
        if len(pair) < 2 or not _is_weight(cells[width:]):
            raise at_line(
                path,
                line.number,
                f"{quoted(line.text)} is not two names, with at most a weight after them. "
                "Put names that hold spaces or commas in double quotes.",
            )
        for name in pair:
            require_decoded(name, path, line.number)
        edges.append((pair[0], pair[1]))
    return edges


def _cells(line: Line, separator: str, path: Path) -> list[str]:
    if '"' not in line.text:  # a trailing comment, or the attributes that NetworkX appends
        line = Line(line.number, re.sub(r"\s+# .*|\{('.*)?\}\s*$", "", line.text))
    return split_cells(line, separator, path)


def _separator(lines: list[Line], path: Path) -> str:
    def pairs(separator: str) -> int:
        # A mark inside quotes is part of a name.
        bare = (Line(n, re.sub('"[^"]*"', "_", text)) for n, text in lines[-100:])
        return sum(sum(map(bool, _cells(line, separator, path))) > 1 for line in bare)

    commas = [text for _, text in lines[-100:] if "," in text]
    if commas and all(re.fullmatch(r"\s*([^\s,;]+\s+){2}-?\d+,\d+\s*", text) for text in commas):
        return " "  # the commas are in the weights
    counts = {separator: pairs(separator) for separator in SEPARATORS}
    # Spaces also split titles and names, so they count only if nothing else splits most lines.
    best = max(SEPARATORS[:-1], key=counts.__getitem__)
    return best if counts[best] and 2 * counts[best] >= counts[" "] else " "


def _is_weight(cells: list[str]) -> bool:
    return not cells or (len(cells) == 1 and is_number(cells[0]))


def _heading(rows: list[Row]) -> tuple[int, tuple[int, int]] | None:
    """The row that names the columns, and the two columns that hold an edge's ends."""
    for k, (_, cells) in enumerate(rows[:_HEADING_WITHIN]):
        words = [re.sub(r"[\W_]", "", cell.lower()) for cell in cells]
        bare = [re.sub(rf"^{_THING}(?=.)|(?<=.){_THING}$", "", word) for word in words]
        for ends in _ENDS[: None if k == 0 else 6]:
            if set(ends) <= set(bare):
                columns = bare.index(ends[0]), bare.index(ends[1])
                # Spelled as write_edge_list spells it, it is a heading even if nodes share it.
                if (k == 0 and ends == _ENDS[0]) or not _recurs(rows, k, columns):
                    return k, columns
        if _MAYBE_ENDS.fullmatch(" ".join(words[:2])) and not _recurs(rows, k, (0, 1)):
            alike = any(re.match(_THING, cell, re.I) for _, row in rows[k + 1 :] for cell in row)
            if len(rows) > k + 1 and not alike:
                return k, (0, 1)
    return None


def _recurs(rows: list[Row], k: int, columns: tuple[int, int]) -> bool:
    """Whether a name in row k is in another row too, as a heading never is."""
    names = {rows[k][1][column] for column in columns}
    return any(names.intersection(cells) for j, (_, cells) in enumerate(rows) if j != k)


def _without_titles(rows: list[Row], path: Path) -> list[Row]:
    for _ in range(min(_MAX_TITLES, len(rows) // 2)):
        if _recurs_at_all(rows):
            break
        line, cells = rows[0]
        below = [name for _, row in rows[1:] for name in row[:2]]
        numbered = all(map(str.isdigit, below)) and not any(map(str.isdigit, cells[:2]))
        if len(cells) == 1 and _is_like(cells[0], below):
            break  # an edge with an empty cell
        if len(cells) < 2 or not _is_weight(cells[2:]) or numbered:
            rows = rows[1:]
        elif _END_WORDS.intersection(map(str.lower, cells[:2])):
            raise at_line(
                path,
                line.number,
                f"{quoted(line.text)} seems to head only one of an edge's ends. Give both, under "
                "the first line 'source,target'.",
            )
        elif len(set(below)) < len(below) and not any(map(str.isdigit, cells[:2])):
            raise at_line(
                path,
                line.number,
                f"{quoted(line.text)} may be a heading, or an edge apart from all the others. "
                "Make the first line 'source,target'.",
            )
        else:
            break
    if len(rows) > 1 and all(len(c) == len(rows) and set(c) <= {"0", "1"} for _, c in rows):
        raise InputError(f"{path}: this looks like an adjacency matrix. List the edges instead.")
    return rows


def _is_like(word: str, names: list[str]) -> bool:
    """Whether it differs from one of the names only in its number, as s7 does from s12."""
    return re.sub(r"\d+", "0", word) in {re.sub(r"\d+", "0", name) for name in names}


def _recurs_at_all(rows: list[Row]) -> bool:
    first = set(rows[0][1])
    return any(first.intersection(cells[:2]) for _, cells in rows[1:])
