import bz2
import gzip
from pathlib import Path

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import io, sparse

from dcg_net.files.formats.market import parse_market
from dcg_net.files.matrices import read_matrix, read_system_matrix
from tests.files.refusal import refused, saved


def market(body, kind="coordinate real general"):
    return f"%%MatrixMarket matrix {kind}\n{body}"


def dense(path):
    return sparse.coo_array(read_matrix(path)).toarray().tolist()


@pytest.mark.parametrize("field", ["real", "integer"])
@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1.5D+03", 1500),
        ("1.5d3", 1500),
        ("1.5Q+03", 1500),
        ("0.15-300", 0.15e-300),
        ("1,5", 1.5),
        ("1.5", 1.5),
        ("+1.5", 1.5),
        ("−2", -2),
        ("2.5 % why", 2.5),
        ("9007199254740993000000", 9007199254740993e6),
    ],
)
def test_values_are_read_to_their_end(tmp_path, field, text, value):
    entry = market(f"1 1 1\n1 1 {text}\n", f"coordinate {field} general")
    assert dense(saved(tmp_path, "a.mtx", entry)) == [[value]]
    array = market(f"1 1\n{text}", f"array {field} general")
    assert dense(saved(tmp_path, "b.mtx", array)) == [[value]]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("2 2 1.5x", "'1.5x' is not a number"),
        ("2 2 1.5.3", "'1.5.3' is not a number"),
        ("2 2 1e", "'1e' is not a number"),
        ("2 2 0x10", "'0x10' is not a number"),
        ("2 2 *****", "is not a number"),
        ("2 2 1,500", "1.500 or 1500"),
        ("2 2 nan", "not finite"),
        ("2 2 1 7", "a row, a column and a value"),
        ("2   2.5", "a row, a column and a value"),
        ("2 1.5 3", "column 1.5"),
        ("0 2 1", "counts from 1"),
        ("2 3 1", "column 3"),
        ("4294967297 1 1", "row 4294967297"),
    ],
)
def test_a_bad_entry_is_named_with_its_line(tmp_path, line, cause):
    path = saved(tmp_path, "a.mtx", market(f"% note\n2 2 2\n1 1 1\n\n{line}\n"))
    refused(read_matrix, path, "line 6", cause)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (market("2 2 3\n1 1 1.00000\n2 2 1.00000\n"), "declares 3 entries, but the file holds 2"),
        (market("2 2 1\n1 1 1\n2 2 1\n"), "more entries than the 1"),
        (market("2 1\n1.0000\n", "array real general"), "holds 1"),
        (market("1 1\n1\n2\n", "array real general"), "more entries"),
        (market("2 2 1\n1 1\n", "coordinate pattern general"), "no values"),
        (market("1 1 1\n1 1 1 0\n", "coordinate complex general"), "complex"),
        (market("2 2 2\n2 1 3\n1 2 3\n", "coordinate real symmetric"), "both (2,1) and (1,2)"),
        (market("2 1\n1\n2\n", "array real symmetric"), "cannot be symmetric"),
        (market("1 1 1\n1 1 1\n", "coordinate real"), "general, symmetric"),
        (market("1 1\n1\n", "array real general rowmajor"), "'rowmajor'"),
        (market("2 2\n1 1 1\n"), "no size line"),
        (market("% only\n"), "cut short"),
        (market("2 2 2\n1 1 1,5\n2 2 1.5\n"), "one decimal mark"),
        (market("2 2 1\n2 1 1e999\n"), "inf at [2,1]"),
        ("2 2 1\n1 1 1\n", "banner is missing"),
        ("", "banner is missing"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, text, cause):
    refused(read_matrix, saved(tmp_path, "a.mtx", text), cause)


def test_one_triangle_under_a_general_header_suggests_symmetric(tmp_path):
    path = saved(tmp_path, "a.mtx", market("2 2 3\n1 1 2\n2 1 1\n2 2 2\n"))
    refused(read_system_matrix, path, "S[2,1] = 1.0", "'general' to 'symmetric'")
    path = saved(tmp_path, "a.mtx", market("2 2 2\n1 2 2\n2 1 1\n"))
    refused(read_system_matrix, path, "S[1,2] = 2.0", "Only symmetric")


@pytest.mark.parametrize(
    ("kind", "body", "expected"),
    [
        ("coordinate real symmetric", "2 2 2\n1 2 3\n2 2 4\n", [[0, 3], [3, 4]]),
        ("coordinate real symmetric", "3 3 2\n1 2 3\n3 1 4\n", [[0, 3, 4], [3, 0, 0], [4, 0, 0]]),
        ("coordinate real general", "1 1 2\n1 1 3\n1 1 4\n", [[7]]),
        ("coordinate real general", "1 2 0\n", [[0, 0]]),
        ("coordinate real general", "2 2 1\n% a\n2.0e0 1.0 5\n% end\n", [[0, 0], [5, 0]]),
        ("array real skew-symmetric", "2 2\n3\n", [[0, -3], [3, 0]]),
        ("array real symmetric", "2 2\n1\n2\n3\n", [[1, 2], [2, 3]]),
        ("array real general", "2 2\n1 2\n3 4\n", [[1, 3], [2, 4]]),
        ("array real general", "0 1\n", []),
    ],
)
def test_layouts(tmp_path, kind, body, expected):
    assert dense(saved(tmp_path, "a.mtx", market(body, kind))) == expected


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("A.MTX", str.encode),
        ("a.txt", str.encode),
        ("a.mtx", lambda text: text.encode("utf-8-sig")),
        ("a.mtx", lambda text: text.encode("utf-16")),
        ("a.mtx", lambda text: text.encode("utf-16-be")),
        ("a.mtx", lambda text: text.encode("cp1252")),
        ("a.mtx", lambda text: text.replace("\n", "\r").encode()),
        ("a.mtx", lambda text: text.upper().replace("\n", "\r\n").encode()),
        ("a.mtx", lambda text: text.replace("café", "é" * 40_000).encode()),
        ("a.mtx.gz", lambda text: gzip.compress(text.encode())),
        ("a.mtx.bz2", lambda text: bz2.compress(text.encode())),
    ],
)
def test_the_way_of_saving_does_not_matter(tmp_path, name, save):
    text = market("% café\n2 2 2\n1 1 1.5\n2 1 -2e1\n")
    assert dense(saved(tmp_path, name, save(text))) == [[1.5, 0], [-20, 0]]


def test_a_large_file_is_read_exactly_and_leaves_no_threads(tmp_path):
    matrix = sparse.random_array((3000, 3000), density=0.01, rng=np.random.default_rng(0))
    io.mmwrite(tmp_path / "a.mtx", matrix)
    before = {thread.id for thread in psutil.Process().threads()}
    assert (read_matrix(tmp_path / "a.mtx") != matrix).nnz == 0
    assert {thread.id for thread in psutil.Process().threads()} <= before


@given(st.lists(st.tuples(st.integers(1, 3), st.integers(1, 4), st.integers(-2, 2))), st.booleans())
def test_entries_land_in_their_places_in_any_order(entries, in_order):
    expected = np.zeros((3, 4))
    for row, column, value in entries:
        expected[row - 1, column - 1] += value
    lines = ["{} {} {}".format(*entry) for entry in (sorted(entries) if in_order else entries)]
    text = market("\n".join([f"3 4 {len(entries)}", *lines]))
    assert parse_market(text.encode(), Path("a.mtx")).toarray().tolist() == expected.tolist()


def test_an_empty_cell_in_an_array_is_named(tmp_path):
    text = market("3 1\n1.5\n\n3.5\n", "array real general")
    refused(read_matrix, saved(tmp_path, "a.mtx", text), "holds 2, and line 4 is empty")
