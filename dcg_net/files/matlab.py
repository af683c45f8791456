"""MATLAB's .mat files: up to v7 through SciPy, and v7.3, which is HDF5, through h5py."""

import math
import os
import struct
import warnings
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.files.limits import check_inflated, check_sparse_shape
from dcg_net.files.source import CHUNK_BYTES, parsing
from dcg_net.problem.arrays import check_pointers

_NUMERIC = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_PART_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}
_SPARSE_CLASS, _NUMERIC_CLASSES = 5, range(5, 16)
_COMPLEX_FLAG = 0x800
_REMEDY = "Save it again with save(FILE, '-v7')."


def mat_names(path: Path) -> list[str]:
    from scipy.io import whosmat

    with path.open("rb") as file, parsing(path, "MATLAB", _REMEDY):
        if _version(file, path) < 2:
            return [name for name, _, _ in whosmat(file)]
        with _h5py(path).File(file, "r") as hdf5:
            return list(hdf5)


def read_mat(path: Path) -> dict[str, Any]:
    """The variables by name. Text, cells and structs are not loaded, and stand as None."""
    with path.open("rb") as file, parsing(path, "MATLAB", _REMEDY), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # SciPy only warns of a damaged variable
        version = _version(file, path)
        if version == 1:
            _check_elements(file, path)
        variables = _read_classic(file, path) if version < 2 else _read_hdf5(file, path)
        for value in variables.values():
            if sparse.issparse(value):
                check_sparse_shape(path, value.shape, value.nnz)
                if value.format == "csc":
                    check_pointers(value)
        return variables


def _version(file: BinaryIO, path: Path) -> int:
    from scipy.io.matlab import matfile_version

    if file.read(1) == b"#":
        raise InputError(f"{path}: this is Octave's text format. {_REMEDY}")
    file.seek(0)
    return int(matfile_version(file)[0])


def _check_elements(file: BinaryIO, path: Path) -> None:
    """Look for damage, and measure what the variables inflate to without keeping any of it."""
    file.seek(0)
    order = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">"
    total = 0
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        end = file.tell() + size
        if end > path.stat().st_size:
            raise ValueError("it is cut short")
        if kind == _MATRIX:  # a compressed one is covered by zlib's checksum
            _check_parts(file, end, order)
        inflater = zlib.decompressobj()
        while kind == _COMPRESSED and not inflater.eof:
            packed = inflater.unconsumed_tail or file.read(min(CHUNK_BYTES, end - file.tell()))
            if not packed:
                break
            total += len(inflater.decompress(packed, CHUNK_BYTES))
            check_inflated(path, total)
        file.seek(end)


def _check_parts(file: BinaryIO, end: int, order: str) -> None:
    """SciPy crashes the process on an array with a part missing, or of an unknown type."""
    flags = struct.unpack(f"{order}4I", file.read(16))[2]
    if flags & 0xFF not in _NUMERIC_CLASSES:
        return
    # Dimensions and name; row indices and column starts if sparse; real and imaginary values.
    parts = 2 + 2 * (flags & 0xFF == _SPARSE_CLASS) + 1 + bool(flags & _COMPLEX_FLAG)
    for _ in range(parts):
        kind, size = struct.unpack(f"{order}II", file.read(8))
        if not kind >> 16:  # otherwise the part is small, and lies within its tag
            file.seek(size + -size % 8, os.SEEK_CUR)
        if kind & 0xFFFF not in _PART_TYPES or file.tell() > end + 7:
            raise ValueError("a variable is damaged")


def _read_classic(file: BinaryIO, path: Path) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    listed = [variable for variable in whosmat(file) if not variable[0].startswith("__")]
    classes = {name: kind for name, _, kind in listed}
    # MATLAB stores whole doubles as bytes. A sparse logical array is listed as logical.
    dense = [shape for _, shape, kind in listed if kind in _NUMERIC - {"sparse", "logical"}]
    check_inflated(path, 8 * sum(map(math.prod, dense)))
    numeric = [name for name, kind in classes.items() if kind in _NUMERIC]
    loaded = loadmat(file, variable_names=numeric, spmatrix=False)
    return {
        name: loaded[name].astype(bool) if kind == "logical" else loaded.get(name)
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
                return sparse.csc_array(shape)
            rows = load(node, "ir").astype(np.int64)
            return sparse.csc_array((load(node, "data"), rows, starts), shape=shape)
        if not isinstance(node, h5py.Dataset):
            return None
        if node.attrs.get("MATLAB_empty"):
            return np.zeros((0, 0))
        array = load(hdf5, name).T  # MATLAB stores column by column
        return array.astype(bool) if kind == "logical" else array

    with h5py.File(file, "r") as hdf5:
        return {name: variable(hdf5, name) for name in hdf5 if not name.startswith("#")}
