"""Every public file, against SciPy's reader where that is right and stated values elsewhere."""

import numpy as np
import pytest
from scipy import io, sparse

from dcg_net.files.matrices import read_matrix, read_system_matrix
from dcg_net.files.programs import read_program
from dcg_net.files.topology import read_topology
from tests.files.refusal import refused

REFUSED = {
    "bcsstk01_no_banner.mtx": "banner is missing",
    "fmm_eye3_complex.mtx": "complex",
    "can___24.mtx": "pattern",
}
PATH = 2 * np.eye(10) - np.eye(10, k=1) - np.eye(10, k=-1)
GRID = np.kron(PATH, np.eye(10)) + np.kron(np.eye(10), PATH)
BEYOND_SCIPY = {
    "fmm_cr_only_newlines.mtx": np.eye(3),
    "fmm_vector_array.mtx": [[101], [202], [0], [404]],
    "fmm_vector_coordinate.mtx": [[101], [202], [0], [404]],
    "lis_testmat.mtx": GRID,
    "lis_testvec0.mtx": GRID @ np.ones((100, 1)),
}


def test_matrices(public_data):
    paths = sorted(public_data.glob("*/*.mtx*"))
    assert {path.name for path in paths} > {*REFUSED, *BEYOND_SCIPY}
    for path in paths:
        if path.name in REFUSED:
            refused(read_matrix, path, REFUSED[path.name])
            continue
        expected = BEYOND_SCIPY[path.name] if path.name in BEYOND_SCIPY else io.mmread(path)
        read = read_system_matrix if path.parent.name == "matrices" else read_matrix
        assert (sparse.csr_array(read(path)) != sparse.csr_array(expected)).nnz == 0, path.name


def test_what_is_no_symmetric_matrix(public_data):
    refused(read_system_matrix, public_data / "not_spd/west0067.mtx", "not symmetric: S[")
    refused(read_matrix, public_data / "grids/case1354pegase.m", "MATLAB code")
    refused(read_matrix, public_data / "topologies/Abilene.gml", "line")


@pytest.mark.parametrize(
    ("name", "nodes", "edges", "first"),
    [("Abilene", 11, 14, "New York"), ("Cogentco", 197, 243, "0"), ("Geant2012", 40, 61, "NL")],
)
def test_topologies(public_data, name, nodes, edges, first):
    gml, graphml = (
        read_topology(public_data / f"topologies/{name}.{s}") for s in ("gml", "graphml")
    )
    assert (len(gml[0]), len(gml[1]), gml[0][0]) == (nodes, edges, first)
    assert (gml[0], set(gml[1])) == (graphml[0], set(graphml[1]))


def test_quadratic_programs(public_data):
    paths = [*public_data.glob("qp/*.mat"), *public_data.glob("hard/*.mat")]
    assert paths
    for path in paths:
        program, stored = read_program(path), io.loadmat(path)
        assert not program.notes, path.name
        for name, value in zip("PqAlur", program, strict=True):
            if name in "PA":
                assert (sparse.csr_array(value) != sparse.csr_array(stored[name])).nnz == 0
            else:
                assert np.array_equal(np.ravel(value), stored[name].ravel()), (path.name, name)


def test_a_program_that_qpsolvers_saved(public_data):
    path = public_data / "hard/LIPMWALK4.npz"
    program = read_program(path)
    with np.load(path) as stored:
        for name, value in zip("PqGh", (*program[:3], program.upper), strict=True):
            assert np.array_equal(value, stored[name]), name
    assert (program.lower == -np.inf).all()
