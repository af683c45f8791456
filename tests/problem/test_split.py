import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from dcg_net import Block, InputError, split, split_rhs
from dcg_net.problem.assemble import assemble
from tests.problems import rod, whole


@given(st.integers(1, 25), st.floats(0, 1), st.integers(0, 1000), st.data())
def test_blocks_add_up_exactly(size, density, seed, data):
    rng = np.random.default_rng(seed)
    half = sparse.random_array((size, size), density=density, rng=rng, data_sampler=rng.normal)
    S, s, agents = (half + half.T).toarray(), rng.normal(size=size), data.draw(st.integers(1, size))
    blocks = split(S, s, agents)
    assert len(blocks) == agents
    assert all(block.indices.size for block in blocks)
    for total, rhs in (whole(blocks), assemble(blocks)):
        assert np.array_equal(sparse.coo_array(total).toarray(), S)
        assert np.array_equal(rhs, s)


def test_a_diagonally_dominant_matrix_gives_semi_definite_blocks():
    for block in split(*whole(rod(1, 30)), 4):
        assert np.linalg.eigvalsh(block.S.toarray()).min() > -1e-14


@pytest.mark.parametrize("agents", [0, 4])
def test_more_agents_than_the_matrix_can_feed(agents):
    with pytest.raises(InputError, match=f"3 rows cannot be split among {agents} agents"):
        split(np.eye(3), np.ones(3), agents)


@pytest.mark.parametrize("arguments", [(np.ones(4), 2.0), (2, np.ones(4))])
def test_the_number_of_agents_is_whole_and_comes_last(arguments):
    with pytest.raises(InputError, match="whole number of agents"):
        split(np.eye(4), *arguments)
    assert len(split(np.eye(4), np.ones(4), np.array(2))) == 2


def test_a_whole_right_hand_side_is_handed_out_once_and_never_dropped():
    blocks = [Block([3, 1], np.eye(2), [9, 9]), Block([0, 1], np.eye(2), [9, 9])]
    s = np.array([1.0, 2, 0, 4])
    assert whole(split_rhs(blocks, s))[1].tolist() == s.tolist() == [1, 2, 0, 4]
    with pytest.raises(InputError, match=r"s\[2\] is 3.0, but no block holds"):
        split_rhs(blocks, [1, 2, 3, 4])
    with pytest.raises(InputError, match="3 entries but the problem has 4"):
        split_rhs(blocks, [1, 2, 0])
