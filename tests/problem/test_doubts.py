import numpy as np
import pytest

from dcg_net import Block
from dcg_net.problem.doubts import doubt


def held(*indices, **options):
    return Block(indices, np.eye(len(indices)), np.ones(len(indices)), **options)


def full(*diagonal):
    return Block(S=np.diag(diagonal), s=diagonal)


@pytest.mark.parametrize(
    ("blocks", "words"),
    [
        ([held(1, 2), held(2, 3)], "Indices count from 0"),
        ([held(1, 2, size=3), held(2, 3, size=3)], "Indices count from 0"),
        ([full(1, 1, 1), full(1, 1)], "b has no indices, so it is taken for the first 2 of the 3"),
    ],
)
def test_a_likely_mistake_is_named(blocks, words):
    assert words in doubt(blocks, "ab")


@pytest.mark.parametrize(
    "blocks",
    [
        [held(0, 1, size=2), held(1, 2, size=3)],
        [held(1, 2, size=4), held(2, 3, size=4)],
        [held(1, 2), held(2, 7)],
        [full(0, 1, 0), full(0, 1, 1)],
        [full(1, 1, 0), held(2)],
    ],
)
def test_a_sound_problem_raises_no_doubt(blocks):
    assert doubt(blocks, "ab") is None
