"""The paper, claim by claim. Its λ is our x.

These run the real solvers over an in-process Collective, except where a test says "daemons".
"""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space

from dcg_net import Block, Swarm, solve
from dcg_net.apps import analyze, centralized_cg, sensor_problem
from dcg_net.problem.overlap import find_overlap, to_runs
from tests.solvers.memory import solve_in_memory

GRAPHS = ["path", "star", "weak", "strong"]
PLAIN = {"preconditioner": "none"}
PAPERS_ACCURACY = {"rtol": 0, "atol": 1e-5}


@pytest.fixture(scope="module")
def swarm():
    with Swarm(agents=10) as swarm:
        yield swarm


def projection(block, m):
    """The paper's Iᵢ."""
    return np.eye(m)[block.indices]


def whole(blocks):
    m = max(block.size for block in blocks)
    lifts = [projection(block, m).T for block in blocks]
    S = sum(lift @ block.S @ lift.T for lift, block in zip(lifts, blocks, strict=True))
    return S, sum(lift @ block.s for lift, block in zip(lifts, blocks, strict=True))


def iterates(blocks, count, **options):
    return np.array(
        [solve_in_memory(blocks, rtol=0, max_iterations=n, **options).x for n in range(count + 1)]
    )


def error_ratios(S, s, path):
    """‖λⁿ − λ*‖_S / ‖λ⁰ − λ*‖_S."""
    errors = path - np.linalg.lstsq(S, s)[0]
    norms = np.sqrt(abs(np.einsum("ni,ij,nj->n", errors, S, errors)))
    return norms / norms[0]


@st.composite
def summands(draw):
    """Full-size (Sᵢ, sᵢ) with random zero rows, which between them use every index."""
    m = draw(st.integers(1, 8))
    sets = draw(st.lists(st.sets(st.integers(0, m - 1), min_size=1), min_size=1, max_size=5))
    sets[0] |= set(range(m)).difference(*sets)
    random = np.random.default_rng(draw(st.integers(0, 99)))
    factors = [random.normal(size=(m, m)) * np.isin(range(m), list(C))[:, None] for C in sets]
    return [(F @ F.T, F[:, 0]) for F in factors]


@given(summands())
def test_lemma_1_p1_to_p4_a_block_loses_nothing_of_its_summand(terms):
    for S_i, s_i in terms:
        block = Block(S=S_i, s=s_i)
        I_i = projection(block, len(s_i))
        assert_array_equal(I_i.T @ I_i, np.diag(S_i.any(axis=1)))  # (P1)
        assert_array_equal(I_i.T @ I_i @ S_i, S_i)  # (P2)
        assert_array_equal(I_i.T @ I_i @ s_i, s_i)  # (P3)
        assert_array_equal(I_i.T @ I_i @ I_i.T, I_i.T)  # (P4)
        assert_array_equal(I_i.T @ block.S @ I_i, S_i)
        assert_array_equal(I_i.T @ block.s, s_i)


def test_lemma_1_p3_also_holds_where_only_the_right_hand_side_is_not_zero():
    block = Block(S=np.diag([1.0, 0, 0]), s=[0, 2.0, 0])
    assert_array_equal(projection(block, 3).T @ block.s, [0, 2, 0])


@given(summands())
def test_lemma_1_p5_the_agents_weights_add_up_to_the_identity(terms):
    m = len(terms[0][1])
    blocks = {str(k): Block(S=S_i, s=s_i) for k, (S_i, s_i) in enumerate(terms)}
    total = np.zeros((m, m))
    for name, block in blocks.items():
        others = [(other, to_runs(b.indices)) for other, b in blocks.items() if other != name]
        Lambda_i = find_overlap(name, block.indices, others).multiplicity
        total += projection(block, m).T @ np.diag(1 / Lambda_i) @ projection(block, m)
    assert_allclose(total, np.eye(m), atol=1e-15)


@pytest.mark.parametrize("method", ["cg-classic", "cg"])
@pytest.mark.parametrize("graph", ["path", "strong"])
def test_proposition_1_decentralized_iterates_are_the_centralized_ones(graph, method):
    blocks = sensor_problem(graph, measurements=50).blocks()
    S, s = whole(blocks)
    x0 = np.random.default_rng(1).normal(size=s.size) * 1e-3
    central = centralized_cg(S, s, x0, rtol=0, max_iterations=10)
    assert_allclose(iterates(blocks, 10, x0=x0, method=method, **PLAIN), central, atol=1e-11)


@pytest.mark.parametrize("measurements", [10, 50])
@pytest.mark.parametrize("graph", GRAPHS)
def test_theorem_1_the_papers_bound_and_the_usual_one_hold(graph, measurements):
    blocks = sensor_problem(graph, measurements=measurements).blocks()
    figures, steps = analyze(blocks), np.array([0, 1, 2, 5, 10, 20, 40])
    path = [solve_in_memory(blocks, method="cg-classic", max_iterations=int(n)).x for n in steps]
    ratios = error_ratios(*whole(blocks), np.array(path))[1:]
    q = (np.sqrt(figures.kappa) - 1) / (np.sqrt(figures.kappa) + 1)
    assert np.all(ratios**2 <= 2 * q ** (steps[1:] - 1))
    assert np.all(ratios <= 2 * q ** steps[1:])


@pytest.mark.parametrize("method", ["cg-classic", "cg"])
@pytest.mark.parametrize("graph", GRAPHS)
def test_theorem_1_reorthogonalizing_restores_the_step_limit(graph, method):
    blocks = sensor_problem(graph).blocks()
    S, s = whole(blocks)
    result = solve_in_memory(blocks, method=method, reorthogonalize=True, **PLAIN)
    assert result.converged
    assert np.linalg.norm(S @ result.x - s) <= 1e-8 * np.linalg.norm(s)
    assert result.iterations <= analyze(blocks).step_limit == 90


def test_theorem_1_the_step_limit_fails_in_plain_floating_point():
    result = solve_in_memory(sensor_problem("strong").blocks(), method="cg-classic")
    assert result.converged
    assert result.iterations > 90


@pytest.mark.parametrize("method", ["cg-classic", "cg"])
@pytest.mark.parametrize("graph", GRAPHS)
def test_the_condition_estimate_approaches_kappa_from_below(graph, method):
    blocks = sensor_problem(graph, measurements=50).blocks()
    estimate = solve_in_memory(blocks, method=method, **PLAIN).condition_estimate
    assert 0.8 <= estimate / analyze(blocks).kappa <= 1 + 1e-6


@pytest.mark.parametrize("graph", GRAPHS)
def test_lemma_2_every_cycle_makes_S_singular_and_s_stays_in_its_range(graph):
    problem = sensor_problem(graph, measurements=50)
    S, s = whole(problem.blocks())
    null = null_space(S)
    assert null.shape[1] == 10 * (len(problem.edges) - 9)
    assert_allclose(s @ null, 0, atol=1e-12 * np.linalg.norm(s))


def test_semi_definite_S_the_start_keeps_its_part_in_the_null_space():
    blocks = sensor_problem("strong", measurements=50).blocks()
    S, s = whole(blocks)
    null, x0 = null_space(S), np.random.default_rng(2).normal(size=s.size) * 1e-3
    result = solve_in_memory(blocks, x0, method="cg-classic", rtol=1e-11)
    assert result.converged
    assert_allclose(result.x, np.linalg.lstsq(S, s)[0] + null @ (x0 @ null), atol=1e-11)


@pytest.mark.slow
def test_remark_2_a_disconnected_graph_is_two_problems_on_daemons():
    one, other = (sensor_problem("path", sensors=3, measurements=50, seed=k) for k in (0, 1))
    moved = [Block(b.indices + 20, b.S, b.s, name=f"far {b.name}") for b in other.blocks()]
    result = solve(one.blocks() + moved, method="cg-classic", rtol=1e-11)
    assert result.converged
    alone = [np.linalg.solve(*whole(problem.blocks())) for problem in (one, other)]
    assert_allclose(result.x, np.concatenate(alone), atol=1e-10)
    assert sum(place["parent"] is None for place in result.graph.values()) == 2


@pytest.mark.slow
def test_remark_2_the_sensors_edges_become_the_links_on_daemons(swarm):
    problem = sensor_problem("weak", measurements=50)
    graph = swarm.solve(problem.blocks()).graph
    links = {tuple(sorted((a, b))) for a, place in graph.items() for b in place["neighbors"]}
    assert links == set(problem.edges)


def test_algorithm_3_admm_follows_the_listing():
    blocks, rho = sensor_problem("weak", measurements=50).blocks(), 0.3
    projections = [projection(block, 130) for block in blocks]
    Lambda = sum(I_i.T @ I_i for I_i in projections).diagonal()
    listing, gammas = [np.zeros(130)], [np.zeros(block.s.size) for block in blocks]
    for _ in range(8):
        own = [
            np.linalg.solve(b.S + rho * np.eye(b.s.size), b.s - gamma + rho * I_i @ listing[-1])
            for b, gamma, I_i in zip(blocks, gammas, projections, strict=True)
        ]
        listing.append(sum(I_i.T @ x for I_i, x in zip(projections, own, strict=True)) / Lambda)
        for gamma, x, I_i in zip(gammas, own, projections, strict=True):
            gamma += rho * (x - I_i @ listing[-1])
    assert_allclose(iterates(blocks, 8, method="admm", rho=rho), listing, atol=1e-14)


@pytest.mark.slow
def test_table_1_admm_needs_global_sums_only_to_stop_on_daemons(swarm):
    blocks = sensor_problem("weak", measurements=50).blocks()
    S, s = whole(blocks)
    admm = swarm.solve(blocks, method="admm", rho=0.05, **PAPERS_ACCURACY)
    cg = swarm.solve(blocks, method="cg-classic", **PAPERS_ACCURACY)
    assert admm.converged
    assert np.linalg.norm(S @ admm.x - s) <= 1e-5
    assert admm.traffic["global_sums"] < admm.iterations / 10
    assert cg.traffic["global_sums"] >= 2 * cg.iterations


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.slow
def test_numerical_results_cg_takes_at_most_half_the_iterations_of_any_admm(graph):
    blocks = sensor_problem(graph, measurements=50).blocks()
    cg = solve_in_memory(blocks, method="cg-classic", **PAPERS_ACCURACY)
    assert cg.converged

    def admm(rho, limit):
        return solve_in_memory(
            blocks, method="admm", rho=rho, max_iterations=limit, **PAPERS_ACCURACY
        )

    rhos = np.logspace(-3, 1, 25)
    assert not any(admm(rho, 2 * cg.iterations - 1).converged for rho in rhos)
    # The sweep brackets the best ρ: ADMM gets there in the middle, and not at either end.
    ends = [admm(rho, 15 * cg.iterations).converged for rho in (rhos[0], 0.1, rhos[-1])]
    assert ends == [False, True, False]
