"""One QP in the field's formats. Each kind of constraint is active at its minimum.

Minimize ½xᵀPx + qᵀx subject to x₁ + x₂ ≤ 1, x₃ − x₄ = 1, x₂ ≤ 0.25 and x₄ ≥ 0.
"""

import io

import numpy as np
from scipy import sparse
from scipy.io import savemat

from dcg_net.values.arrays import as_dense

P = np.array([[4.0, 1, 0, 0], [1, 2, 0, 0], [0, 0, 2, 0], [0, 0, 0, 2]])
Q = np.array([-5.0, -6, 1, 1])
X, COST = [0.75, 0.25, 1, 0], -1.875
"""By hand: the inequality's multiplier is 1.75, and those of the two bounds are 3 and 4."""

INEQUALITY, EQUALITY, ONE = np.array([[1.0, 1, 0, 0]]), np.array([[0.0, 0, 1, -1]]), np.ones(1)
BOUNDS = {"lb": np.array([-np.inf] * 3 + [0]), "ub": np.array([np.inf, 0.25, np.inf, np.inf])}
QUADPROG = {"H": P, "f": Q, "A": INEQUALITY, "b": ONE, "Aeq": EQUALITY, "beq": ONE} | BOUNDS
QPSOLVERS = {"P": P, "q": Q, "G": INEQUALITY, "h": ONE, "A": EQUALITY, "b": ONE} | BOUNDS
OSQP = {
    "P": P,
    "q": Q,
    "A": np.vstack([INEQUALITY, EQUALITY, np.eye(4)[[3, 1]]]),
    "l": np.array([-np.inf, 1, 0, -np.inf]),
    "u": np.array([1, 1, np.inf, 0.25]),
}

PART = {
    "B": np.array([[4.0, 1.0], [1.0, 2.0]]),
    "c": np.array([[1.0, 1.0]]),
    "G": np.array([[1.0, 1.0]]),
    "e": np.array([[1.0]]),
    "F": np.array([[1.0, -1.0]]),
    "upper": np.array([[2.0]]),
    "lb": np.array([[0.0]]),
    "A": np.array([[1.0, 0.0], [0.0, 2.0]]),
    "b": np.array([[3.0, 4.0]]),
    "D": np.array([[-2.0, 1.0], [1.0, -2.0]]),
    "indices": np.array([[4.0, 2.0]]),
    "at_most": np.array([[1.0, 0.0]]),
}
"""One agent's QP, and the JSON of its shared names."""
SHARED = '[["bus 7", [1]], [["line", 2], 1]]'

MPS = """\
NAME sample
* A comment
ROWS
 N cost
 L cap
 E link
COLUMNS
 a cost -5 cap 1
 b cost -6 cap 1
 c cost 1 link 1
 d cost 1 link -1
RHS
 rhs cap 1 link 1
BOUNDS
 FR bnd a
 MI bnd b
 UP bnd b 0.25
 FR bnd c
QUADOBJ
 a a 4
 a b 1
 b b 2
 c c 2
 d d 2
ENDATA
"""

FIXED_MPS = """\
NAME          sample
ROWS
 N  cost
 L  the cap
 E  link
COLUMNS
    a         cost      -5             the cap   1
    b         cost      -6             the cap   1
    c         cost      1              link      1
    d         cost      1              link      -1
RHS
    rhs       the cap   1              link      1
BOUNDS
 FR bnd       a
 MI bnd       b
 UP bnd       b         0.25
 FR bnd       c
QUADOBJ
    a         a         4
    a         b         1
    b         b         2
    c         c         2
    d         d         2
ENDATA
"""

LP = """\
\\ A comment
Minimize
 cost: -5 a - 6 b + c + d + [ 4 a^2 + 2 a * b + 2 b^2 + 2 c^2 + 2 d^2 ] / 2
Subject To
 cap: a + b <= 1
 link: c - d = 1
Bounds
 a free
 -inf <= b <= 0.25
 c free
End
"""


def as_mat(variables):
    file = io.BytesIO()
    savemat(file, {k: sparse.csc_array(v) if v.ndim == 2 else v for k, v in variables.items()})
    return b"MATLAB 5.0 MAT-file".ljust(116) + file.getvalue()[116:]  # with no date


def as_npz(variables):
    file = io.BytesIO()
    np.savez(file, **variables)
    return file.getvalue()


def as_octave_text(variables):
    text = "# Created by Octave\n"
    for name, value in variables.items():
        rows = np.atleast_2d(value)
        text += f"# name: {name}\n# type: matrix\n"
        text += "# rows: {}\n# columns: {}\n".format(*rows.shape)
        text += "".join(f" {' '.join(map(str, row))}\n" for row in rows).replace("inf", "Inf")
    return text.encode()


def as_lists(program):
    return [np.asarray(as_dense(part)).tolist() for part in program]


SAMPLE = [*(OSQP[name].tolist() for name in "PqAlu"), 0]
"""What `as_lists` gives for each of these files."""
