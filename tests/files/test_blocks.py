import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmwrite, savemat

from dcg_net.agent.results import write_part
from dcg_net.files.blocks import block_paths
from dcg_net.files.solutions import SOLUTION_SUFFIXES, write_solution
from dcg_net.problem.block import Block
from dcg_net.solvers.result import Result
from tests.files.refusal import refused, saved
from tests.problems import read_problem

S = np.array([[2 / 3, -1], [-1, 3e-200]])
BLOCK = Block([4, 1], S, [0.1, 2])


def at_full_size(block):
    matrix, rhs = np.zeros((block.size, block.size)), np.zeros(block.size)
    matrix[np.ix_(block.indices, block.indices)] = sparse.csr_array(block.S).toarray()
    rhs[block.indices] = block.s
    return matrix.tolist(), rhs.tolist()


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".mtx"])
@pytest.mark.parametrize(
    "block",
    [
        BLOCK,
        Block([4, 1], sparse.csr_array(S), [0.1, 2], size=9),
        Block(S=np.diag([1.0, 0, 0]), s=[1, 0, 0]),
        Block([], sparse.csr_array((0, 0)), []),
        Block([], np.zeros((0, 0)), [], size=3),
    ],
)
def test_a_block_comes_back_exactly_with_its_size(tmp_path, suffix, block):
    block.save(tmp_path / f"a{suffix}")
    (read,) = read_problem(tmp_path)
    assert (read.name, read.size) == ("a", block.size)
    assert at_full_size(read) == at_full_size(block)


def test_blocks_as_other_programs_write_them(tmp_path):
    full, rhs = map(np.array, at_full_size(BLOCK))
    entries = sparse.coo_array(S)
    np.savez(tmp_path / "a.npz", indices=[4, 1], S=S, s=[[0.1, 2]])
    triplets = {"S_row": entries.row, "S_col": entries.col, "S_data": entries.data}
    np.savez_compressed(tmp_path / "b.npz", indices=[4.0, 1.0], s=[0.1, 2], **triplets)
    np.savez(tmp_path / "c.npz", S=full, s=rhs)
    savemat(tmp_path / "d.mat", {"S": sparse.csc_array(full), "s": sparse.csc_array(rhs[:, None])})
    mmwrite(tmp_path / "e.mtx", sparse.coo_array(full))
    mmwrite(tmp_path / "e_b.mtx", rhs[:, None])
    blocks = read_problem(tmp_path)
    assert [at_full_size(block) for block in blocks] == [at_full_size(BLOCK)] * 5
    assert all(sorted(block.indices) == [1, 4] for block in blocks)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"indices": [3, 3]}, "3 more than once"),
        ({"indices": [0, -2]}, "-2"),
        ({"indices": [0, 1.5]}, "1.5"),
        ({"indices": [0, 1e12]}, "must be below"),
        ({"indices": [0, 1, 2]}, "3 indices"),
        ({"s": [1, 2, 3]}, "s has 3 entries"),
        ({"s": [1, np.inf]}, "inf at [1]"),
        ({"S": [[1, 1], [0, 1]]}, "S[0,1] = 1.0"),
        ({"S": S * 1j}, "complex"),
        ({"S": None}, "S is missing"),
        ({"indices": None, "idx": [0, 1]}, "Rename it to indices"),
        ({"S_row": [0]}, "both S and"),
        ({"S": None, "S_row": [0], "S_data": [1]}, "S_col is missing"),
        ({"S": None, "S_row": [0], "S_col": [2], "S_data": [1]}, "S_col holds 2"),
        ({"S": None, "S_row": [0], "S_col": [0, 1], "S_data": [1]}, "1, 2 and 1 entries"),
        ({"size": 1e12}, "the limit"),
        ({"size": 2.5}, "whole number"),
        ({"format_version": 2}, "Upgrade"),
    ],
)
def test_a_bad_block_names_the_file_and_the_value(tmp_path, change, cause):
    stored = {"indices": [0, 1], "S": S, "s": [1, 2]} | change
    np.savez(tmp_path / "a.npz", **{k: v for k, v in stored.items() if v is not None})
    refused(Block.load, tmp_path / "a.npz", cause)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"indices": [0, 1]}, "start at 1"),
        ({"indices": [2, 2]}, "2 more than once"),
        ({"indices": [True, True]}, "not a mask"),
        ({"S": [[1, 1], [0, 1]]}, "S[1,2] = 1.0"),
        ({"S": [[1, 0], [0, np.nan]]}, "nan at [2,2]"),
        ({"s": [np.nan, 1]}, "nan at [1]"),
    ],
)
def test_matlab_positions_count_from_one(tmp_path, change, cause):
    savemat(tmp_path / "a.mat", {"indices": [1, 2], "S": S, "s": [1, 2]} | change)
    refused(Block.load, tmp_path / "a.mat", cause)


@pytest.mark.parametrize("unknowns", [1, 5])
def test_only_blocks_are_taken_for_agents(tmp_path, unknowns):
    names = ["007", "[red] $a 'b'", "no", "plan_b", "x", "Zürich"]
    for name, suffix in zip(names, [".npz", ".mat", ".mtx", ".mtx", ".npz", ".NPZ"], strict=True):
        BLOCK.save(tmp_path / f"{name}{suffix}")
    for suffix in SOLUTION_SUFFIXES:
        write_solution(tmp_path / f"x{suffix}", np.ones(unknowns))
    mmwrite(tmp_path / "reference.mtx", np.ones((5, 1)))
    for status in ("converged", "peer_lost"):
        write_part(tmp_path / "no.npz", Result(x=np.ones(2), status=status, message=""))
    for name in ("README.md", ".DS_Store", "._007.npz", "report.json"):
        saved(tmp_path, name, "other")
    (tmp_path / "old.npz").mkdir()
    assert [block.name for block in read_problem(tmp_path)] == sorted(names)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("b.npz", "", "not a readable"),
        ("b.mat", "damaged", "not a readable"),
        ("b.npz.gz", "", "Unpack"),
        ("b.mtx", "", "banner"),
        ("b.mtx", "%%MatrixMarket matrix array real general\n1 1\n1\n", "b_b.mtx"),
        ("b_b.mtx", "%%MatrixMarket matrix array real general\n2 1\n1\n2\n", "no matrix"),
    ],
)
def test_a_broken_block_is_never_skipped(tmp_path, name, content, cause):
    BLOCK.save(tmp_path / "a.npz")
    refused(lambda path: read_problem(path.parent), saved(tmp_path, name, content), cause)


def test_half_a_block_or_a_dead_link_is_never_skipped(tmp_path):
    path = tmp_path / "b.npz"
    np.savez(path, s=[1], x=[1])
    refused(lambda _: read_problem(tmp_path), path, "S is missing")
    path.unlink()
    path.symlink_to("gone")
    refused(lambda _: read_problem(tmp_path), path, "no such file")


def test_no_blocks_or_two_for_one_agent(tmp_path):
    refused(block_paths, tmp_path, "no block files")
    BLOCK.save(tmp_path / "a.npz")
    BLOCK.save(tmp_path / "a.mat")
    refused(block_paths, tmp_path, "a.mat and a.npz")


@pytest.mark.slow
def test_a_daemon_loads_no_reader_that_it_does_not_use(tmp_path):
    BLOCK.save(tmp_path / "a.npz")
    script = (
        "import sys, dcg_net.agent.results, dcg_net.files.blocks as blocks;"
        "dcg_net.Block.load(blocks.block_paths(sys.argv[1])['a']);"
        "print({'networkx', 'h5py', 'scipy.io'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path]).strip() == b"set()"
