"""What the readers owe to any bytes at all, for Hypothesis and for `scripts/fuzz --files`."""

import warnings

import numpy as np
from scipy import sparse

from dcg_net.apps import QP
from dcg_net.errors import InputError
from dcg_net.files.contents import pick, read_contents
from dcg_net.files.programs import read_program
from dcg_net.values.arrays import as_matrix
from tests.files import program_samples as qp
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
    "qp.mat": qp.as_mat(qp.QUADPROG),
    "qp.npz": qp.as_npz(qp.QPSOLVERS | {"ub": None}),
    "qp.text.mat": qp.as_octave_text(qp.OSQP),
    "qp.qps": qp.MPS.encode(),
    "qp.mps": qp.FIXED_MPS.encode(),
    "qp.lp": qp.LP.encode(),
    "part.npz": qp.as_npz(qp.PART | {"shared": np.array(qp.SHARED)}),
    "part.mat": qp.as_mat(qp.PART | {"shared": np.frombuffer(qp.SHARED.encode(), np.uint8)}),
    "part.text.mat": qp.as_octave_text(qp.PART | {"shared": [list(qp.SHARED.encode())]}),
}


def check_reading(path, data):
    """Either sound numbers or one line that names the file: no other error, and no warning."""
    path.write_bytes(data)
    readers = {"qp": [_read_program], "part": [QP.load]}
    for read in readers.get(path.name.partition(".")[0], [_read_matrix, _read_vector]):
        try:
            with warnings.catch_warnings(action="error"):
                read(path)
        except InputError as error:
            message = str(error)
            assert path.name in message
            assert "\n" not in message


def _read_matrix(path):
    stored = pick(read_contents(path, vector=False), path, None, "Ab", vector=False)
    as_matrix(stored.value, stored.what)


def _read_vector(path):
    pick(read_contents(path, vector=True), path, None, "Ab", vector=True).vector()


def _read_program(path):
    P, q, A, lower, upper, r = program = read_program(path)
    assert (P.shape, A.shape) == ((q.size, q.size), (lower.size, q.size))
    assert all(np.isfinite(sparse.coo_array(part).data).all() for part in (P, A, [q], [[r]]))
    assert (lower <= upper).all()
    rows, variables = range(lower.size)[-9:], range(q.size)[-9:]
    texts = *map(program.row_name, rows), *map(program.variable_name, variables), *program.notes
    assert all(text.isprintable() for text in texts)
