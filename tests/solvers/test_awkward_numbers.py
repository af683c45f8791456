"""Systems of the kinds that break other solvers, with each method and preconditioner."""

import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmread

from dcg_net import Block, InputError, split
from tests.problems import chain, halves, random_blocks, relative_residual, whole
from tests.solvers.memory import solve_in_memory

PRECONDITIONERS = ("auto", "none", "jacobi", "block", "schwarz")
CG = [{"method": m, "preconditioner": p} for m in ("cg", "cg-classic") for p in PRECONDITIONERS]


@pytest.fixture(
    params=[*CG, {"method": "admm"}, {"reorthogonalize": True}],
    ids=lambda options: "-".join(map(str, options.values())),
)
def solve(request):
    return lambda blocks, **more: solve_in_memory(blocks, **request.param, **more)


def ring(s, agents=3):
    n = len(s)
    return split(2 * np.eye(n) - np.roll(np.eye(n), 1, 0) - np.roll(np.eye(n), -1, 0), s, agents)


@pytest.mark.parametrize("x0", [None, np.ones(14)])
def test_zero_rhs(solve, x0):
    result = solve([block.with_rhs(0 * block.s) for block in chain(3)], x0=x0)
    assert (result.status, result.iterations, result.residual_norm) == ("converged", 0, 0)
    assert not result.x.any()


def test_start_at_the_solution(solve):
    x = np.linalg.solve(*whole(chain(3)))
    result = solve(chain(3), x0=x)
    assert (result.status, result.iterations) == ("converged", 0)
    assert np.array_equal(result.x, x)


def test_any_other_start_is_used(solve):
    (S, s), x0 = whole(chain(3)), np.arange(14.0)
    result = solve(chain(3), x0=x0)
    assert result.history[0] == pytest.approx(np.linalg.norm(s - S @ x0))
    assert len(result.history) == result.iterations + 1
    assert relative_residual(chain(3), result.x) <= 1e-8


def test_identity_with_no_tolerance(solve):
    s = np.array([1.0, -2.0, 0.3])
    result = solve(halves(np.eye(3), s), rtol=0)
    assert result.converged
    assert np.array_equal(result.x, s)


def test_singular_and_inconsistent(solve):
    result = solve(halves(np.diag([1.0, 0]), [1, 1]))
    assert result.status == "inconsistent"
    assert np.isfinite(result.x).all()
    assert result.residual_norm <= 2**0.5


def test_indefinite(solve):
    assert solve(halves(np.diag([1.0, -1]), [1, 1])).status == "indefinite"


def test_indefinite_with_a_positive_diagonal(solve):
    assert solve(halves([[1.0, 3], [3, 1]], [1, 0])).status == "indefinite"


def test_public_indefinite_matrix(solve, public_data):
    S = mmread(public_data / "not_spd" / "tumorAntiAngiogenesis_2.mtx")
    assert solve(split(S, np.ones(305), 4)).status == "indefinite"


@pytest.mark.parametrize("n", [4, 12, 60])
def test_ring_with_a_balanced_rhs(solve, n):
    s = np.random.default_rng(n).normal(size=n)
    blocks = ring(s - s.mean())
    result = solve(blocks)
    assert result.converged
    assert relative_residual(blocks, result.x) <= 1e-8


@pytest.mark.parametrize("agents", [1, 2, 4])
@pytest.mark.parametrize("n", [4, *(pytest.param(n, marks=pytest.mark.slow) for n in (12, 60))])
@pytest.mark.parametrize("noise", [0, 1, 1000])
def test_ring_with_an_unbalanced_rhs(solve, n, agents, noise):
    s = np.random.default_rng(n).normal(size=n) * noise
    result = solve(ring(s - s.mean() + 1, agents))
    assert result.status == "inconsistent"
    assert np.isfinite(result.x).all()


@pytest.mark.parametrize("options", CG, ids=str)
def test_singular_past_the_attainable_accuracy(options):
    s = np.random.default_rng(0).normal(size=40)
    blocks = ring(s - s.mean())
    result = solve_in_memory(blocks, rtol=1e-18, **options)
    assert result.status == "stagnated"
    assert relative_residual(blocks, result.x) < 1e-13


def ill_conditioned():
    rng = np.random.default_rng(0)
    Q = np.linalg.qr(rng.normal(size=(30, 30)))[0]
    S = Q * np.logspace(0, -12, 30) @ Q.T
    return halves((S + S.T) / 2, rng.normal(size=30))


def test_unattainable_tolerance(solve):
    result = solve(ill_conditioned(), rtol=1e-16, max_iterations=1500)
    assert result.status in ("stagnated", "max_iterations")
    assert result.relative_residual == pytest.approx(
        relative_residual(ill_conditioned(), result.x), rel=0.9
    )


def test_unattainable_tolerance_stagnates_by_default():
    result = solve_in_memory(ill_conditioned(), rtol=1e-16)
    assert result.status == "stagnated"
    assert relative_residual(ill_conditioned(), result.x) < 1e-4


def test_public_matrix_that_rounding_defeats(public_data):
    blocks = split(mmread(public_data / "matrices" / "plat362.mtx"), np.ones(362), 2)
    result = solve_in_memory(blocks)
    assert result.status == "stagnated"
    assert 1e-8 < relative_residual(blocks, result.x) < 1e-5


def test_no_iterations_allowed(solve):
    result = solve(chain(2), max_iterations=0)
    assert (result.status, result.iterations, result.relative_residual) == ("max_iterations", 0, 1)


@pytest.mark.parametrize(
    ("a", "b"), [(1e200, 1e200), (1e-200, 1e-200), (1e150, 1e-100), (1e-17, 1e170), (1e17, 1)]
)
def test_extreme_units(solve, a, b):
    result = solve([Block(k.indices, k.S * a, k.s * b) for k in chain(3)], rtol=1e-10)
    assert result.converged
    np.testing.assert_allclose(result.x * (a / b), np.linalg.solve(*whole(chain(3))), atol=1e-8)
    assert result.residual_norm <= 1e-10 * b * np.linalg.norm(whole(chain(3))[1])


@pytest.mark.parametrize(("a", "b"), [(1e-200, 1e200), (1e200, 1e-200)])
def test_a_solution_beyond_float64_is_not_called_converged(a, b):
    with pytest.raises(InputError, match="range of float64"):
        solve_in_memory([Block(k.indices, k.S * a, k.s * b) for k in chain(2)])


def test_rhs_on_a_row_that_only_another_block_fills(solve):
    blocks = [Block(S=np.diag([2.0, 0]), s=[2, 3]), Block(S=np.diag([0, 4.0]), s=[0, 5])]
    np.testing.assert_allclose(solve(blocks).x, [1, 2], rtol=1e-7)


@pytest.mark.parametrize("make", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    "index_sets",
    [
        [[2, 0, 1]],
        [[0, 1], [1, 2], [3, 4]],
        [[0, 1], [], [1, 2]],
        [[0, 1], [0, 2], [3, 0], [0]],
        [[5, 1, 3, 0], [3, 5, 2], [2, 5, 3, 4, 1]],
    ],
)
def test_odd_overlaps(solve, index_sets, make):
    blocks = [Block(b.indices, make(b.S), b.s) for b in random_blocks(index_sets)]
    np.testing.assert_allclose(solve(blocks).x, np.linalg.solve(*whole(blocks)), atol=1e-7)


def test_an_index_that_nobody_holds_is_zero(solve):
    result = solve([Block([0], [[2]], [2]), Block([2], [[1]], [3], size=4)])
    np.testing.assert_allclose(result.x, [1, 0, 3, 0], rtol=1e-7)


def test_only_the_sum_need_be_definite_for_cg():
    blocks = [Block([0, 1], np.diag([3.0, -9]), [1, 1]), Block([0, 1], np.diag([-1.0, 10]), [1, 1])]
    for options in CG:
        np.testing.assert_allclose(solve_in_memory(blocks, **options).x, [1, 2])
    refused = solve_in_memory(blocks, method="admm", rho=2)
    assert refused.status == "indefinite"
    assert "at agent0 it is not; raise --rho" in refused.message
