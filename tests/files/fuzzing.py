"""What the readers owe to any bytes at all, for Hypothesis and for `scripts/fuzz --files`."""

import warnings

from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.files.contents import pick, read_contents
from dcg_net.values.arrays import as_matrix
from tests.files.samples import BOEING, OCTAVE, A, B, octave_sparse_logical, petsc, suitesparse

SEEDS = {
    "a.rsa": BOEING.encode(),
    "a.txt": OCTAVE.encode(),
    "a.petsc": petsc(sparse.csr_array(A), B),
    "a.bin": petsc(A, B, integer=">i8"),
    "a.mat": suitesparse(),
    "logical.mat": octave_sparse_logical(),
    "a.mtx": b"%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 1 1,5\n2 1 -2D1\n",
    "a.csv": b'Run 3\nid;"a";b\n1;1,5;-2\n\n2;0,25;1.234,5\n',
}


def check_reading(path, data):
    """Either a finite matrix or one line that names the file: no other error, and no warning."""
    path.write_bytes(data)
    for vector in (False, True):
        try:
            with warnings.catch_warnings(action="error"):
                stored = pick(read_contents(path, vector=vector), path, None, "Ab", vector=vector)
                stored.vector() if vector else as_matrix(stored.value, stored.what)
        except InputError as error:
            message = str(error)
            assert path.name in message
            assert "\n" not in message
