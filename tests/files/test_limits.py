"""Small files that ask for far more than the 2 GB to which their reader is held."""

import bz2
import gzip
import io
import json
import os
import struct
import subprocess
import sys
import zipfile
import zlib

import h5py
import numpy as np
import pytest
from numpy.lib import format as npy
from scipy import sparse
from scipy.io import savemat

from tests.files.program_samples import OSQP, QUADPROG
from tests.files.refusal import saved

CAPPED_READER = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
from dcg_net.errors import InputError
from dcg_net.files.matrices import read_system_matrix
from dcg_net.files.programs import read_program
messages = []
for path in sys.argv[1:]:
    try:
        (read_program if ".qp." in path else read_system_matrix)(path)
    except InputError as error:
        messages.append(str(error))
print(json.dumps(messages))
"""
BANNER = "%%MatrixMarket matrix "
ZEROS = bytes(2**24)


def deflated_zeros(times):
    """A raw deflate stream with no end, made without compressing all of it."""
    deflater = zlib.compressobj(wbits=-15)
    return (deflater.compress(ZEROS) + deflater.flush(zlib.Z_FULL_FLUSH)) * times


def huge_npy():
    file = io.BytesIO()
    npy.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    return file.getvalue()


def declared_sizes(folder):
    for name, text, cause in [
        ("entries", "coordinate real general\n9 9 1000000000000\n1 1 1\n", "too short"),
        ("array", "array real symmetric\n1000000 1000000\n1\n", "too short"),
        ("rows", "coordinate real general\n2000000000 2000000000 1\n1 1 1\n", "the limit is"),
    ]:
        yield saved(folder, f"{name}.mtx", BANNER + text), cause
    for name, sizes, cause in [
        ("entries", "9 9 1000000000000", "ends after"),
        ("rows", "2000000000 1 1", "the limit is"),
    ]:
        yield (
            saved(folder, f"{name}.rua", f"t\n3 1 1 1\nRUA {sizes}\n(2I2) (1I2) (1E9.1)\n1 2\n"),
            cause,
        )
    for name, text, cause in [
        ("dense", "matrix\n# rows: 1000000\n# columns: 1000000\n1\n", "not 1000000"),
        ("rows", "sparse matrix\n# nnz: 0\n# rows: 2000000000\n# columns: 1\n", "the limit is"),
        ("range", "double_range\n# base, limit, increment\n1 1e12 1\n", "inflates past"),
        ("cell", "cell\n# rows: 1000000000\n# columns: 1000000000\n", "was expected"),
    ]:
        yield saved(folder, f"{name}.txt", f"# name: A\n# type: {text}"), cause
    for name, sizes, cause in [
        ("entries", (1, 1, 2 * 10**9, 1), "too short"),
        ("dense", (10**6, 10**6, -1), "too short"),
        ("columns", (1, 2 * 10**9, 0, 0), "the limit is"),
    ]:
        yield saved(folder, f"{name}.petsc", np.array([1211216, *sizes], ">i4").tobytes()), cause
    yield saved(folder, "shape.npy", huge_npy()), "too short"
    with zipfile.ZipFile(folder / "shape.npz", "w") as archive:
        archive.writestr("S.npy", huge_npy())
    yield folder / "shape.npz", "too short"
    np.savez(folder / "rows.npz", format="coo", shape=[10**10] * 2, data=[1.0], row=[0], col=[0])
    yield folder / "rows.npz", "the limit is"
    with h5py.File(folder / "v73.mat", "w", userblock_size=512) as file:
        file.create_dataset("S", (10**6, 10**6), "f8", chunks=(8, 8))
    with (folder / "v73.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    yield folder / "v73.mat", "inflates past"
    with zipfile.ZipFile(folder / "bomb.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("S.npy", huge_npy())
        archive.getinfo("S.npy").file_size = 8 * 10**12
    yield folder / "bomb.npz", "inflates past"


def declared_programs(folder):
    def nothing(rows, columns):
        return sparse.csc_array((rows, columns))

    square, tall, empty = nothing(20000, 20000), nothing(50_000_000, 1), np.zeros((0, 0))
    for name, variables, cause in [
        ("l", OSQP | {"l": square}, "l has shape (20000, 20000)"),
        ("q", OSQP | {"q": square}, "q must be a vector"),
        ("r", OSQP | {"r": square}, "r must be one number"),
        ("lb", QUADPROG | {"lb": square}, "lb has shape (20000, 20000)"),
        ("variables", {"P": empty, "q": tall}, "the limit is 1000000"),
        ("rows", {"P": 1, "q": 1, "A": tall, "l": empty, "u": tall}, "the limit is 1000000"),
    ]:
        savemat(folder / f"{name}.qp.mat", variables, do_compression=True)
        yield folder / f"{name}.qp.mat", cause


def compressed_streams(folder):
    yield saved(folder, "bomb.mtx.gz", gzip.compress(ZEROS) * 200), "inflates past"
    yield saved(folder, "bomb.mtx.bz2", bz2.compress(ZEROS) * 200), "inflates past"
    for name in ("bomb.rsa.gz", "bomb.petsc.gz", "octave.mat", "bomb.qp.mps.gz"):
        yield saved(folder, name, gzip.compress(ZEROS) * 200), "inflates past"
    packed = b"\x78\x9c" + deflated_zeros(200)
    head = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed))
    yield saved(folder, "bomb.mat", head + packed), "inflates past"


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on address space is Linux's")
@pytest.mark.parametrize(
    "files",
    [declared_sizes, declared_programs, pytest.param(compressed_streams, marks=pytest.mark.slow)],
)
def test_a_limit_refuses_them_before_memory_runs_out(tmp_path, files):
    paths, causes = zip(*files(tmp_path), strict=True)
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # each thread takes address space
    output = subprocess.check_output([sys.executable, "-c", CAPPED_READER, *paths], env=environment)
    for path, cause, message in zip(paths, causes, json.loads(output), strict=True):
        assert path.name in message
        assert cause in message
