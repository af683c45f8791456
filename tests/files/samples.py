"""Small files in the field's formats, which hold one and the same system."""

import io

import numpy as np
from scipy import sparse
from scipy.io import savemat

A = [[4, -1.5, 0], [-1.5, 250, -0.125], [0, -0.125, 3]]
B = [1, -2, 0.5]

BOEING = """\
A rod                                                                   ROD
             5             1             1             2             1
RSA                        3             3             5             0
(4I2)           (5I1)           (1P,3D10.3)         (3F6.2)
F                          1             0
 1 3 5 6
12233
 4.000D+00-1.500D+00 2.500D+02
-1.250D-01 3.000D+00
  1.00 -2.00  0.50
"""


def octave(name, kind, body="", **sizes):
    keywords = "".join(f"# {key}: {value}\n" for key, value in sizes.items())
    return f"# name: {name}\n# type: {kind}\n{keywords}{body}\n\n\n"


OCTAVE_A = octave(
    "A",
    "sparse matrix",
    "1 1 4\n2 1 -1.5\n1 2 -1.5\n2 2 250\n3 2 -0.125\n2 3 -0.125\n3 3 3",
    nnz=7,
    rows=3,
    columns=3,
)
OCTAVE_B = octave("b", "matrix", " 1\n -2\n 0.5", rows=3, columns=1)
DECOY = octave("A", "scalar", "7")
OCTAVE = "# Created by Octave 7.3.0\n" + "".join(
    [
        OCTAVE_A,
        octave("text", "string", DECOY, elements=1, length=len(DECOY)),
        octave("model", "scalar struct", f"# ndims: 2\n 1 1\n# length: 1\n{DECOY}"),
        octave("cells", "cell", octave("<cell-element>", "bool", "1"), rows=1, columns=1),
        octave("f", "function handle", f"@<anonymous>\n@(x) A * x\n# length: 1\n{DECOY}"),
        octave("order", "permutation matrix", "2\n3\n1", size=3, orient="c"),
        octave("steps", "double_range", "# base, limit, increment\n1 3 1"),
        OCTAVE_B,
    ]
)


def petsc(*objects, integer=">i4", scalar=">f8"):
    def parts(one):
        if sparse.issparse(one):
            return [1211216, *one.shape, one.nnz, *np.diff(one.indptr), *one.indices], one.data
        return ([1211214, len(one)] if np.ndim(one) == 1 else [1211216, *np.shape(one), -1]), one

    return b"".join(
        np.array(head, integer).tobytes() + np.array(values, scalar).tobytes()
        for head, values in map(parts, objects)
    )


def suitesparse():
    file = io.BytesIO()
    savemat(file, {"Problem": {"name": "rod", "A": sparse.csc_array(A), "b": B}})
    return b"MATLAB 5.0 MAT-file".ljust(116) + file.getvalue()[116:]  # with no date


def octave_sparse_logical():
    """The system beside its pattern, to which Octave gives the class uint8 in place of sparse."""
    file = io.BytesIO()
    pattern = sparse.csc_array(A).astype(bool)
    savemat(file, {"pattern": pattern, "A": sparse.csc_array(A), "b": B})
    data = bytearray(b"MATLAB 5.0 MAT-file".ljust(116) + file.getvalue()[116:])
    assert data[144] == 5
    data[144] = 9
    return bytes(data)


def awkward_matrix(size=40):
    """Not symmetric, and with every digit, sign and length of exponent in use."""
    random = np.random.default_rng(0)
    matrix = sparse.random_array((size, size), density=0.3, format="csc", rng=random)
    matrix.data = random.normal(size=matrix.nnz) * 10.0 ** random.integers(-150, 150, matrix.nnz)
    return matrix
