"""MPS, QPS and CPLEX's LP format, through HiGHS.

HiGHS gets a copy that is plain UTF-8, so compression is bounded and encodings are read as for every
other text file. Where it would drop a part of the model and go on, the file is refused.
"""

import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.files.formats import mps_text
from dcg_net.files.program import INFINITE, Constraints, Names, Program, bound_rows, stacked
from dcg_net.files.source import as_text, parsing, quoted, read_utf8, stem_and_suffix
from dcg_net.values.arrays import Matrix, Vector, as_matrix, as_vector
from dcg_net.values.names import listing, shortened

SUFFIXES = (".mps", ".qps", ".lp")

_OPTIONS = {
    "log_to_console": False,
    "small_matrix_value": 1e-12,  # the least that HiGHS allows; it drops entries up to this size
    "large_matrix_value": np.inf,
}
_COMPLAINT = re.compile(r"^(ERROR|WARNING): +(.*)(?:\n *--> .*:(\d+):\d+$)?", re.MULTILINE)
_DROPS_A_PART = re.compile(r"ignored|same name")
_DROPS_TINY_ENTRIES = "|value|"
_TURNS_TO_FIXED_FORMAT = "switching to fixed format"
_SAYS_NOTHING_OF_THE_MODEL = re.compile(r"with spaces|under development")
_MESSAGE_CHARACTERS = 200
"""HiGHS quotes whole lines."""


def read_model(path: Path) -> Program:
    """Read a QP. The file's rows come first, in order and without free ones, and bounds last."""
    highspy, data = _highspy(path), read_utf8(path)
    kind = "LP" if stem_and_suffix(path)[1] == ".lp" else "MPS"
    if kind == "MPS":
        data = mps_text.prepared(data, path)
    with parsing(path, kind, "Correct it, or write it again."):
        model, has_failed, log = _run_reader(highspy, data, kind)
    notes = _notes(log, has_failed, path, kind)
    if _TURNS_TO_FIXED_FORMAT in log:
        mps_text.check_fixed_fields(data, path)
    elif kind == "MPS":
        mps_text.check_free_fields(data, path)
    lp, n = model.lp_, model.lp_.num_col_
    try:
        columns, rows = list(lp.col_names_), list(lp.row_names_)
    except UnicodeDecodeError:
        raise InputError(f"{path}: a row's or a column's name is not UTF-8. Save it so.") from None
    if not n:
        raise InputError(f"{path}: it has no variables. Check that it is an {kind} file.")
    continuous = highspy.HighsVarType.kContinuous
    if discrete := [columns[k] for k, type_ in enumerate(lp.integrality_) if type_ != continuous]:
        raise InputError(
            f"{path}: it has integer or semi-continuous variables ({_listing(discrete)}), and "
            "only continuous problems are solved. To solve the relaxation, take their marks out."
        )
    sign = -1 if lp.sense_ == highspy.ObjSense.kMaximize else 1
    q = as_vector(lp.col_cost_, f"{path}: the objective", 1)
    (r,) = as_vector(lp.offset_, f"{path}: the objective's constant", 1)
    A = _matrix(lp.a_matrix_, (lp.num_row_, n), f"{path}: the constraints' matrix")
    P = _matrix(model.hessian_, (n, n), f"{path}: the quadratic objective")  # its lower triangle
    P = sparse.csr_array(P + sparse.tril(P, -1).T)
    lower, upper = _limits(lp.row_lower_, lp.row_upper_, "row", rows, path)
    lb, ub = _limits(lp.col_lower_, lp.col_upper_, "column", columns, path)
    # HiGHS takes a misspelt name among the bounds for a new variable.
    uses = np.bincount(np.concatenate([A.indices, P.indices, np.flatnonzero(q)]), minlength=n)
    if unused := [columns[k] for k in np.flatnonzero(uses == 0)]:
        notes.append(f"{path}: no row and no cost has {_listing(unused)}. Check the spelling.")
    patterns = "the lower bound of {}", "the upper bound of {}"
    bounds = bound_rows(lb, ub, patterns, lambda places: [columns[k] for k in places])
    constraints = [Constraints(A, lower, upper, Names("row {}", rows)), *bounds]
    return stacked(
        sign * P, sign * q, sign * float(r), constraints, Names("{}", columns), notes, sign
    )


def _highspy(path: Path) -> Any:
    try:
        import highspy
    except ImportError:
        raise InputError(
            f"{path}: MPS, QPS and LP files need the mps extra. Run pip install 'dcg-net[mps]'."
        ) from None
    return highspy


def _run_reader(highspy: Any, data: bytes, kind: str) -> tuple[Any, bool, str]:
    """The model, whether reading it failed, and HiGHS's log. HiGHS reads only from a named file."""
    with tempfile.TemporaryDirectory(prefix="dcg-net-") as folder:
        copy, log = Path(folder, f"model.{kind.lower()}"), Path(folder, "log")
        copy.write_bytes(data)
        highs = highspy.Highs()
        for option, value in (_OPTIONS | {"log_file": str(log)}).items():
            highs.setOptionValue(option, value)
        try:
            has_failed = highs.readModel(str(copy)) == highspy.HighsStatus.kError
        finally:
            highs.setOptionValue("log_file", "")  # closes it
        return highs.getModel(), has_failed, as_text(log.read_bytes()).replace(str(copy), "it")


def _notes(log: str, has_failed: bool, path: Path, kind: str) -> list[str]:
    """HiGHS's harmless warnings. Its errors and its other warnings are raised."""
    notes = []
    for level, text, line in _COMPLAINT.findall(log):
        where = f"{path}, line {line}" if line else f"{path}"
        said = f"{where}: HiGHS reports: {shortened(text.strip(), _MESSAGE_CHARACTERS)}"
        if level == "ERROR":
            # After a line that it takes for fixed format, its error is about some other line.
            if first := re.search(r'Line "(.*?)" of (\w+) section', log):
                said += f". The {first[2]} line {quoted(first[1])} did not fit the free format"
            raise InputError(f"{said}. Correct it, or write the {kind} file again.")
        if _DROPS_A_PART.search(text) and _DROPS_TINY_ENTRIES not in text:
            raise InputError(f"{said}. That would be another problem, so correct the file.")
        if not _SAYS_NOTHING_OF_THE_MODEL.search(text):
            notes.append(f"{said}.")
    if has_failed:
        raise InputError(f"{path}: it is not a readable {kind} file. Write it again.")
    return list(dict.fromkeys(notes))


def _listing(names: Sequence[str]) -> str:
    return listing(list(map(quoted, names)))


def _matrix(stored: Any, shape: tuple[int, int], what: str) -> Matrix:
    """Build a sparse matrix from HiGHS's compressed columns."""
    if not len(stored.value_):
        return sparse.csr_array(shape)
    return as_matrix(
        sparse.csc_array((stored.value_, stored.index_, stored.start_), shape), what, 1
    )


def _limits(
    low: Sequence[float], high: Sequence[float], kind: str, names: Sequence[str], path: Path
) -> tuple[Vector, Vector]:
    lower, upper = np.array(low, float), np.array(high, float)
    if (unmet := ~((lower <= upper) & (lower < INFINITE) & (upper > -INFINITE))).any():
        k = int(unmet.argmax())
        default = " A lower bound that is not given is 0." * (kind == "column" and not lower[k])
        raise InputError(
            f"{path}: {kind} {quoted(names[k])} has the limits {lower[k]} and {upper[k]}, which no "
            f"value meets. Correct them.{default}"
        )
    return lower, upper
