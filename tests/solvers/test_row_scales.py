"""Rows of very different size, as where a finite-element code fixes a boundary by a penalty."""

import numpy as np
import pytest
from scipy import sparse

from dcg_net import split
from tests.solvers.memory import solve_in_memory


def fixed_ends(n, penalty):
    diagonal, s = np.full(n, 2.0), np.zeros(n)
    diagonal[[0, -1]] = s[[0, -1]] = penalty
    return split(sparse.diags_array([-1.0, diagonal, -1.0], offsets=[-1, 0, 1], shape=(n, n)), s, 3)


@pytest.mark.parametrize("name", ["auto", "tree", "schwarz", "block", "jacobi"])
@pytest.mark.parametrize(("n", "penalty"), [(12, 1e9), (60, 1e12)])
def test_the_small_rows_are_solved_too(name, n, penalty):
    result = solve_in_memory(fixed_ends(n, penalty), preconditioner=name)
    assert (result.status, "Warning" in result.message) == ("converged", False)
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize("name", ["auto", "schwarz", "jacobi"])
@pytest.mark.parametrize("penalty", [1e20, 1e30])
def test_beyond_rounding_they_are_solved_or_warned_of(name, penalty):
    result = solve_in_memory(fixed_ends(12, penalty), preconditioner=name)
    assert np.allclose(result.x, 1, atol=1e-5) != ("Warning" in result.message)


def test_a_limit_that_comes_first_gives_a_warning():
    result = solve_in_memory(fixed_ends(12, 1e9), preconditioner="jacobi", max_iterations=1)
    assert (result.converged, result.x.min() < 0.5) == (True, True)
    assert "rows with small entries may be unsolved" in result.message


def test_a_start_that_is_right_only_at_the_boundary_is_not_the_answer():
    start = np.r_[1, np.zeros(10), 1]
    np.testing.assert_allclose(solve_in_memory(fixed_ends(12, 1e9), x0=start).x, 1, atol=1e-5)
