"""A whole quadratic program from a file, in any format that holds one."""

from pathlib import Path

from dcg_net.errors import InputError
from dcg_net.files.formats import mps
from dcg_net.files.formats.qp_arrays import parse_arrays
from dcg_net.files.formats.qp_names import is_program
from dcg_net.files.program import Program
from dcg_net.files.source import AnyPath, reading, stem_and_suffix
from dcg_net.files.variables import SUFFIXES, index_base, is_part, read_variables, variable_names

__all__ = ["Program", "holds_program", "read_program"]


def holds_program(path: Path) -> bool:
    """Whether this is a QP with constraints, as far as its ending and its arrays' names tell."""
    if path.suffix.lower() in SUFFIXES:
        return is_program(variable_names(path))
    return stem_and_suffix(path)[1] in mps.SUFFIXES


def read_program(given: AnyPath) -> Program:
    """Read a QP, in the format that the ending names. Messages count as that format's users do."""
    with reading(given) as path:
        if path.suffix.lower() in SUFFIXES:
            variables = read_variables(path)
            if is_part(variables.keys()):
                raise InputError(f"{path}: this is one agent's part. Give the folder of all parts.")
            return parse_arrays(variables, path, index_base(path))
        if stem_and_suffix(path)[1] in mps.SUFFIXES:
            return mps.read_model(path)
        endings = ", ".join((*SUFFIXES, *mps.SUFFIXES))
        raise InputError(f"{path}: the name's ending tells a QP's format. It can be: {endings}.")
