"""NumPy's .npy and .npz files. Nothing is ever unpickled."""

import math
import pickletools
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.files.limits import check_inflated, check_sparse_shape
from dcg_net.files.source import parsing
from dcg_net.values.arrays import Matrix, as_vector, check_pointers

TRIPLETS = "row", "col", "data"

_SCIPY_KEYS = {"format", "shape", "data"}
_MAX_NONE_BYTES = 512
"""NumPy's pickle of an array that holds None takes about 150 bytes."""

_NONE_ENDING = ["EMPTY_LIST", "NONE", "APPEND", "TUPLE", "BUILD", "STOP"]
"""The last opcodes of that pickle: the list of the array's items, which closes its state."""


def read_npy(path: Path) -> Any:
    with path.open("rb") as file, parsing(path, ".npy", "Write it with numpy.save."):
        return _read_array(file, path.stat().st_size, path, "the array")


def npz_names(path: Path) -> list[str]:
    with path.open("rb") as file, parsing(path, ".npz"), zipfile.ZipFile(file) as archive:
        return list(_members(archive))


def read_npz(path: Path) -> dict[str, Any]:
    """The arrays by name. What `scipy.sparse.save_npz` wrote comes back as one array, `S`."""
    with path.open("rb") as file, parsing(path, ".npz"), zipfile.ZipFile(file) as archive:
        members = _members(archive)
        check_inflated(path, sum(member.file_size for member in members.values()))
        arrays = {}
        for name, member in members.items():
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                # zipfile inflates the other kinds with no bound.
                raise ValueError("it is not compressed as NumPy does it")
            with archive.open(member) as stream:
                arrays[name] = _read_array(stream, member.file_size, path, name)
        return {"S": _scipy_sparse(arrays, path)} if arrays.keys() >= _SCIPY_KEYS else arrays


def as_triplets(name: str, matrix: Matrix) -> dict[str, Any]:
    """The arrays NAME_row, NAME_col and NAME_data of a sparse matrix."""
    entries = matrix.tocoo()
    return {f"{name}_{piece}": getattr(entries, piece) for piece in TRIPLETS}


def from_triplets(
    arrays: Mapping[str, Any],
    name: str,
    shape: tuple[int, int],
    path: Path,
    base: int,
    sides: tuple[str, str],
) -> Matrix:
    """The sparse matrix stored as triplets. `sides` names the vectors that give its `shape`."""
    keys = [f"{name}_{piece}" for piece in TRIPLETS]
    if missing := [key for key in keys if key not in arrays]:
        raise InputError(
            f"{path}: {missing[0]} is missing. A sparse {name} needs {', '.join(keys)}."
        )
    row, column, data = (as_vector(arrays[key], f"{path}: {key}", base) for key in keys)
    if not row.size == column.size == data.size:
        raise InputError(
            f"{path}: {', '.join(keys)} have {row.size}, {column.size} and {data.size} entries. "
            "They must agree."
        )
    for key, positions, size, side in zip(keys, (row, column), shape, sides, strict=False):
        bad = (positions < base) | (positions >= size + base) | (positions != np.floor(positions))
        if bad.any():
            raise InputError(
                f"{path}: {key} holds {positions[bad][0]:.15g}, but positions within {name} are "
                f"whole numbers from {base} to {size - 1 + base}, one for each entry of {side}."
            )
    places = (row.astype(np.int64) - base, column.astype(np.int64) - base)
    return sparse.coo_array((data, places), shape=shape)


def _members(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    return {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}


def _read_array(file: IO[bytes], size: int, path: Path, name: str) -> Any:
    first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        if not shape and _is_pickled_none(file.read(_MAX_NONE_BYTES)):
            return np.zeros((0, 0))  # how qpsolvers saves an absent array, and MATLAB's []
        place = "in a .mat, by scipy.io.savemat"
        if name in ("S", "B"):
            place = f"in as {name}_row, {name}_col and {name}_data"
        raise InputError(
            f"{path}: {name} holds pickled objects, which are not loaded. Save plain arrays; "
            f"a sparse matrix goes {place}."
        )
    if math.prod(shape) * dtype.itemsize > size - file.tell():
        raise InputError(
            f"{path}: {name} declares the shape {shape}, but the file is too short to hold it. "
            "Save or copy it again."
        )
    check_inflated(path, 8 * math.prod(shape))  # as float64, whatever it is stored as
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _is_pickled_none(data: bytes) -> bool:
    """Say whether a pickle is just None. Its opcodes are listed, and none of them is run."""
    try:
        opcodes = [opcode.name for opcode, _, _ in pickletools.genops(data)]
    except ValueError:
        return False
    meaningful = [name for name in opcodes if name not in ("MEMOIZE", "BINPUT")]
    return meaningful[-len(_NONE_ENDING) :] == _NONE_ENDING


def _scipy_sparse(arrays: Mapping[str, Any], path: Path) -> Matrix:
    """Do as `scipy.sparse.load_npz`, which would read the file again and trust its shape."""
    layout = arrays["format"].astype(str).item()
    shape, data = tuple(int(n) for n in arrays["shape"]), arrays["data"]
    check_sparse_shape(path, shape, data.size)
    if layout == "coo":
        places = arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
        return sparse.coo_array((data, tuple(places)), shape=shape)
    if layout == "dia":
        return sparse.dia_array((data, arrays["offsets"]), shape=shape).tocoo()
    build = {"csr": sparse.csr_array, "csc": sparse.csc_array, "bsr": sparse.bsr_array}[layout]
    matrix = build((data, arrays["indices"], arrays["indptr"]), shape=shape)
    check_pointers(matrix)
    return matrix
