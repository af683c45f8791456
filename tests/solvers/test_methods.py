import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import cg as scipy_cg

from dcg_net import Block, split
from dcg_net.apps import sensor_problem
from dcg_net.solvers import basis
from dcg_net.solvers.preconditioners import factor
from tests.problems import chain, random_blocks, relative_residual, rod, whole
from tests.solvers.memory import solve_in_memory

TANGLE = [[5, 1, 3, 0, 8, 9], [3, 5, 2, 7], [2, 5, 3, 4, 1, 6, 10]]


def poisson(*shape):
    lines = [sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)) for n in shape]
    S = lines[0]
    for line in lines[1:]:
        S = sparse.kronsum(S, line)
    return sparse.csr_array(S)


def dense_preconditioner(name, blocks):
    S, _ = whole(blocks)
    holders = [tuple(j in b.indices for b in blocks) for j in range(len(S))]
    sets = {
        "none": [],
        "jacobi": [[j] for j in range(len(S))],
        "block": [[j for j, h in enumerate(holders) if h == kind] for kind in set(holders)],
        "schwarz": [b.indices for b in blocks],
    }[name]
    M = np.zeros_like(S) if sets else np.eye(len(S))
    for where in sets:
        M[np.ix_(where, where)] += np.linalg.inv(S[np.ix_(where, where)])
    return M


@pytest.mark.parametrize("make", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("method", ["cg", "cg-classic"])
@pytest.mark.parametrize("name", ["none", "jacobi", "block", "schwarz"])
def test_iterates_are_scipys_with_the_same_preconditioner(method, name, make):
    blocks, expected = [Block(b.indices, make(b.S), b.s) for b in random_blocks(TANGLE)], []
    M = dense_preconditioner(name, blocks)
    scipy_cg(*whole(blocks), M=M, rtol=0, maxiter=4, callback=lambda x: expected.append(x.copy()))
    for steps, x in enumerate(expected, 1):
        result = solve_in_memory(blocks, method=method, preconditioner=name, max_iterations=steps)
        assert result.iterations == steps
        np.testing.assert_allclose(result.x, x, atol=1e-8)


def test_admm_iterates_are_the_papers():
    blocks, rho = random_blocks(TANGLE), 0.7
    S, s = whole(blocks)
    holders = np.bincount(np.concatenate(TANGLE))
    x, gammas, norms = np.zeros(11), [0 * b.s for b in blocks], [np.linalg.norm(s)]
    while norms[-1] > 1e-8 * norms[0]:
        local = [
            np.linalg.solve(b.S + rho * np.eye(len(g)), b.s - g + rho * x[b.indices])
            for b, g in zip(blocks, gammas, strict=True)
        ]
        x = np.bincount(np.concatenate(TANGLE), np.concatenate(local)) / holders
        gammas = [
            g + rho * (v - x[b.indices]) for b, g, v in zip(blocks, gammas, local, strict=True)
        ]
        norms.append(np.linalg.norm(S @ x - s))
    result = solve_in_memory(blocks, method="admm", rho=rho)
    np.testing.assert_allclose(result.history, norms, rtol=1e-5)
    np.testing.assert_allclose(result.x, x, atol=1e-12)


@pytest.mark.parametrize("method", ["cg", "cg-classic"])
def test_condition_estimate(method):
    result = solve_in_memory(rod(3, 80), method=method, preconditioner="none")
    assert result.condition_estimate == pytest.approx(
        np.linalg.cond(whole(rod(3, 80))[0]), rel=1e-3
    )


def spread_spectrum():
    rng = np.random.default_rng(1)
    Q = np.linalg.qr(rng.normal(size=(40, 40)))[0]
    S = Q * np.logspace(0, -6, 40) @ Q.T
    return split((S + S.T) / 2, rng.normal(size=40), 2)


@pytest.mark.parametrize("method", ["cg", "cg-classic"])
def test_reorthogonalizing_ends_within_the_dimension(method):
    options = {"method": method, "preconditioner": "none"}
    assert solve_in_memory(spread_spectrum(), **options).iterations > 100
    result = solve_in_memory(spread_spectrum(), reorthogonalize=True, **options)
    assert result.converged
    assert result.iterations <= 40


def test_reorthogonalizing_goes_on_once_its_memory_is_full(monkeypatch):
    monkeypatch.setattr(basis, "MAX_BYTES", 16 * 40 * 10)
    result = solve_in_memory(spread_spectrum(), preconditioner="none", reorthogonalize=True)
    assert result.iterations > 40
    assert relative_residual(spread_spectrum(), result.x) <= 1e-8


@pytest.mark.parametrize("method", ["cg", "cg-classic"])
@pytest.mark.parametrize("name", ["none", "jacobi", "block", "schwarz"])
def test_long_vectors_keep_identical_copies(method, name):
    """Joining the parts refuses copies that differ in any bit. One block here is short."""
    S = poisson(150, 60)
    blocks = [*split(S, np.sin(np.arange(9000.0)), 3), *random_blocks([range(0, 9000, 97)])]
    result = solve_in_memory(blocks, method=method, preconditioner=name)
    assert result.converged
    assert relative_residual(blocks, result.x) <= 1e-8


def test_auto_factors_what_is_affordable_and_no_more():
    hub = sparse.eye_array(20_000, format="lil") * 30_000
    hub[0, 1:] = hub[1:, 0] = 1
    assert factor.affordable(sparse.csr_array(hub))
    assert factor.affordable(poisson(150, 150))
    assert not factor.affordable(poisson(30, 30, 30))
    assert solve_in_memory(chain(2)).preconditioner == "tree"
    assert solve_in_memory(chain(2), method="cg-classic").preconditioner == "none"


@pytest.mark.slow
def test_large_solid_blocks_get_jacobi_if_it_helps_or_on_request_multigrid():
    S, scale = poisson(36, 36, 36), sparse.diags_array(np.linspace(1, 30, 36**3))
    even, uneven = (split(matrix, np.ones(36**3), 2) for matrix in (S, scale @ S @ scale))
    plain, jacobi = solve_in_memory(even), solve_in_memory(uneven)
    strong = solve_in_memory(even, preconditioner="schwarz")
    assert (plain.preconditioner, jacobi.preconditioner) == ("none", "jacobi")
    assert strong.iterations < plain.iterations / 2
    for blocks, result in ((even, plain), (uneven, jacobi), (even, strong)):
        assert relative_residual(blocks, result.x) <= 1e-8


def test_a_dense_hub_too_large_to_factor_gets_block(monkeypatch):
    monkeypatch.setattr(factor, "MAX_DENSE", 250)
    blocks = random_blocks([range(300), *(range(k, k + 3) for k in range(0, 300, 3))])
    result = solve_in_memory(blocks)
    assert result.preconditioner == "block"
    assert relative_residual(blocks, result.x) <= 1e-8


@pytest.mark.slow
def test_admm_does_not_take_an_early_dip_for_a_stall():
    """With this ρ it is slow but steady. A restart would throw its multipliers away."""
    blocks = sensor_problem("strong").blocks()
    norms = solve_in_memory(blocks, method="admm", rho=155, max_iterations=3500).history
    assert min(norms[:2000]) < norms[2000]
    assert (np.diff(norms[1000::250]) < 0).all()


def test_admms_default_rho_suits_the_demo():
    blocks = sensor_problem("strong").blocks()
    result = solve_in_memory(blocks, method="admm", max_iterations=2500)
    assert relative_residual(blocks, result.x) <= 1e-8


@pytest.mark.parametrize("ridge", [1e-8, 1e-4, 1e-2])
def test_admms_default_rho_is_not_misled_by_a_ridge(ridge):
    """Each block's small eigenvalue lies in a direction that the other blocks cover."""
    rng = np.random.default_rng(1)
    rows = [rng.normal(size=(3, 4)) for _ in range(3)]
    blocks = [Block(range(4), A.T @ A + ridge * np.eye(4), A.T @ rng.normal(size=3)) for A in rows]
    result = solve_in_memory(blocks, method="admm", max_iterations=200)
    assert relative_residual(blocks, result.x) <= 1e-8
