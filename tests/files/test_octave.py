import gzip
import shutil
import subprocess

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from dcg_net.files.formats.matlab import read_mat
from dcg_net.files.matrices import read_matrix, read_system
from dcg_net.files.measurements import read_measurements
from dcg_net.files.programs import read_program
from dcg_net.values.arrays import as_dense
from tests.files.refusal import refused, saved
from tests.files.samples import (
    OCTAVE,
    OCTAVE_A,
    OCTAVE_B,
    A,
    B,
    awkward_matrix,
    octave,
    octave_sparse_logical,
)
from tests.problems import read_problem

CYCLE = np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0]])


@pytest.mark.parametrize("name", ["a.mat", "a.txt"])
@pytest.mark.parametrize(
    "data",
    [
        OCTAVE.encode(),
        OCTAVE.partition("\n")[2].encode("utf-8-sig"),
        OCTAVE.replace("\n", "\r\n").encode("utf-16"),
        gzip.compress(OCTAVE.encode()),
        octave("Problem", "scalar struct", f"1 1\n# length: 2\n{OCTAVE_A}{OCTAVE_B}", ndims=2),
    ],
    ids=["plain", "no first line", "utf-16", "zipped", "SuiteSparse"],
)
def test_a_workspace_gives_its_system_and_no_part_of_anything_else(tmp_path, name, data):
    S, s = read_system(saved(tmp_path, name, data), None)
    assert (S.toarray().tolist(), s.tolist()) == (A, B)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (octave("A", "global matrix", " 1 2 3\n 4 5 6", rows=2, columns=3), [[1, 2, 3], [4, 5, 6]]),
        (octave("A", "int32 matrix", " 2 2\n 1\n 3\n 2\n 4", ndims=2), [[1, 2], [3, 4]]),
        (octave("A", "diagonal matrix", "2\n3", rows=2, columns=2), [[2, 0], [0, 3]]),
        (octave("A", "float scalar", "0.100000001"), [[float(np.float32(0.1))]]),
        (octave("A", "range", "# base, limit, increment\n0 0.3 0.1"), [[0, 0.1, 0.2, 0.3]]),
        (octave("A", "lazy_index", octave("index_value", "scalar", "2")), [[2]]),
        (octave("A", "permutation matrix", "2\n3\n1", size=3, orient="c"), CYCLE.T.tolist()),
        (octave("A", "permutation matrix", "2\n3\n1", size=3, orient="r"), CYCLE.tolist()),
    ],
)
def test_each_kind_of_array(tmp_path, text, expected):
    assert as_dense(read_matrix(saved(tmp_path, "a", text))).tolist() == expected


def test_a_sparse_logical_in_a_binary_file_is_read_with_its_neighbors(tmp_path):
    path = saved(tmp_path, "a.mat", octave_sparse_logical())
    S, s = read_system(path, None)
    assert (S.toarray().tolist(), s.tolist()) == (A, B)
    assert np.array_equal(read_matrix(f"{path}:pattern").toarray(), np.array(A) != 0)


def test_blocks_measurements_and_programs(tmp_path):
    def scalars(**values):
        return "".join(octave(name, "scalar", value) for name, value in values.items())

    saved(tmp_path, "north.mat", scalars(indices=3, S=2, s=1, other="NA"))
    saved(tmp_path, "earlier.mat", scalars(x=1))
    (block,) = read_problem(tmp_path)
    assert (block.indices.tolist(), block.S.tolist()) == ([2], [[2]])
    for text in (scalars(M=2, y=3), octave("data", "matrix", "2 3", rows=1, columns=2)):
        M, y, _ = read_measurements(saved(tmp_path, "north.txt", text))
        assert (M.tolist(), y.tolist()) == ([[2]], [3])
    program = read_program(saved(tmp_path, "qp.mat", scalars(P=1, q=1, A=1, l="-Inf", u=2)))
    assert (program.lower.tolist(), program.upper.tolist()) == ([-np.inf], [2])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (OCTAVE_A.replace("2 2 250", "2 2 2,5"), "line 9: '2,5' is not a number"),
        (OCTAVE_A.replace("2 2 250", "2 2"), "line 9: it has 2 values"),
        (OCTAVE_A.replace("2 2 250", "2 4 250"), "line 9: this is no place"),
        (OCTAVE_A.replace("2 2 250", "2 2 NA"), "nan at [2,2]"),
        (OCTAVE_B.rstrip()[:-1], "may be cut short"),
        (OCTAVE_A.replace("nnz: 7", "nnz: 6"), "line 12: there are more"),
        (OCTAVE_A.replace("nnz: 7", "nnz: 8"), "end before the 8 lines"),
        (OCTAVE_A.replace("rows: 3", "rows: -3"), "line 4: '-3' is no count"),
        (OCTAVE_A.replace("# rows: 3\n", ""), "line 4: '# rows:' was expected"),
        (octave("A", "permutation matrix", "1\n1", size=2, orient="c"), "line 5: the numbers"),
        (octave("A", "complex matrix", " (1,2)", rows=1, columns=1), "complex"),
        ("# name: c\n# type: cell\n# rows: 1\n# columns: 1\n" * 2000, "too deep"),
        (octave("A", "matrix", "0" + " 999999999" * 3, ndims=4), "not a readable Octave"),
        ("# Created by Octave 7.3.0\n", "holds nothing"),
        ("Octave-1-L\0", "Octave's binary format"),
    ],
    ids=lambda text: text[-20:],
)
def test_what_is_refused(tmp_path, text, cause):
    refused(read_matrix, saved(tmp_path, "a.mat", text), cause)


def test_a_table_with_remarks_is_still_a_table(tmp_path):
    path = saved(tmp_path, "a.csv", "# name: north\n# type: radar\n1,2\n")
    assert read_matrix(path).tolist() == [[1, 2]]


SCRIPT = r"""
load given.mat
dense = full(A); column = dense(:, 1); diagonal = diag(column); short = single(magic(3) / 7);
whole = int16(magic(4)); byte = uint8(3); flags = dense > 0; none = sparse(2, 3);
empty = zeros(2, 0); cube = rand(2, 3, 2); found = find(column); limits = [-Inf Inf NaN];
global shared; shared = pi;
for k = 1:300
  step = randi(30) / 10 * (-1)^k; base = randi([-20 20]) / 10;
  eval(sprintf('range%d = base:step:round(10 * base + 10 * step * randi(9) + mod(k, 3)) / 10;', k));
end
Problem = struct('name', 'a', 'A', A, 'b', column, 'aux', struct('A', 1));
text = "café\n# name: A\n# type: scalar\n1\n"; lines = ['ab'; '# ']; nothing = '';
cells = {1, 'a', {struct('A', {1, 2})}}; pages = repmat('a', [1 2 2]);
save -v7 binary.mat
f = @(x) A * x; g = @sin; z = [1i 2]; pattern = A > 0; [~, ~, order] = lu(short);
cycle = eye(3)([2 3 1], :); nowhere = none > 0; one = sparse(true); Masks.A = pattern;
save -v7 logical7.mat pattern cycle nowhere one flags A Masks
save -v6 logical6.mat pattern cycle nowhere one flags A Masks
save text.mat
save -z zipped.mat
save -v6 v6.mat Problem
save -binary own.mat A
save -hdf5 hdf5.mat A
"""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("octave-cli"), reason="Octave is not installed")
def test_what_octave_writes(tmp_path):
    given = awkward_matrix()
    savemat(tmp_path / "given.mat", {"A": given})
    script = saved(tmp_path, "writer.m", f"rand('seed', 1);{SCRIPT}")
    subprocess.run(["octave-cli", "--norc", "--no-history", script], cwd=tmp_path, check=True)
    binary = loadmat(tmp_path / "binary.mat", spmatrix=False)
    expected = {k: v for k, v in binary.items() if k[0] != "_" and v.dtype.kind in "biuf"}
    assert expected.keys() > {"A", "diagonal", "found", "range300", "shared"}
    for file in ("text.mat", "zipped.mat"):
        variables = read_mat(tmp_path / file)
        assert variables.keys() - binary.keys() == {
            *"fgz",
            *("cycle", "nowhere", "one", "Masks"),
            "order",
            "pattern",
            "Problem.A",
            "Problem.b",
        }
        for name, value in expected.items():
            assert np.array_equal(as_dense(variables[name]), as_dense(value), equal_nan=True), name
    positive = given.toarray() > 0
    special = {"pattern": positive, "flags": positive, "nowhere": np.zeros((2, 3)), "one": [[1]]}
    for file in ("text.mat", "zipped.mat", "logical7.mat", "logical6.mat"):
        for name, value in (special | {"cycle": CYCLE, "A": given.toarray()}).items():
            assert np.array_equal(as_dense(read_matrix(f"{tmp_path / file}:{name}")), value), name
    for file in ("text.mat", "text.mat:Problem.A", "binary.mat:Problem.A", "v6.mat"):
        assert np.array_equal(read_matrix(tmp_path / file).toarray(), given.toarray()), file
    refused(read_matrix, tmp_path / "own.mat", "Octave's binary format", "-v7")
    refused(read_matrix, tmp_path / "hdf5.mat", "HDF5", "-v7")
