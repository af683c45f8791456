"""Files of named arrays, .npz and .mat alike, and the version of those that dcg-net writes."""

from collections.abc import Mapping, Set
from pathlib import Path
from typing import Any

import numpy as np

from dcg_net.errors import InputError
from dcg_net.files.formats.archives import npz_names, read_npz
from dcg_net.files.formats.matlab import mat_names, read_mat
from dcg_net.files.output import atomic_write
from dcg_net.files.source import AnyPath, reading
from dcg_net.values.arrays import as_vector
from dcg_net.values.names import listing

SUFFIXES = (".npz", ".mat")
FORMAT_VERSION = 1
_VERSION_KEY = "format_version"
_INPUT_NAMES = {"S", "s", "S_row", "S_col", "S_data", "M", "y"}


def index_base(path: Path) -> int:
    """Return the number that this format's users count from, 0 or 1."""
    return int(path.suffix.lower() != ".npz")


def read_variables(path: Path) -> dict[str, Any]:
    variables = read_mat(path) if index_base(path) else read_npz(path)
    if _VERSION_KEY in variables:
        version = whole_number(variables.pop(_VERSION_KEY), f"{path}: {_VERSION_KEY}")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path}: it has format version {version}, and this dcg-net reads up to "
                f"{FORMAT_VERSION}. Upgrade dcg-net."
            )
    return variables


def write_variables(path: AnyPath, variables: Mapping[str, Any]) -> None:
    stored = {**variables, _VERSION_KEY: FORMAT_VERSION}
    with atomic_write(path) as file:
        if index_base(Path(path)):
            from scipy.io import savemat

            savemat(file, stored, oned_as="column")
        else:
            np.savez(file, **stored)


def require(variables: Mapping[str, Any], name: str, path: Path, needs: str) -> Any:
    """The variable `name`. `needs` is a sentence on what such a file must hold."""
    if name not in variables:
        held = listing([repr(key) for key in variables]) or "nothing"
        raise InputError(f"{path}: {name} is missing; the file holds {held}. {needs}")
    if variables[name] is None:
        raise InputError(
            f"{path}: {name} is text, a cell, a struct or an object. Save it as numbers."
        )
    return variables[name]


def whole_number(value: Any, what: str) -> int:
    numbers = as_vector(value, what)
    if numbers.size != 1 or numbers[0] < 0 or not numbers[0].is_integer():
        raise InputError(f"{what} must be one whole number, 0 or more.")
    return int(numbers[0])


def variable_names(path: Path) -> set[str]:
    with reading(path):
        return set(mat_names(path) if index_base(path) else npz_names(path))


def is_part(names: Set[str]) -> bool:
    """Whether a file with these arrays is meant as one agent's QP."""
    return bool(names & {"B", "B_row", "c"}) and not names & (_INPUT_NAMES | {"P", "q", "H", "f"})


def holds_solution(path: Path) -> bool:
    """Whether this is an earlier result: it has `x`, and no block, part or measurement."""
    names = variable_names(path)
    has_cost = "c" in names and names & {"B", "B_row"}
    return "x" in names and not (names & _INPUT_NAMES or has_cost)
