"""Reading a MATPOWER case, for grid.py and power_flow.py. It needs dcg-net[grid].

A case is a .mat file, or a MATLAB function of which only the tables are read. Many distribution
feeders list ohms and kilowatts, and convert them in code further down. Without that code they would
be another grid.
"""

import codecs
import re
from pathlib import Path

import numpy as np
from scipy.io import loadmat

COLUMNS = {"baseMVA": 1, "bus": 13, "gen": 10, "branch": 11, "gencost": 5}
"""The tables that are read, and how many columns each has at least."""
ISOLATED = 4

# Text is matched too, since a % within it starts no comment.
COMMENT = re.compile(r"(?ms:^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$)|(?<![\w\])])'[^'\n]*'|%.*")
ASSIGNMENT = re.compile(
    r"\bmpc\b(?:\.(\w+))?((?:\.\w+)*\s*(?:\((?:[^=;]|[=~<>]=)*?\))?)\s*[-+*/]?=(?!=)"
)
LITERAL = re.compile(r"\s*(?:\[([^\]]*)\]|([^\s;]+))[ \t]*;")
EMPTY = re.compile(r"\s*\[\s*\]")
NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|nan)", re.IGNORECASE)


def read_tables(path, refused=None):
    """The case as `CaseFrames`, without its isolated buses and what is connected to them.

    It ends the program if the tables are not the whole truth, or if the case has one of the fields
    in `refused`, which says what each of them stands for.
    """
    from matpowercaseframes import CaseFrames

    try:
        fields = read_fields(Path(path))
    except OSError as error:
        raise SystemExit(f"{path}: it cannot be read: {error.strerror or error}.") from None
    for name, meaning in (refused or {}).items():
        if name in fields:
            raise SystemExit(f"{path}: mpc.{name} holds {meaning}, which are not modelled here.")
    tables = {
        name: checked_table(path, name, fields.get(name))
        for name in COLUMNS
        if name in fields or name != "gencost"
    }
    return CaseFrames(connected(path, tables) | {"baseMVA": tables["baseMVA"][0, 0]})


def read_fields(path):
    """The fields of `mpc` that are not empty, by name."""
    from matpowercaseframes import CaseFrames

    if path.suffix.lower() == ".mat":
        return read_mat(path)
    if not path.exists() and Path(f"{path}.m").exists():
        path = Path(f"{path}.m")
    if path.suffix.lower() != ".m" and (path.suffix == ".xlsx" or not path.is_file()):
        case = CaseFrames(str(path))  # a workbook, a folder of CSV files, or a name in MATPOWER
        return {name: getattr(case, name) for name in case.attributes}
    data = path.read_bytes()
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
    return parse_function(path, re.sub("\r+\n?", "\n", text))


def read_mat(path):
    """The struct that `savecase` writes, under any name, or the tables as variables."""
    with path.open("rb") as file:
        try:
            variables = loadmat(file, simplify_cells=True)
        except Exception:  # SciPy raises many kinds on a file that it cannot read
            raise SystemExit(f"{path}: it cannot be read. Save it with save -v7.") from None
    cases = [v for v in variables.values() if isinstance(v, dict) and v.keys() & COLUMNS.keys()]
    if len(cases) > 1:
        raise SystemExit(f"{path}: it holds {len(cases)} cases. Save only one.")
    fields = cases[0] if cases else variables
    return {name: value for name, value in fields.items() if 0 not in getattr(value, "shape", ())}


def parse_function(path, text):
    """A field that is none of the tables stands as None."""
    code, fields = COMMENT.sub(lambda comment: "\n" * comment[0].count("\n"), text), {}
    seen = set()

    def place(position):
        return f"{path}, line {code.count(chr(10), 0, position) + 1}"

    def refuse(position, cause):
        raise SystemExit(
            f"{place(position)}: {cause}, and code is not run here. In MATLAB or Octave, write "
            f"the case out as plain tables: savecase('plain.m', loadcase('{path.name}'))"
        )

    def read_rows(table, span):
        rows = []
        for row in re.compile(r"[^\s;][^\n;]*").finditer(code, *span):
            for word in (words := row[0].split()):
                if not NUMBER.fullmatch(word):
                    refuse(row.start(), f"{word[:40]!r} in mpc.{table} is code and no plain number")
            if rows and len(words) != len(rows[0]):
                raise SystemExit(
                    f"{place(row.start())}: this row of mpc.{table} has {len(words)} numbers, but "
                    f"the first has {len(rows[0])}. Give each row the same number."
                )
            rows.append(list(map(float, words)))
        return rows

    for found in ASSIGNMENT.finditer(code):
        table, part = found[1], found[2].strip()
        if table not in COLUMNS and (table or not seen):
            if table and not EMPTY.match(code, found.end()):
                fields[table] = None
            continue
        literal = LITERAL.match(code, found.end())
        if part or table in seen or not table or not literal:
            changed = f"mpc.{table}" if table else "mpc"
            refuse(found.start(), f"{changed} is changed by code, as when units are converted")
        seen.add(table)
        if rows := read_rows(table, literal.span(literal.lastindex)):
            fields[table] = rows
    return fields


def checked_table(path, name, value):
    if value is None:
        raise SystemExit(f"{path}: it has no mpc.{name}. Give a MATPOWER case of version 2.")
    try:
        table = np.array(value, float, ndmin=2)
    except (TypeError, ValueError):
        raise SystemExit(f"{path}: mpc.{name} must be a full matrix of numbers.") from None
    if table.shape[1] < COLUMNS[name]:
        raise SystemExit(
            f"{path}: mpc.{name} has {table.shape[1]} columns, but needs {COLUMNS[name]} or more."
        )
    return table


def connected(path, tables):
    """The rows that touch no isolated bus, as MATPOWER's `ext2int` keeps them."""
    labels, types = tables["bus"][:, :2].T
    kept = {"bus": types != ISOLATED}
    for name, buses in (("gen", tables["gen"][:, :1]), ("branch", tables["branch"][:, :2])):
        if (unknown := np.setdiff1d(buses, labels)).size:
            raise SystemExit(f"{path}: mpc.{name} names bus {unknown[0]:.0f}, which mpc.bus lacks.")
        kept[name] = np.isin(buses, labels[kept["bus"]]).all(axis=1)
    if "gencost" in tables:  # it may have a second row for each generator, for reactive power
        kept["gencost"] = np.resize(kept["gen"], len(tables["gencost"]))
    return {name: tables[name][rows] for name, rows in kept.items()}
