"""MPS, QPS and LP files."""

import bz2
import gzip
import sys

import numpy as np
import pytest

from dcg_net.files.programs import read_program
from tests.files.program_samples import FIXED_MPS, LP, MPS, SAMPLE, P, Q, as_lists
from tests.files.refusal import refused, saved


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("a.mps", MPS),
        ("A.QPS", MPS.replace("QUADOBJ", "QMATRIX").replace(" a b 1", " a b 1\n b a 1")),
        ("a.qps.gz", gzip.compress(MPS.encode())),
        ("a.mps", MPS.replace("\n", "\r\n").encode("utf-16")),
        ("a.mps", MPS.replace("A comment", "Größe").encode("cp1252")),
        ("a.mps", MPS.replace("0.25", "2.5D-1")),
        ("a.mps", FIXED_MPS),
        ("a.lp", LP),
        ("a.lp.bz2", bz2.compress(LP.encode("utf-8-sig"))),
    ],
    ids=lambda value: str(value)[:8],
)
def test_each_spelling_gives_the_same_program_and_names(tmp_path, capfd, name, data):
    program = read_program(saved(tmp_path, name, data))
    assert (as_lists(program), program.sign, program.notes) == (SAMPLE, 1, [])
    assert [program.row_name(k).replace("the cap", "cap") for k in range(4)] == [
        "row 'cap'",
        "row 'link'",
        "the lower bound of 'd'",
        "the upper bound of 'b'",
    ]
    assert [program.variable_name(k) for k in range(4)] == ["'a'", "'b'", "'c'", "'d'"]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("text", [MPS, FIXED_MPS], ids=["free", "fixed"])
@pytest.mark.parametrize("sense", ["\n    MAX", " MAX", " MAXIMIZE", "\n maximize"])
def test_a_maximum_is_the_minimum_of_the_negative(tmp_path, text, sense):
    text = text.replace("ROWS", f"OBJSENSE{sense}\nROWS")
    text = text.replace("BOUNDS", "    rhs       cost      7\nBOUNDS")  # the constant is -7
    program = read_program(saved(tmp_path, "a.mps", text))
    assert (as_lists(program), program.sign) == ([(-P).tolist(), list(-Q), *SAMPLE[2:5], 7], -1)


def test_ranges_and_free_rows(tmp_path):
    text = MPS.replace("BOUNDS", "RANGES\n r cap 3 link -2\nBOUNDS").replace(" L ", " N idle\n L ")
    program = read_program(saved(tmp_path, "a.mps", text))
    assert np.c_[program.lower, program.upper][:2].tolist() == [[-2, 1], [-1, 1]]
    assert program.row_name(0) == "row 'cap'"


@pytest.mark.parametrize(
    ("name", "text", "note"),
    [
        ("a.mps", MPS.replace("UP bnd b", "UP bnd B"), "no row and no cost has 'B'"),
        ("a.lp", LP.replace("a + b <=", "a + b + 1e-13 c <="), "1e-13"),
    ],
    ids=["misspelt", "tiny"],
)
def test_a_doubtful_model_gets_a_note(tmp_path, name, text, note):
    (only,) = read_program(saved(tmp_path, name, text)).notes
    assert note in only


@pytest.mark.parametrize(
    ("text", "old", "new", "cause"),
    [
        (MPS, "FR bnd c", "BV bnd c", "integer or semi-continuous variables ('c')"),
        (MPS, "FR bnd c", "SC bnd c 4", "integer or semi-continuous variables ('c')"),
        (MPS, "FR bnd c", "UP bnd c -1", "column 'c' has the limits 0.0 and -1.0"),
        (MPS, "0.25", "0,25", "0,25"),
        (MPS, "rhs cap 1", "rhs cup 1", '"cup" in RHS section is not defined'),
        (MPS, "-5 cap 1", "-5 cup 1", "cup"),
        (MPS, "-5 cap 1", "-5 cap", "line 8: the row 'cap' has no value"),
        (MPS, " a b 1", " a b 1\n b a 1", "line 22: QUADOBJ lists this entry in both triangles"),
        (MPS, "QUADOBJ", "QMATRIX", "symmetr"),
        (MPS, "RHS", " d link 2\nRHS", "duplicate"),
        (MPS, "RHS", " a link 2\nRHS", "same name"),
        (MPS, "cost -5", "cost -1e30", "the objective holds -inf"),
        (MPS, "ENDATA", "QCMATRIX cap\n a a 1\nENDATA", "Quadratic rows"),
        (MPS, "ENDATA", "SOS\n S1 SOS s 1\n a 1\n b 2\nENDATA", "SOS"),
        (MPS, "COLUMNS", "LAZYCONS\n L late\nCOLUMNS", "line 7: the section LAZYCONS"),
        (MPS, "ROWS", "OBJSENSE UP\nROWS", "line 3: OBJSENSE is MAX or MIN"),
        (MPS, "NAME", "*SENSE:Maximize\nNAME", "line 1: only this comment says to maximize"),
        (MPS, "ENDATA", "", "HiGHS reports"),
        (MPS, "link", "l\udcefnk", "not UTF-8"),
        (FIXED_MPS, "0.25", "0,25", "line 16: '0,25' is not a plain number"),
        (FIXED_MPS, "cost      -5 ", "cost     -5  ", "line 7: a number begins before"),
        (LP, "0.25", "0,25", "line 9"),
        (LP, "a + b <=", "a + b + 1 <=", "constant on the left-hand side"),
        (LP, "a + b <=", "[ a^2 ] <=", "quadratic constraints"),
        (LP, "End", "General\n a\nEnd", "integer or semi-continuous variables ('a')"),
        (LP, "End", "", "expected `end`"),
    ],
    ids=lambda text: ascii(text[:12]),
)
def test_what_would_be_another_problem_is_refused(tmp_path, text, old, new, cause):
    data = text.replace(old, new).encode(errors="surrogateescape")
    refused(read_program, saved(tmp_path, "a.lp" if text is LP else "a.mps", data), cause)


def test_a_long_or_reordering_name_is_shown_short_and_escaped(tmp_path):
    name = "\u202e" + "n" * 10**6
    program = read_program(saved(tmp_path, "a.mps", MPS.replace("cap", name)))
    assert program.row_name(0) == f"row '\\u202e{'n' * 251}...'"
    assert program.row_names[0].keys[0] == name


def test_without_highspy_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)
    refused(read_program, saved(tmp_path, "a.mps", MPS), "dcg-net[mps]")


def test_another_ending_is_refused(tmp_path):
    refused(read_program, saved(tmp_path, "a.txt", MPS), ".npz, .mat, .mps, .qps, .lp")
