"""A sensor's measurements y = Mx + noise, one file for each sensor."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.files import variables as named
from dcg_net.files.contents import pick
from dcg_net.files.folders import UNCONVERGED, by_agent
from dcg_net.files.formats.octave import is_octave, parse_octave
from dcg_net.files.formats.tables import Table, parse_table
from dcg_net.files.limits import check_inflated
from dcg_net.files.output import atomic_write, check_suffix
from dcg_net.files.solutions import SOLUTION_CSV
from dcg_net.files.source import (
    AnyPath,
    as_text,
    quoted,
    read_utf8,
    reading,
    stem_and_suffix,
    visible_files,
)
from dcg_net.values.arrays import Matrix, Vector, as_dense, as_matrix, as_vector
from dcg_net.values.names import counted, listing

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_NEEDS = "Measurements are a matrix M and a vector y, with one row for each measurement."
_NOT_A_SENSOR = re.compile(r"(topology|readme|licen[cs]e|notes)\..*", re.IGNORECASE)
_LIKE_A_SOLUTION = re.compile(r"x0?|x_\w+|solution|result|truth", re.IGNORECASE)
_NUMBERED = re.compile(r"(.*?)([0-9]{1,9})([^0-9]*)")
_MADE_UP = re.compile(r"(v|var|col|column|field|unnamed:)?[ _]?")


class Measurements(NamedTuple):
    M: Matrix
    y: Vector
    headings: Sequence[str] = ()
    """Of a table's columns, y's last."""


def read_measurements(path: AnyPath) -> Measurements:
    """A dense M and y, from .npz or .mat, or from a table with the columns of M and then y."""
    with reading(path) as file:
        if file.suffix.lower() in named.SUFFIXES:
            return _from_variables(named.read_variables(file), file)
        if is_octave(data := read_utf8(file)):
            variables = parse_octave(data, file)
            if len(variables) > 1 or variables.keys() & {"M", "y"}:
                return _from_variables(variables, file)
            only = pick(variables, file, None, (), vector=False)
            return _from_columns(
                _dense(as_matrix(only.value, only.what, only.base), file), (), file
            )
        table = parse_table(as_text(data), file)
    _require_y_last(table, file)
    return _from_columns(table.values, table.headings, file)


def _from_columns(values: Matrix, headings: Sequence[str], path: Path) -> Measurements:
    if values.shape[1] < 2:
        raise InputError(f"{path}: it has one column. Give the columns of M, and then y.")
    return Measurements(np.ascontiguousarray(values[:, :-1]), values[:, -1].copy(), headings)


def _require_y_last(table: Table, path: Path) -> None:
    headings, width = [heading.lower() for heading in table.headings], table.values.shape[1]
    # Beside an x, a y is a coordinate.
    if "y" in headings[:-1] and "x" not in headings[:-1] and headings[-1] != "y":
        raise InputError(
            f"{path}: column {headings.index('y') + 1} is headed y, but the last column is read "
            "as y. Move it to the end, or give it another heading."
        )
    if len(headings) > 1 and _continues(*headings[-2:]):
        raise InputError(
            f"{path}: the last heading, {quoted(table.headings[-1])}, continues the others, so y "
            "seems to be missing. Add it as the last column; if that column is y, head it y."
        )
    if not headings and len(table.above) == width + 1 and table.above[-1] == "y":
        raise InputError(
            f"{path}: it has {width + 1} headings, the last of them y, but only "
            f"{counted(width, 'column')} of numbers. Add the one that is missing."
        )


def _continues(before: str, last: str) -> bool:
    """As M3 does M2. Headings that a program has made up, such as R's V3, say nothing."""
    one, other = _NUMBERED.fullmatch(before), _NUMBERED.fullmatch(last)
    if not (one and other) or _MADE_UP.fullmatch(one[1]):
        return False
    return (one[1], int(one[2]) + 1, one[3]) == (other[1], int(other[2]), other[3])


def common_headings(tables: Mapping[str, Sequence[str]]) -> Sequence[str]:
    """The headings, if all the files agree on them. Columns count by place, not by name."""
    words = {path: [h.casefold() for h in headings] for path, headings in tables.items()}
    seen: dict[tuple[str, ...], str] = {}
    for path, own in words.items():
        other = seen.setdefault(tuple(sorted(own)), path)
        if words[other] != own:
            raise InputError(
                f"{path}: its columns are {listing(tables[path])}, but those of {other} are "
                f"{listing(tables[other])}. Put them in the same order in every file."
            )
    return tables[next(iter(words))] if len(seen) == 1 else ()


def write_measurements(path: AnyPath, M: Matrix, y: Vector) -> None:
    """Write .npz, .mat or .csv, by the ending of `path`. Each reads back bit for bit."""
    if check_suffix(path, (*named.SUFFIXES, ".csv")) != ".csv":
        named.write_variables(path, {"M": M, "y": y})
        return
    headings = [f"M{k + 1}" for k in range(M.shape[1])] + ["y"]
    with atomic_write(path) as file:
        for row in [headings, *np.column_stack([M, y]).tolist()]:
            file.write(f"{','.join(map(str, row))}\n".encode())


def measurement_paths(folder: AnyPath) -> dict[str, Path]:
    """The measurement files in a folder by sensor's name, sorted."""
    paths = filter(_is_measurements, visible_files(folder))
    return by_agent(paths, folder, "measurement files (NAME.npz, NAME.mat or NAME.csv)")


def _from_variables(variables: Mapping[str, Any], path: Path) -> Measurements:
    base = named.index_base(path)
    M = named.require(variables, "M", path, _NEEDS)
    y = as_vector(named.require(variables, "y", path, _NEEDS), f"{path}: y", base)
    if M.ndim == 1:  # one measurement, or one unknown
        M = M.reshape((1, -1) if y.size == 1 else (-1, 1))
    M = as_matrix(M, f"{path}: M", base)
    if M.shape[0] != y.size:
        raise InputError(f"{path}: M has {M.shape[0]} rows but y has {y.size} entries. {_NEEDS}")
    return Measurements(_dense(M, path), y)


def _dense(matrix: Matrix, path: Path) -> Matrix:
    if sparse.issparse(matrix):
        check_inflated(path, 8 * matrix.shape[0] * matrix.shape[1])
    return as_dense(matrix)


def _is_measurements(path: Path) -> bool:
    if _NOT_A_SENSOR.fullmatch(path.name) or path.name.endswith(UNCONVERGED):
        return False
    if path.suffix.lower() in named.SUFFIXES:
        return not named.holds_solution(path)
    stem, suffix = stem_and_suffix(path)
    if suffix in (".xlsx", ".xls", ".ods") and not path.with_suffix(".csv").exists():
        raise InputError(f"{path}: workbooks are not read. Save it as CSV, or move it away.")
    if suffix not in _TEXT_SUFFIXES:
        return False
    with reading(path):
        if SOLUTION_CSV.fullmatch(read_utf8(path)):
            return False
        return not (_LIKE_A_SOLUTION.fullmatch(stem) and _is_one_column(path))


def _is_one_column(path: Path) -> bool:
    return bool(parse_table(as_text(read_utf8(path)), path).values.shape[1] == 1)
