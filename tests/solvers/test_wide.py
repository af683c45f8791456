"""Methods and set-ups on indices with many holders, against the assembled system."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from dcg_net import Block
from dcg_net.solvers.preconditioners.block import block
from dcg_net.solvers.preconditioners.schwarz import schwarz
from dcg_net.solvers.preconditioners.steps import Steps
from dcg_net.solvers.start import agree_on_start
from dcg_net.values.names import numbered
from tests.problems import WIDE, random_blocks, relative_residual, whole
from tests.solvers.memory import connect, run_together, solve_in_memory

shapes = pytest.mark.parametrize("shape", WIDE)


def nets_of(index_sets):
    return connect(dict(zip(numbered(len(index_sets)), map(np.array, index_sets), strict=True)))


def holders_of(index_sets):
    indices = range(1 + max(map(max, index_sets)))
    return [tuple(k for k, held in enumerate(index_sets) if index in held) for index in indices]


def some_sparse(blocks):
    return [
        Block(b.indices, sparse.csr_array(b.S), b.s) if k % 2 else b for k, b in enumerate(blocks)
    ]


def inverse_on(S, subdomains):
    M = np.zeros_like(S)
    for where in subdomains:
        M[np.ix_(where, where)] += np.linalg.inv(S[np.ix_(where, where)])
    return M


def check_preconditioner(build, nets, blocks, expected):
    r = np.cos(np.arange(len(expected)))

    async def agent(net, own):
        M, out = await build(net, Steps(net), own.S, 1.0), np.empty(own.indices.size)
        await M(net, r[own.indices], out)
        return out

    parts, z = run_together(nets, list(map(agent, nets, blocks))), np.zeros(r.size)
    for own, part in zip(blocks, parts, strict=True):
        z[own.indices] = part
    assert [z[own.indices].tobytes() for own in blocks] == [part.tobytes() for part in parts]
    assert_allclose(z, expected @ r, atol=1e-8)


@shapes
def test_multiplicity_is_the_number_of_holders(shape):
    counts = np.array([len(holders) for holders in holders_of(WIDE[shape])])
    for net, held in zip(nets_of(WIDE[shape]), WIDE[shape], strict=True):
        assert_array_equal(net.overlap.multiplicity, counts[held])


@shapes
def test_schwarz_inverts_the_assembled_matrix_on_each_subdomain(shape):
    blocks, nets = some_sparse(random_blocks(WIDE[shape])), nets_of(WIDE[shape])
    subdomains = []
    for net, own in zip(nets, blocks, strict=True):
        trees = net.overlap.trees  # here, those outside the spanning tree have one index each
        apart = [own.indices[tree.entries] for tree in trees if not tree.in_spanning_tree]
        apart = apart[len(apart) == len(trees) :]
        subdomains += [*apart, np.setdiff1d(own.indices, np.concatenate([[], *apart]))]
    assert (len(subdomains) > len(blocks)) == (shape == "three overlap in a cycle")
    check_preconditioner(schwarz, nets, blocks, inverse_on(whole(blocks)[0], subdomains))


@shapes
def test_block_inverts_the_assembled_matrix_on_each_set_of_holders(shape):
    blocks, holders = some_sparse(random_blocks(WIDE[shape])), holders_of(WIDE[shape])
    sets = [[k for k, theirs in enumerate(holders) if theirs == one] for one in set(holders)]
    check_preconditioner(block, nets_of(WIDE[shape]), blocks, inverse_on(whole(blocks)[0], sets))


@shapes
def test_a_start_comes_from_the_holder_with_the_most_headway_and_then_the_last(shape):
    index_sets, nets = WIDE[shape], nets_of(WIDE[shape])
    headway = np.random.default_rng(0).integers(-2, 2, len(nets)).tolist()
    starts = [np.full(len(held), float(k)) for k, held in enumerate(index_sets)]
    run_together(nets, list(map(agree_on_start, nets, starts, headway)))
    winners = np.array([max(one, key=lambda k: (headway[k], k)) for one in holders_of(index_sets)])
    for held, start in zip(index_sets, starts, strict=True):
        assert_array_equal(start, winners[held])


@shapes
def test_the_maximum_over_the_holders_has_the_same_bits_at_all(shape):
    index_sets, nets, rng = WIDE[shape], nets_of(WIDE[shape]), np.random.default_rng(0)
    choices = [np.arange(-50.0, 50), [0.0, -0.0, -np.inf], [np.nan, *range(20)]]
    tables = [np.array([rng.choice(row, len(held)) for row in choices]) for held in index_sets]
    expected = np.full((3, len(holders_of(index_sets))), -np.inf)
    for held, table in zip(index_sets, tables, strict=True):
        expected[:, held] = np.maximum(expected[:, held], table) + 0.0
    run_together(nets, [net.exchange_max(t) for net, t in zip(nets, tables, strict=True)])
    for held, table in zip(index_sets, tables, strict=True):
        assert table.tobytes() == expected[:, held].tobytes()


@pytest.mark.parametrize("holders", [2, 9])
def test_the_maximum_of_nans_with_different_signs_has_the_same_bits_at_all(holders):
    nets = nets_of([[0]] * holders)
    vectors = [np.copysign([np.nan], (-1) ** k) for k in range(holders)]
    run_together(nets, [net.exchange_max(v) for net, v in zip(nets, vectors, strict=True)])
    assert {v.tobytes() for v in vectors} == {np.array([np.nan]).tobytes()}


@shapes
def test_the_default_is_exact_where_a_tree_connects_all_holders_or_a_relay_does(shape):
    blocks = random_blocks(WIDE[shape])
    result = solve_in_memory(blocks)
    assert relative_residual(blocks, result.x) <= 1e-8
    assert (result.exact_relay > 0) == any(word in shape for word in ("ring", "cycle", "some"))
    relayed = solve_in_memory(blocks, relay=result.exact_relay)
    assert (relayed.iterations, relative_residual(blocks, relayed.x) <= 1e-8) == (1, True)


@pytest.mark.parametrize("name", ["block", "schwarz"])
def test_a_set_up_that_finds_a_wide_block_indefinite_says_so(name):
    blocks = [Block([0, 1], [[1, 3], [3, 1]], [1, 0])] * 10
    assert solve_in_memory(blocks, preconditioner=name).status == "indefinite"
