import numpy as np
import pytest
from scipy import sparse

from dcg_net import Block, DcgError, InputError

EYE = np.eye(2)


@pytest.mark.parametrize("make", [np.array, sparse.coo_array, sparse.csc_matrix, sparse.lil_array])
@pytest.mark.parametrize(
    ("S", "cause"),
    [
        ([[1, 1], [0, 1]], r"S is not symmetric: S\[0,1\] = 1.0 but S\[1,0\] = 0.0"),
        ([[1, 0], [0, np.nan]], r"S holds nan at \[1,1\]"),
        ([[-np.inf, 0], [0, 1]], r"S holds -inf at \[0,0\]"),
        ([[1, 0j], [0, 1]], "S is complex"),
        ([[1, 0, 0], [0, 1, 0]], "S must be square, but is 2 × 3"),
    ],
)
def test_bad_matrices(make, S, cause):
    with pytest.raises(DcgError, match=f"^north: {cause}"):
        Block([0, 1], make(np.array(S)), [1, 1], name="north")


@pytest.mark.parametrize(
    ("indices", "s", "cause"),
    [
        ([3, 3], [1, 1], "holds 3 more than once"),
        ([0, -1], [1, 1], "holds -1, but indices start at 0"),
        ([0, 1.5], [1, 1], "holds 1.5, but indices must be whole"),
        ([0, np.nan], [1, 1], "holds nan"),
        ([0, 2**40], [1, 1], "must be below"),
        (np.array([True, False]), [1, 1], "not a mask"),
        ([0, 1, 2], [1, 1], "3 indices but S is 2 × 2"),
        ([0, 1], [1, 1, 1], "s has 3 entries but S is 2 × 2"),
        ([0, 1], [1, np.inf], r"s holds inf at \[1\]"),
        ([0, 1], [1, 1j], "s is complex"),
        ([0, 1], EYE, "must be a vector"),
        ([0, 1], ["1", "2"], "must hold numbers"),
        ([0, 1], [[1], [1, 2]], "rows of different lengths"),
    ],
)
def test_bad_indices_and_vectors(indices, s, cause):
    with pytest.raises(DcgError, match=cause):
        Block(indices, EYE, s)


@pytest.mark.parametrize("size", [2.5, 2**32, 2**64, -1, float("nan"), "3", None, 1j])
def test_bad_sizes(size):
    with pytest.raises(InputError, match=r"^north: size"):
        Block([0, 1], EYE, [1, 1], name="north", size=size)


def test_rounding_asymmetry_is_accepted():
    assert Block([0, 1], [[1e6, 1 + 1e-7], [1, 1]], [1, 1]).S[0, 1] == 1 + 1e-7


@pytest.mark.parametrize("dtype", [np.uint8, np.int64, np.float32])
@pytest.mark.parametrize("shape", [(2,), (2, 1), (1, 2)])
def test_other_types_and_shapes_become_float64_vectors(dtype, shape):
    block = Block(
        np.array([1, 255], dtype), EYE.astype(dtype), np.array([3, 4], dtype).reshape(shape)
    )
    assert (block.S.dtype, block.s.dtype) == (np.float64, np.float64)
    assert (block.indices.tolist(), block.s.tolist(), block.size) == ([1, 255], [3, 4], 256)


@pytest.mark.parametrize("make", [np.array, sparse.csr_array])
def test_a_full_size_block_holds_the_rows_where_either_is_not_zero(make):
    block = Block(S=make(np.diag([0, 2.0, 0, 0])), s=[0, 0, 5, 0])
    assert (block.indices.tolist(), block.s.tolist(), block.size) == ([1, 2], [0, 5], 4)


@pytest.mark.parametrize("make", [np.array, sparse.csr_array])
def test_later_changes_to_the_callers_arrays_do_not_reach_a_block(make):
    S, s = make(EYE), np.ones(2)
    block = Block([0, 1], S, s)
    S[0, 0] = s[0] = np.nan
    assert block.S[0, 0] == block.s[0] == 1
    assert block.with_rhs([7, 8]).s.tolist() == [7, 8]
    assert block.s.tolist() == [1, 1]


@pytest.mark.parametrize("arguments", [(np.eye(2), [1, 1]), (np.eye(2), [1, 1], [0, 1])])
def test_arguments_in_another_order_are_told_the_right_one(arguments):
    with pytest.raises(DcgError, match=r"Block\(indices, S, s\)"):
        Block(*arguments)


@pytest.mark.parametrize("ending", ["npz", "mat", "mtx"])
def test_a_saved_block_loads_as_it_was(ending, tmp_path):
    block = Block([1, 4], sparse.csr_array([[2, -0.1], [-0.1, 1 / 3]]), [1e-300, 7], size=6)
    block.save(tmp_path / f"north.{ending}")
    loaded = Block.load(tmp_path / f"north.{ending}")
    assert (loaded.name, loaded.size, loaded.indices.tolist()) == ("north", 6, [1, 4])
    assert (loaded.S != block.S).nnz == 0
    assert loaded.s.tolist() == block.s.tolist()


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_symmetry_is_judged_by_the_precision_that_a_matrix_comes_in(form, suffix, tmp_path):
    rng = np.random.default_rng(0)
    X, W = rng.normal(size=(300, 20)).astype("f4"), np.diag(rng.uniform(size=300).astype("f4"))
    S = X.T @ W @ X
    with pytest.raises(InputError, match="not symmetric"):
        Block(S=form(S.astype(float)), s=np.ones(20))
    block = Block(S=form(S), s=np.ones(20))
    assert abs(block.S - S).max() <= abs(S - S.T).max()
    block.save(tmp_path / f"saved{suffix}")
    np.savez(tmp_path / "own.npz", S=S, s=np.ones(20))
    for name in (f"saved{suffix}", "own.npz"):
        assert not abs(Block.load(tmp_path / name).S - block.S).max()
    with pytest.raises(InputError, match="one triangle"):
        Block(S=form(np.array([[1e7, 0, 0], [0, 2, 1], [0, 0, 2]], "f4")), s=np.ones(3))
