"""QPs in .mat and .npz files, under OSQP's, quadprog's and qpsolvers' names."""

import os
import pickle
import zipfile

import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

from dcg_net.files.programs import read_program
from tests.files.program_samples import (
    BOUNDS,
    EQUALITY,
    INEQUALITY,
    ONE,
    OSQP,
    QPSOLVERS,
    QUADPROG,
    SAMPLE,
    P,
    Q,
    as_lists,
    as_mat,
    as_npz,
    as_octave_text,
)
from tests.files.refusal import refused, saved

EMPTY = np.zeros((0, 0))
STRUCTURE = {"H": P, "f": Q, "Aineq": INEQUALITY, "bineq": ONE, "Aeq": EQUALITY, "beq": ONE}
MIXED = {"P": P, "q": Q, "A": INEQUALITY, "l": EMPTY, "u": ONE, "Aeq": EQUALITY, "beq": ONE}


@pytest.fixture
def written(tmp_path):
    def write(variables, without="", name="qp.mat"):
        kept = {key: value for key, value in variables.items() if key not in without.split()}
        (savemat if name.endswith(".mat") else lambda to, v: np.savez(to, **v))(
            tmp_path / name, kept
        )
        return tmp_path / name

    return write


def named_rows(program):
    _, _, rows, lower, upper, _ = as_lists(program)
    return {program.row_name(k): row for k, row in enumerate(zip(rows, lower, upper, strict=True))}


@pytest.mark.parametrize(
    ("name", "write"), [("qp.mat", as_mat), ("qp.mat", as_octave_text), ("QP.NPZ", as_npz)]
)
@pytest.mark.parametrize(
    ("variables", "names"),
    [
        (OSQP, ["A row {0}", "A row {1}", "A row {2}", "A row {3}"]),
        (QUADPROG, ["A row {0}", "Aeq row {0}", "lb[{3}]", "ub[{1}]"]),
        (QPSOLVERS, ["G row {0}", "A row {0}", "lb[{3}]", "ub[{1}]"]),
        (STRUCTURE | BOUNDS, ["Aineq row {0}", "Aeq row {0}", "lb[{3}]", "ub[{1}]"]),
        (MIXED | BOUNDS, ["A row {0}", "Aeq row {0}", "lb[{3}]", "ub[{1}]"]),
    ],
)
def test_each_row_is_read_and_named_as_the_file_has_it(tmp_path, name, write, variables, names):
    program = read_program(saved(tmp_path, name, write(variables)))
    numbers = range(1, 5) if name.endswith(".mat") else range(4)
    rows = zip(*SAMPLE[2:5], strict=True)
    assert named_rows(program) == {k.format(*numbers): v for k, v in zip(names, rows, strict=True)}
    assert (as_lists(program[:2]), program.r, program.notes) == (SAMPLE[:2], 0, [])
    assert [program.variable_name(k) for k in range(4)] == [f"x[{k}]" for k in numbers]
    for row in (-1, 4):
        with pytest.raises(IndexError):
            program.row_name(row)


@pytest.mark.parametrize(("name", "absent"), [("qp.mat", EMPTY), ("qp.npz", []), ("qp.npz", None)])
def test_an_empty_array_is_an_absent_one(written, name, absent):
    def read(variables, empty):
        return as_lists(read_program(written(variables | dict.fromkeys(empty, absent), "", name)))

    assert read(OSQP, "P") == [np.zeros((4, 4)).tolist(), *SAMPLE[1:]]
    assert read(OSQP, "qlr") == [SAMPLE[0], [0] * 4, SAMPLE[2], [-np.inf] * 4, *SAMPLE[4:]]
    for variables in (OSQP, QUADPROG, QPSOLVERS):
        assert read(variables, list(variables)[2:]) == [*SAMPLE[:2], [], [], [], 0]


@pytest.mark.parametrize("form", [np.array, sparse.csc_array])
def test_one_triangle_means_what_it_does_to_the_solver_whose_names_it_has(written, form):
    osqp = read_program(written(OSQP | {"P": form(np.triu(P))}))
    quadprog = read_program(written(QUADPROG | {"H": form(np.triu(P) + np.triu(P, 1))}))
    assert as_lists(osqp) == as_lists(quadprog) == SAMPLE
    assert "qp.mat: P has only its upper triangle" in osqp.notes[0]
    assert "(H + Hᵀ)/2" in quadprog.notes[0]
    refused(read_program, written(QPSOLVERS | {"P": form(np.triu(P))}), "not symmetric")
    refused(read_program, written(OSQP | {"P": form(np.tril(P))}), "not symmetric")


def test_what_is_assumed_or_left_unread_gets_a_note(written):
    assert "read as A x = b" in read_program(written(QPSOLVERS, "G h")).notes[0]
    workspace = OSQP | {"n": 4, "m": 4, "h": 0.1, "b": [1, 2], "x0": Q, "Ad": P, "title": "MPC"}
    program = read_program(written(workspace))
    assert as_lists(program) == SAMPLE
    assert [note.partition("QP: ")[2] for note in program.notes] == ["'h', 'b', 'x0', 'Ad'."]


@pytest.mark.parametrize(
    "name", ["LB", "Ub", "A_eq", "b_ub", "Ain", "lbA", "ubx", "x_max", "bounds", "intcon", "cones"]
)
def test_an_array_that_is_named_like_a_constraint_is_never_passed_over(written, name):
    for value in (Q, {"a struct": 1}):
        refused(read_program, written(OSQP | {name: value}), f"'{name}' looks like a constraint")
    assert as_lists(read_program(written(OSQP | {name: EMPTY}))) == SAMPLE


@pytest.mark.parametrize(
    ("variables", "without", "cause"),
    [
        (OSQP | {"C": np.ones((3, 4)), "d": np.ones(3)}, "", "'C' and 'd' have the shapes"),
        (OSQP | {"b": Q}, "", "b as well as l and u"),
        (OSQP, "A", "A is missing"),
        (OSQP, "P", "P is missing"),
        (OSQP | {"P": EMPTY, "q": EMPTY}, "", "both empty"),
        (OSQP | {"P": np.ones((4, 3))}, "", "must be square"),
        (OSQP | {"lb": "none"}, "", "lb is text"),
        (QUADPROG, "beq", "beq is missing"),
        (QUADPROG, "Aeq", "Aeq is missing"),
        (QUADPROG | {"b": EMPTY}, "", "b has shape (0, 0) but A has 1 rows"),
        (QUADPROG | {"A": EMPTY}, "", "b has shape (1, 1) but A has 0 rows"),
        (QUADPROG | {"beq": np.inf}, "", "beq[1] = inf, which no x can meet"),
        (QUADPROG | {"lb": 0}, "", "only its first entry"),
        (QUADPROG | {"lb": [0, 0]}, "", "lb has shape (1, 2) but x has 4 entries"),
        (QUADPROG | {"lb": [0, 1, 0, 0]}, "", "lb[2] = 1.0 is above ub[2] = 0.25"),
        (QUADPROG | {"q": Q}, "f", "A x ≤ b, as Aeq suggests, or A x = b, as q does"),
        (QPSOLVERS | {"h": np.nan}, "", "h[1] is NaN"),
        (QPSOLVERS, "G", "G is missing"),
        ({"problem": QUADPROG}, "", "each as a variable of its own"),
    ],
)
def test_what_is_refused(written, variables, without, cause):
    refused(read_program, written(variables, without), cause)


def test_a_pickle_is_never_run_even_if_it_ends_like_that_of_none(written, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    for value in (sparse.csc_matrix(INEQUALITY), Trap(), [None, None]):
        path = written(QPSOLVERS | {"G": value}, name="qp.npz")
        refused(read_program, path, "G holds pickled objects", "scipy.io.savemat")
    with zipfile.ZipFile(written({"G": None}, name="none.npz")) as archive:
        header, _, none = archive.read("G.npy").partition(b"\n")
    with zipfile.ZipFile(path := written(OSQP, name="qp.npz"), "a") as archive:
        archive.writestr("G.npy", header + b"\n" + pickle.dumps(Trap(), 2)[:-1] + b"0" + none)
    assert as_lists(read_program(path)) == SAMPLE
    assert not (tmp_path / "sprung").exists()
