"""A whole quadratic program from a file, in any format that holds one."""

from dcg_net.errors import InputError
from dcg_net.files.formats import mps
from dcg_net.files.formats.qp_arrays import parse_arrays
from dcg_net.files.program import Program
from dcg_net.files.source import AnyPath, reading, stem_and_suffix
from dcg_net.files.variables import SUFFIXES, index_base, read_variables

__all__ = ["Program", "read_program"]


def read_program(given: AnyPath) -> Program:
    """Read a QP, in the format that the ending names. Messages count as that format's users do."""
    with reading(given) as path:
        if path.suffix.lower() in SUFFIXES:
            return parse_arrays(read_variables(path), path, index_base(path))
        if stem_and_suffix(path)[1] in mps.SUFFIXES:
            return mps.read_model(path)
        endings = ", ".join((*SUFFIXES, *mps.SUFFIXES))
        raise InputError(f"{path}: the name's ending tells a QP's format. It can be: {endings}.")
