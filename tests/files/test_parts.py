"""Part files: QP.save and QP.load."""

import json
import shutil
import subprocess
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from scipy import sparse
from scipy.io import loadmat, savemat

from dcg_net import Block, InputError
from dcg_net.apps import QP, split_qp
from dcg_net.optimize.problems.part import data_of
from tests import manual
from tests.files.fuzzing import SEEDS, check_reading
from tests.files.program_samples import OSQP, PART, as_mat, as_npz
from tests.files.refusal import refused, saved

ENDINGS = pytest.mark.parametrize("ending", [".npz", ".mat"])
EYE = np.eye(2)


def bits(value):
    if sparse.issparse(value):
        return bits(value.toarray())
    if isinstance(value, dict):
        return [(key, bits(item)) for key, item in value.items()]
    return (value.shape, value.tobytes()) if isinstance(value, np.ndarray) else value


def assert_same(one, other):
    assert bits(vars(data_of(one))) == bits(vars(data_of(other)))
    assert bits(one.variables) == bits(other.variables)


def examples():
    random = np.random.default_rng(0)
    M = random.normal(size=(6, 6))
    whole = M @ M.T, M[0], M[:3], -np.ones(3), np.array([1, np.inf, 1e20])
    return {
        "all": QP(**PART, shared={"7": 0, 7: 1, ("a", (1,), ()): [1, 0], (7,): 0}),
        "least": QP(c=[-0.0]),
        "zero matrices": QP(B=0 * EYE, G=[0, 0], F=[0, 0], lower=-1, A=0 * EYE, D=0 * EYE),
        "some rows": QP(B=[[np.pi]], A=[[0], [0.1], [0], [0]], b=[0, 0, 5e-324, 0], at_most=True),
        "idle row": QP(c=[1], A=[[1], [0], [0]], b=[1, 1, 0]).with_vectors(b=[2, 0, 0], ub=1e30),
        "soft": QP(c=M[1], A=M, D=-M.T @ M),
        **split_qp(*whole, agents=2),
    }


@ENDINGS
@pytest.mark.parametrize("name", examples())
def test_a_saved_part_loads_back_exactly(tmp_path, name, ending):
    qp = examples()[name]
    qp.save(tmp_path / f"part{ending}")
    assert_same(QP.load(tmp_path / f"part{ending}"), qp)


NAMES = st.recursive(st.text() | st.integers(), lambda names: st.lists(names).map(tuple))


@ENDINGS
@settings(max_examples=30)
@given(st.sets(NAMES | st.text("'\"\\(), é"), max_size=3))
@pytest.mark.slow
def test_any_shared_names_load_back(tmp_path_factory, ending, names):
    qp, path = QP(B=EYE, shared=dict.fromkeys(names, 1)), tmp_path_factory.getbasetemp()
    qp.save(path / f"names{ending}")
    assert_same(QP.load(path / f"names{ending}"), qp)


def test_other_programs_find_the_constructors_names_counted_as_they_count(tmp_path):
    qp = QP(**PART, shared={"bus 7": 0})
    qp.save(tmp_path / "a.npz")
    qp.save(tmp_path / "a.mat")
    numpy, matlab = np.load(tmp_path / "a.npz"), loadmat(tmp_path / "a.mat", spmatrix=False)
    assert numpy["format_version"] == matlab["format_version"] == 1
    assert (numpy["indices"].tolist(), matlab["indices"].tolist()) == ([4, 2], [[5], [3]])
    assert json.loads(str(numpy["shared"])) == {"bus 7": [0]}
    assert json.loads(matlab["shared"].tobytes()) == {"bus 7": [1]}
    B = sparse.coo_array((numpy["B_data"], (numpy["B_row"], numpy["B_col"])))
    assert B.toarray().tolist() == matlab["B"].toarray().tolist() == [[4, 1], [1, 2]]


@pytest.mark.parametrize("name", ["part.npz", "part.mat", "part.text.mat"])
def test_a_part_may_be_written_without_dcg_net(tmp_path, name):
    base = name.endswith(".mat")
    shared = dict.fromkeys(["bus 7", ("line", 2)], 1 - base)
    expected = QP(**PART | {"indices": [4 - base, 2 - base]}, shared=shared)
    assert_same(QP.load(saved(tmp_path, name, SEEDS[name])), expected)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("octave-cli"), reason="Octave is not installed")
@pytest.mark.parametrize("layout", ["-v7", "-text"])
def test_octave_writes_the_manuals_part_and_saves_one_of_ours_again(tmp_path, layout):
    (code,) = manual.examples("docs/files.md", "matlab", "Parts of a QP")
    (ours := examples()["all"]).save(tmp_path / "ours.mat")
    code += f"clear; load ours.mat; save {layout} again.mat"
    subprocess.run(
        ["octave-cli", "--norc", "--no-history", "--eval", code], cwd=tmp_path, check=True
    )
    assert_same(QP.load(tmp_path / "coal.mat"), QP(B=2, lb=0, A=[1], b=3, shared={"bus 7": 0}))
    assert_same(QP.load(tmp_path / "again.mat"), ours)


def test_matlabs_empty_arrays_are_absent_and_one_number_stands_for_all(tmp_path):
    savemat(tmp_path / "a.mat", {"B": [], "c": [1, 2], "G": [], "A": EYE, "at_most": True, "lb": 0})
    assert_same(QP.load(tmp_path / "a.mat"), QP(c=[1, 2], A=EYE, at_most=True, lb=0))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"Aeq": EYE}, "'Aeq' is not read"),
        ({"x": [1, 2]}, "'x' is not read"),
        ({"format_version": 2}, "Upgrade"),
        ({"B": [[1, 2], [0, 1]]}, "not symmetric"),
        ({"c": [1, np.nan]}, "c holds nan at [1]"),
        ({"ub": [1, np.nan]}, "ub[1] is NaN"),
        ({"ub": [1, -1]}, "lb[1] is above ub[1]"),
        ({"e": [1, 2]}, "e has 2 entries"),
        ({"B_row": [0], "B_col": [0], "B_data": [1]}, "both whole and as triplets"),
        ({"G": [], "G_row": [1], "G_col": [0], "G_data": [1]}, "each entry of e"),
        ({"G": [], "e": [], "G_row": [0], "G_col": [0], "G_data": [1]}, "needs e"),
        ({"B": [], "c": []}, "neither B nor c"),
        ({"variables": [0]}, "variables has 1"),
        ({"held": [2]}, "held lists"),
        ({"shared": {"a": 0}}, "pickled"),
        ({"shared": "a: 0"}, "JSON"),
        ({"shared": "[" * 10**5}, "JSON"),
        ({"shared": '{"a": 2}'}, "from 0 to 1"),
        ({"shared": '{"a": 0, "a": 1}'}, "twice"),
        ({"shared": "[[1.5, 0]]"}, "must be text"),
    ],
)
def test_a_bad_part_is_refused_with_its_cause(tmp_path, changes, cause):
    np.savez(tmp_path / "a.npz", **PART | changes)
    refused(QP.load, tmp_path / "a.npz", cause)


ODD_ARRAYS = hnp.arrays(
    st.sampled_from(["f8", "f4", "i8", "u1", "?", "c16", "U2", "S2"]),
    hnp.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=2),
)
ARRAY_NAMES = [*PART, "ub", "lower", "shared", "variables", "held", "B_row", "A_data"]


@ENDINGS
@given(st.dictionaries(st.sampled_from(ARRAY_NAMES), ODD_ARRAYS, min_size=1, max_size=2))
@pytest.mark.slow
def test_a_sound_file_with_any_arrays_is_read_or_refused(tmp_path_factory, ending, changes):
    """Damage to the bytes of an archive seldom gets past its checksums."""
    path = tmp_path_factory.getbasetemp() / f"part{ending}"
    if ending == ".mat":
        savemat(path, PART | {k: v for k, v in changes.items() if v.dtype.kind not in "SU"})
    else:
        np.savez(path, **PART | changes)
    check_reading(path, path.read_bytes())


def test_other_kinds_of_files_are_named(tmp_path):
    Block([0], [[1]], [1]).save(tmp_path / "block.npz")
    refused(QP.load, tmp_path / "block.npz", "block of a linear system")
    refused(QP.load, saved(tmp_path, "whole.npz", as_npz(OSQP)), "dcg-net split")
    refused(QP.load, saved(tmp_path, "short.mat", as_mat(PART)[:150]))
    savemat(tmp_path / "char.mat", {"c": 1, "shared": '{"a": 1}'})
    refused(QP.load, tmp_path / "char.mat", "unicode2native")
    refused(QP(c=[1]).save, tmp_path / "a.csv", ".npz, .mat")


def _chain(n):
    return sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"c": [1], "F": [1], "lower": sparse.csc_array((12000, 12000))}, "must be a vector"),
        ({"c": sparse.csc_array((5 * 10**7, 1))}, "declares a size"),
        ({"c": [1], "A": sparse.csc_array((10**7, 1))}, "declares a size"),
        ({"c": [1], "A": sparse.csc_array((12000, 1)), "D": _chain(12000)}, "limit"),
    ],
)
def test_a_small_file_cannot_ask_for_much_memory(tmp_path, arrays, cause):
    savemat(tmp_path / "a.mat", arrays, do_compression=True)
    tracemalloc.start()
    try:
        refused(QP.load, tmp_path / "a.mat", cause)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("where", [range(10**9), range(10**30), range(1, -(10**9), -1)])
def test_a_huge_range_of_shared_positions_is_refused_before_it_is_spelled_out(where):
    with pytest.raises(InputError, match="positions in x are 0 to 1"):
        QP(B=EYE, shared={"v": where})
