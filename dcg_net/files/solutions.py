"""Writing a whole solution."""

import re

import numpy as np

from dcg_net.files.formats.market import write_market
from dcg_net.files.output import atomic_write, check_suffix
from dcg_net.files.source import AnyPath
from dcg_net.values.arrays import Vector

SOLUTION_SUFFIXES = (".npy", ".mtx", ".mat", ".csv")

SOLUTION_COMMENT = "dcg-net solution"
"""Tells a solution in Matrix Market format from a block that lacks its other half."""
SOLUTION_CSV = re.compile(rb"(?:-?\d\.\d{16}e[-+]\d+\n)++")
"""Tells a solution in CSV from measurements that lack a column."""


def write_solution(path: AnyPath, x: Vector) -> None:
    """Write a whole solution in the format that `path` ends in. It reads back exactly."""
    suffix = check_suffix(path, SOLUTION_SUFFIXES)
    x = np.asarray(x, np.float64)
    with atomic_write(path) as file:
        if suffix == ".npy":
            np.save(file, x)
        elif suffix == ".mtx":
            write_market(file, x.reshape(-1, 1), SOLUTION_COMMENT)
        elif suffix == ".mat":
            from scipy.io import savemat

            savemat(file, {"x": x.reshape(-1, 1)})
        else:
            file.writelines(b"%.16e\n" % value for value in x)
