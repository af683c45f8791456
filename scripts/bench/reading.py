"""Reading a large clean Matrix Market file, with every check, beside SciPy's reader."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import mmread, mmwrite

from bench.measure import Findings, Run, interleaved, poisson
from dcg_net.files.matrices import read_matrix, read_system_matrix


def _timed(read: Callable[[Path], Any], path: Path) -> Run:
    began = time.perf_counter()
    read(path)
    return Run(time.perf_counter() - began, 0, 1)


def reading(findings: Findings, repeats: int) -> None:
    S = poisson(1001, 1001)
    S.data *= np.random.default_rng(0).uniform(1, 2, S.nnz)
    S = S + S.T
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "S.mtx"
        mmwrite(path, S, symmetry="general")
        if (read_matrix(path) != mmread(path).tocsr()).nnz:
            raise SystemExit("the matrix was misread")
        readers = {
            "mmread": mmread,
            "dcg-net": read_matrix,
            "with the symmetry check": read_system_matrix,
        }
        runs = interleaved(
            {k: partial(_timed, read, path) for k, read in readers.items()}, 2 * repeats
        )
    findings.table(
        f"Reading {S.nnz:,} entries", [{f"{k} s": run.seconds for k, run in runs.items()}]
    )
    findings.at_most("reading: ours ÷ mmread", runs["dcg-net"].seconds / runs["mmread"].seconds, 2)
