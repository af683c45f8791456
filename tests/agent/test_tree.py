"""Elimination along the tree over sockets: what is factored again, and what is sent to whom."""

from collections import Counter

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

from dcg_net import Block
from dcg_net.solvers.elimination import tree
from tests.agent.taps import marked_blocks, tap, this_agent
from tests.agents import agents, joined, solve_on
from tests.problems import chain, random_blocks, relative_residual, rod


@pytest.mark.parametrize("blocks", [chain(7), rod(7, 250)], ids=["small", "large"])
async def test_only_the_agents_between_a_new_matrix_and_the_root_factor_again(blocks, monkeypatch):
    made, factoring = [], tree.Elimination.factoring
    monkeypatch.setattr(
        tree.Elimination, "factoring", lambda *a: made.append(this_agent()) or factoring(*a)
    )

    async def factored(blocks):
        made.clear()
        parts = await solve_on(swarm, blocks)
        assert relative_residual(blocks, joined(parts)) <= 1e-8
        return Counter(made), parts

    async with agents(7) as swarm:
        counts, parts = await factored(blocks)
        assert counts == {f"a{k}": 2 for k in range(7)}
        assert parts[3].graph["a3"]["parent"] is None
        counts, again = await factored([block.with_rhs(-block.s) for block in blocks])
        assert not counts
        assert again[0].traffic["bytes"] < parts[0].traffic["bytes"]
        changed = Block(blocks[1].indices, 3 * blocks[1].S, blocks[1].s)
        counts, _ = await factored([blocks[0], changed, *blocks[2:]])
        assert counts == {"a1": 2, "a2": 1, "a3": 1}


async def test_a_small_solve_takes_two_sums_and_one_exchange():
    async with agents(5) as swarm:
        for seed in range(2):
            traffic = (await solve_on(swarm, chain(5, seed=seed)))[0].traffic
    assert (traffic["global_sums"], traffic["exchanges"]) == (2, 1)


async def test_a_parent_that_has_lost_a_complement_gets_it_again():
    blocks = chain(3)
    middle = blocks[1]
    reordered = Block(middle.indices[::-1], middle.S[::-1, ::-1], middle.s[::-1])
    async with agents(3) as swarm:
        for now in (blocks, [blocks[0], reordered, blocks[2]], blocks):
            parts = await solve_on(swarm, now)
            assert (parts[0].iterations, relative_residual(now, joined(parts)) <= 1e-8) == (1, True)


async def test_an_operator_is_factored_anew_for_each_solve():
    blocks = chain(2)
    S = blocks[0].S.copy()
    operator = Block(blocks[0].indices, LinearOperator(S.shape, S.dot), blocks[0].s)
    async with agents(2) as swarm:
        for _ in range(2):
            parts = await solve_on(swarm, [operator, blocks[1]], preconditioner="tree")
            now = [Block(operator.indices, S, operator.s), blocks[1]]
            assert (parts[0].iterations, relative_residual(now, joined(parts)) <= 1e-8) == (1, True)
            S *= 5


@pytest.mark.parametrize("name", ["auto", "tree"])
async def test_one_group_may_need_schwarz_while_another_is_done(name):
    ring = [[k, 10 + k, 10 + (k + 1) % 5] for k in range(5)]
    blocks = random_blocks([*ring, [20, 21], [21, 22]])
    async with agents(7) as swarm:
        parts = await solve_on(swarm, blocks, preconditioner=name)
    assert relative_residual(blocks, joined(parts)) <= 1e-8
    assert len({(part.status, part.preconditioner, part.iterations) for part in parts}) == 1


@pytest.mark.parametrize(("name", "relay"), [("auto", 0), ("tree", 0), ("tree", 9)])
async def test_with_no_relay_no_agent_receives_an_entry_at_an_index_that_it_lacks(
    name, relay, monkeypatch
):
    """With a relay the test sees some."""
    sets = [[k, 6 + k, 6 + (k + 1) % 6, *([12] * (k in (0, 2)))] for k in range(6)]
    blocks, marks = marked_blocks(sets)
    seen = tap(monkeypatch, marks)
    async with agents(6) as swarm:
        parts = await solve_on(swarm, blocks, preconditioner=name, relay=relay)
    np.testing.assert_allclose(joined(parts), 1)
    assert parts[0].exact_relay > 0
    strange = [seen[f"a{k}"] - set(held) for k, held in enumerate(sets)]
    assert all(seen[f"a{k}"] & set(held) for k, held in enumerate(sets))
    assert any(strange) == bool(relay)
