"""Checks of an MPS file's text, for what HiGHS would misread without a warning."""

import re
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path

from dcg_net.errors import InputError
from dcg_net.files.source import as_text, at_line, quoted

_UNKNOWN_TO_HIGHS = re.compile(rb"^(LAZYCONS|USERCUTS|OBJNAME)\b", re.MULTILINE)
_SENSE = re.compile(rb"^OBJSENSE\s++(\S*)", re.MULTILINE | re.IGNORECASE)
_SENSE_WORD = re.compile(rb"(MAX|MIN)(IMI[SZ]E)?", re.IGNORECASE)
_SENSE_IN_COMMENT = re.compile(rb"^\*SENSE:Maximize", re.MULTILINE)  # as PuLP writes it
_NUMBER = re.compile(rb"(?:[-+]?(?:(?:\d++\.?\d*+|\.\d++)(?:e[-+]?\d++)?|inf(?:inity)?))?", re.I)
_FIXED_NUMBERS = slice(24, 39), slice(49, None)
"""Columns 25 to 36 and 50 to 61, each with the blank columns after it."""

_SECTIONS = rb"RHS|RANGES|BOUNDS|QUADOBJ|QMATRIX|QSECTION[ \t]+\S+|OBJSENSE|ENDATA"
_HEADING = re.compile(rb"^[ \t]*+(COLUMNS|%s)[ \t]*+$" % _SECTIONS, re.MULTILINE | re.IGNORECASE)
_FOUR_FIELDS = re.compile(rb"^[ \t]*+(?!\*)(?:\S++[ \t]++){3}([^\s$]\S*+)[ \t]*+$", re.MULTILINE)
_ENTRY = re.compile(rb"^[ \t]*+(?!\*)(\S++)[ \t]++(\S++)", re.MULTILINE)


def prepared(data: bytes, path: Path) -> bytes:
    """The text with its sense as HiGHS understands it: `OBJSENSE MAXIMIZE` would be minimized."""
    if found := _UNKNOWN_TO_HIGHS.search(data):
        raise _at(found, path, f"the section {found[1].decode()} is not read. Write it without.")
    sense = _SENSE.search(data)
    if not sense:
        if found := _SENSE_IN_COMMENT.search(data):
            raise _at(
                found,
                path,
                "only this comment says to maximize, and solvers pass it over. Put a line "
                "'OBJSENSE MAX' before ROWS.",
            )
        return data
    if not (word := _SENSE_WORD.fullmatch(sense[1])):
        raise _at(sense, path, f"OBJSENSE is MAX or MIN, and not {quoted(as_text(sense[1]))}.")
    # In columns 3 to 5, it suits the reader of the fixed format too.
    return b"%sOBJSENSE\n  %s%s" % (data[: sense.start()], word[1].upper(), data[sense.end() :])


def check_fixed_fields(data: bytes, path: Path) -> None:
    """In the fixed format, HiGHS takes a number as far as it understands it: 4,5 would be 4."""
    for number, line in enumerate(data.split(b"\n"), 1):
        if not line.startswith(b" ") or b"'MARKER'" in line:
            continue
        for field in (line[columns].strip() for columns in _FIXED_NUMBERS):
            if not _NUMBER.fullmatch(field):
                raise at_line(
                    path,
                    number,
                    f"{quoted(as_text(field))} is not a plain number. A name has a space in it, "
                    "so each field must keep to the columns of the fixed format.",
                )
        if line[22:24].strip() or line[47:49].strip():
            raise at_line(path, number, "a number begins before its column of the fixed format.")


def check_free_fields(data: bytes, path: Path) -> None:
    """HiGHS drops a row that has no value, and adds up an entry that QUADOBJ lists twice."""
    for heading, following in pairwise(_HEADING.finditer(data)):
        section, span = heading[1].upper(), (heading.end(), following.start())
        if section == b"COLUMNS" and (found := _FOUR_FIELDS.search(data, *span)):
            raise _at(found, path, f"the row {quoted(as_text(found[1]))} has no value. Give one.")
        if section == b"QUADOBJ":
            _check_one_triangle(_ENTRY.finditer(data, *span), path)


def _check_one_triangle(entries: Iterable[re.Match[bytes]], path: Path) -> None:
    seen = set()
    for entry in entries:
        if entry[1] != entry[2] and (entry[2], entry[1]) in seen:
            raise _at(
                entry,
                path,
                "QUADOBJ lists this entry in both triangles, so it would count twice. Keep one, or "
                "name the section QMATRIX.",
            )
        seen.add(entry.groups())


def _at(found: re.Match[bytes], path: Path, message: str) -> InputError:
    return at_line(path, found.string.count(b"\n", 0, found.start()) + 1, message)
