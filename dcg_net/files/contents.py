"""What a file of numbers holds, whatever its format, and picking one array from that."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.files import variables as named
from dcg_net.files.formats import boeing
from dcg_net.files.formats.archives import read_npy
from dcg_net.files.formats.market import has_banner, parse_market, read_market
from dcg_net.files.formats.octave import is_octave, parse_octave
from dcg_net.files.formats.petsc import is_petsc, parse_petsc
from dcg_net.files.formats.suitesparse import PROBLEM
from dcg_net.files.formats.tables import parse_table
from dcg_net.files.source import as_text, as_utf8, locate, read_inflated, stem_and_suffix
from dcg_net.values.arrays import Vector, as_vector
from dcg_net.values.names import listing


class Stored(NamedTuple):
    """An array as its file holds it, not yet checked."""

    value: Any
    what: str
    base: int
    """Where positions count from, in messages."""
    passed_over: str = ""
    """Of a table: sentences on the lines that may have been rows. Each opens with a space."""
    name: str = ""
    """The variable's, if the file has variables."""

    def vector(self) -> Vector:
        return as_vector(self.value, self.what, self.base)


Variables = dict[str, Any]


def read_stored(given: Path, names: Sequence[str], *, vector: bool) -> Stored:
    """The array in a file, or in FILE:NAME."""
    path, name = locate(given)
    return pick(read_contents(path, vector=vector), path, name, names, vector=vector)


def read_contents(path: Path, *, vector: bool) -> Stored | Variables:
    """One array, or several by name. The ending decides where it can, and else the first bytes."""
    what, suffix = f"{path}: the {'vector' if vector else 'matrix'}", stem_and_suffix(path)[1]
    if path.suffix.lower() in named.SUFFIXES:
        return named.read_variables(path)
    if path.suffix.lower() == ".npy":
        return Stored(read_npy(path), what, 0)
    if path.suffix.lower() == ".m":
        raise InputError(f"{path}: MATLAB code is not run. Save the array in a .mat file.")
    if suffix in (".mtx", ".mm"):
        return Stored(read_market(path), what, 1)
    if is_petsc(data := read_inflated(path)):
        return parse_petsc(data, path)
    if has_banner(data := as_utf8(data, path)):
        return Stored(parse_market(data, path), what, 1)
    if is_octave(data):
        return parse_octave(data, path)
    if suffix in boeing.SUFFIXES or boeing.is_boeing(data):
        return boeing.parse_boeing(data, path)
    table = parse_table(as_text(data), path, vector=vector)
    return Stored(table.values, what, 1, table.passed_over)


def pick(
    contents: Stored | Variables,
    path: Path,
    name: str | None,
    usual: Sequence[str],
    *,
    vector: bool,
) -> Stored:
    """The array of that `name`; or else one with a `usual` name, or the only one that fits."""
    if isinstance(contents, Stored):
        if name:
            raise InputError(f"{path}: its one array has no name. Leave ':{name}' out.")
        return contents
    name = name or _choose(contents, path, usual, vector=vector)
    base = named.index_base(path)
    if name not in contents and (column := re.fullmatch(r"(.+)@([0-9]{1,18})", name)):
        return Stored(
            _column(contents, column[1], int(column[2]), path, base), f"{path}: {name}", base
        )
    value = named.require(contents, name, path, "Check the name.")
    if vector and _long_axes(value) == 2 == value.ndim:
        raise InputError(
            f"{path}: {name} must be a vector, but has shape {value.shape}. To take its first "
            f"column, give {path.name}:{name}@{base}."
        )
    return Stored(value, f"{path}: {name}", base, name=name)


def _choose(variables: Variables, path: Path, usual: Sequence[str], *, vector: bool) -> str:
    arrays = {k: v for k, v in variables.items() if v is not None and v.dtype.kind not in "SU"}
    fields = [f"{PROBLEM}.{name}" for name in usual if f"{PROBLEM}.{name}" in arrays]
    outside = [name for name in arrays if not name.startswith(f"{PROBLEM}.")]
    fitting = [name for name in outside if _long_axes(arrays[name]) == (1 if vector else 2)]
    found = [name for name in usual if name in arrays] or fitting or fields or outside
    if len(found) != 1:
        held = listing([repr(name) for name in variables]) or "nothing"
        raise InputError(
            f"{path}: it holds {held}, and it is not clear which is the "
            f"{'vector' if vector else 'matrix'}. Say which, as {path.name}:NAME. Of structs, only "
            f"{PROBLEM} is read."
        )
    return found[0]


def _column(variables: Variables, name: str, number: int, path: Path, base: int) -> Any:
    value = named.require(variables, name, path, "Check the name.")
    if value.ndim != 2 or not base <= number < value.shape[1] + base:
        raise InputError(
            f"{path}: {name} has shape {value.shape}, and so no column {number}. Columns count "
            f"from {base}."
        )
    return (sparse.csc_array(value) if sparse.issparse(value) else value)[:, [number - base]]


def _long_axes(array: Any) -> int:
    return sum(length > 1 for length in array.shape)
