"""MATLAB's .mat files: up to v7 through SciPy, and v7.3, which is HDF5, through h5py.

Octave gives its text files the same ending.
"""

import math
import re
import warnings
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.files.formats.mat_elements import (
    Variable,
    check_elements,
    lift_fields,
    list_variables,
    relabel_sparse_logicals,
)
from dcg_net.files.formats.octave import is_octave, parse_octave
from dcg_net.files.formats.suitesparse import PROBLEM, PROBLEM_FIELDS
from dcg_net.files.limits import check_inflated, check_sparse_shape
from dcg_net.files.source import parsing, read_utf8
from dcg_net.values.arrays import check_pointers

_SPARSE = {"sparse", "sparse logical"}
_NUMERIC = {"double", "single", "logical", *_SPARSE} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_REMEDY = "Save it again with save(FILE, '-v7')."
_NOT_MATLAB = re.compile(
    rb"(?:\0?\s)*\0?#[ \0]"  # a comment
    rb"|\xef\xbb\xbf|\xff\xfe|(?:\0\0)?\xfe\xff"  # a byte-order mark
    rb"|\x1f\x8b|BZh|Octave-1-|\x89HDF"  # compressed, or one of two that are refused by name
)


def mat_names(path: Path) -> list[str]:
    if _is_text(path):
        return list(_read_text(path))
    with path.open("rb") as file, parsing(path, "MATLAB", _REMEDY):
        if (version := _version(file)) < 2:
            return [variable.name for variable in _listed(file, version)]
        with _h5py(path).File(file, "r") as hdf5:
            return list(hdf5)


def read_mat(path: Path) -> dict[str, Any]:
    """The variables by name. Text, cells, structs and objects are not loaded, and stand as None."""
    if _is_text(path):
        return _read_text(path)
    with path.open("rb") as file, parsing(path, "MATLAB", _REMEDY), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # SciPy only warns of a damaged variable
        version = _version(file)
        variables = _read_classic(file, path, version) if version < 2 else _read_hdf5(file, path)
        if version == 1 and PROBLEM in variables:
            variables |= _read_classic(lift_fields(file, PROBLEM, PROBLEM_FIELDS), path, version)
        return variables


def _check_sparse(matrix: Any, path: Path) -> Any:
    """Call this before any operation on `matrix`, even a change of its type."""
    check_sparse_shape(path, matrix.shape, matrix.nnz)
    if matrix.format == "csc":
        check_pointers(matrix)
    return matrix


def _is_text(path: Path) -> bool:
    """Whether it starts as Octave's own files do, in any encoding or compressed."""
    with path.open("rb") as file:
        return _NOT_MATLAB.match(file.read(16)) is not None


def _read_text(path: Path) -> dict[str, Any]:
    if not is_octave(data := read_utf8(path)):
        raise InputError(f"{path}: it is neither a MATLAB file nor Octave's text. {_REMEDY}")
    return parse_octave(data, path)


def _version(file: BinaryIO) -> int:
    from scipy.io.matlab import matfile_version

    return int(matfile_version(file)[0])


def _listed(file: BinaryIO, version: int) -> list[Variable]:
    from scipy.io import whosmat

    return list_variables(file) if version else list(map(Variable._make, whosmat(file)))


def _read_classic(file: BinaryIO, path: Path, version: int) -> dict[str, Any]:
    from scipy.io import loadmat

    if version == 1:
        check_elements(file, path)
        if (relabelled := relabel_sparse_logicals(file)) is not file:
            check_elements(file := relabelled, path)  # as sparse arrays, they have further parts
    listed = _listed(file, version)
    classes = {name: kind for name, _, kind in listed}
    # MATLAB stores whole doubles as bytes.
    dense = [shape for _, shape, kind in listed if kind in _NUMERIC - _SPARSE]
    check_inflated(path, 8 * sum(map(math.prod, dense)))
    numeric = [name for name, kind in classes.items() if kind in _NUMERIC]
    loaded = loadmat(file, variable_names=numeric, spmatrix=False)
    for value in loaded.values():
        if sparse.issparse(value):
            _check_sparse(value, path)
    return {
        name: loaded[name].astype(bool) if "logical" in kind else loaded.get(name)
        for name, kind in classes.items()
    }


def _h5py(path: Path) -> Any:
    try:
        import h5py
    except ImportError:
        raise InputError(
            f"{path}: MATLAB v7.3 files need the matlab extra. Run pip install 'dcg-net[matlab]', "
            "or save it with save(FILE, '-v7')."
        ) from None
    return h5py


def _read_hdf5(file: BinaryIO, path: Path) -> dict[str, Any]:
    h5py = _h5py(path)
    total = 0

    def load(group: Any, name: str) -> Any:
        nonlocal total
        dataset = member(group, name)
        if dataset.external or dataset.is_virtual:
            raise ValueError(f"{name} is stored in another file")
        total += max(dataset.nbytes, 8 * dataset.size)
        check_inflated(path, total)
        array = np.asarray(dataset[()])
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    def member(group: Any, name: str) -> Any:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise ValueError(f"{name} is missing or is a link")
        return group[name]

    def variable(hdf5: Any, name: str) -> Any:
        node = member(hdf5, name)
        kind = np.asarray(node.attrs.get("MATLAB_class", "double")).astype(str).item()
        if kind not in _NUMERIC:
            return None
        if "MATLAB_sparse" in node.attrs:
            starts = load(node, "jc").astype(np.int64)
            shape = (int(node.attrs["MATLAB_sparse"]), starts.size - 1)
            if "data" not in node:
                return _check_sparse(sparse.csc_array(shape), path)
            rows = load(node, "ir").astype(np.int64)
            matrix = sparse.csc_array((load(node, "data"), rows, starts), shape=shape)
            return _check_sparse(matrix, path)
        if not isinstance(node, h5py.Dataset):
            return None
        if node.attrs.get("MATLAB_empty"):
            return np.zeros((0, 0))
        array = load(hdf5, name).T  # MATLAB stores column by column
        return array.astype(bool) if kind == "logical" else array

    with h5py.File(file, "r") as hdf5:
        variables = {name: variable(hdf5, name) for name in hdf5 if not name.startswith("#")}
        if PROBLEM in variables and isinstance(problem := hdf5[PROBLEM], h5py.Group):
            fields = [name for name in PROBLEM_FIELDS if name in problem]
            variables |= {f"{PROBLEM}.{name}": variable(problem, name) for name in fields}
        return variables
