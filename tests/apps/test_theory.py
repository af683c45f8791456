import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import cg

from dcg_net import Block, InputError
from dcg_net.apps import analyze, centralized_cg


def test_centralized_cg_makes_scipys_iterates():
    random = np.random.default_rng(0)
    F, s, x0 = random.normal(size=(30, 90)), random.normal(size=30), random.normal(size=30)
    theirs = [x0]
    cg(F @ F.T, s, x0, rtol=1e-4, callback=lambda x: theirs.append(x.copy()))
    assert_allclose(centralized_cg(F @ F.T, s, x0, rtol=1e-4), theirs, atol=1e-10)


def test_centralized_cg_stops_where_it_cannot_go_on():
    assert centralized_cg(np.eye(2), [1, 2], rtol=0).tolist() == [[0, 0], [1, 2]]
    assert centralized_cg(np.diag([1, -1]), [1, 1]).tolist() == [[0, 0]]
    assert len(centralized_cg(np.diag([1, 2, 3]), [1, 1, 1], max_iterations=2)) == 3


def test_figures_leave_out_the_zero_eigenvalues():
    figures = analyze([Block([0, 1], np.diag([9, 0]), [1, 0]), Block([2], [[1]], [1])])
    assert (figures.unknowns, figures.step_limit, figures.kappa, figures.rate) == (3, 2, 9, 0.5)
    assert_allclose(figures.bound([1, 2, 4]), [np.sqrt(2), 1, 0.5])


@pytest.mark.parametrize(
    ("block", "cause"),
    [
        (Block(S=np.diag([1, -1]), s=[1, 1]), "eigenvalue -1"),
        (Block(S=np.diag([1, 0]), s=[1, 1]), "not in the range"),
        (Block([0], [[0]], [0]), "S is zero"),
        (Block([10**6], [[1]], [1]), "too many"),
    ],
)
def test_no_figures_where_the_theorem_does_not_apply(block, cause):
    with pytest.raises(InputError, match=cause):
        analyze([block])
