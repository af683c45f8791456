"""Reading a large clean Matrix Market file, with every check, beside SciPy's reader."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import mmread, mmwrite

from bench.measure import Findings, Run, interleaved, poisson
from dcg_net.files.matrices import read_matrix, read_system_matrix


def _timed(read: Callable[[Path], Any], path: Path) -> Run:
    began = time.perf_counter()
    read(path)
    return Run(time.perf_counter() - began, 0, 1)


def reading(findings: Findings, repeats: int) -> None:
    random = np.random.default_rng(0)
    S = poisson(1001, 1001)
    S.data *= random.uniform(1, 2, S.nnz)
    S = S + S.T
    by_rows, by_columns, order = S.tocoo(), S.tocsc().tocoo(), random.permutation(S.nnz)
    shuffled = sparse.coo_array((S.data[order], (by_rows.row[order], by_rows.col[order])), S.shape)
    layouts = {
        "by rows": (by_rows, "general"),
        "by columns": (by_columns, "general"),
        "one triangle, by columns": (by_columns, "symmetric"),
        "shuffled": (shuffled, "general"),
    }
    readers = {
        "mmread": mmread,
        "mmread, to CSR": lambda path: mmread(path).tocsr(),
        "dcg-net": read_matrix,
        "with the symmetry check": read_system_matrix,
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "S.mtx"
        for layout, (entries, symmetry) in layouts.items():
            mmwrite(path, entries, symmetry=symmetry)
            if (read_matrix(path) != S).nnz:
                raise SystemExit("the matrix was misread")
            timers = {name: partial(_timed, read, path) for name, read in readers.items()}
            runs = interleaved(timers, 3 * repeats)
            rows.append({"entries": layout} | {f"{k} s": run.seconds for k, run in runs.items()})
            ratio = runs["dcg-net"].seconds / runs["mmread"].seconds
            if layout != "shuffled":  # there most of the time is sorting, which mmread puts off
                findings.at_most(f"reading, {layout}: ours ÷ mmread", ratio, 2)
    findings.table(f"Reading {S.nnz:,} entries", rows)
