"""Seeded random QPs, beside a central solver."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.optimize.memory import optimize_whole
from tests.optimize.problems import KINDS, central, random_qp

WORDS = {"infeasible": "infeasible", "unbounded": "unbounded"}


def as_it_is(whole, random):
    return whole, 1


def in_other_units(whole, random):
    rows, variables = (10 ** random.uniform(-6, 6, size) for size in whole.A.shape)
    return whole.in_units(variables, rows), variables


def with_repeated_rows(whole, random):
    again = random.integers(len(whole.A), size=4)
    return whole.with_rows(whole.A[again], whole.lower[again], whole.upper[again]), 1


@pytest.mark.parametrize("rewrite", [as_it_is, in_other_units, with_repeated_rows])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "seeds", [range(1), pytest.param(range(1, 16), marks=pytest.mark.slow)], ids=str
)
def test_status_and_answer(seeds, kind, rewrite):
    for seed in seeds:
        whole = random_qp(kind, seed)
        written, units = rewrite(whole, np.random.default_rng(seed))
        x, solution = optimize_whole(*written, agents=1 + (seed + 1) % 4)
        expected = central(whole)
        assert solution.status == KINDS[kind], seed
        if kind in WORDS:
            assert expected is None
            assert WORDS[kind] in solution.message, seed
        else:
            assert solution.cost == pytest.approx(whole.cost(expected), rel=1e-7, abs=1e-7), seed
            if kind != "linear":  # whose x need not be unique
                assert_allclose(x * units, expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("kind", ["feasible", "linear"])
def test_huge_limits_may_stand_for_none(kind):
    whole = random_qp(kind, 3)
    far = whole._replace(lower=np.maximum(whole.lower, -1e12), upper=np.minimum(whole.upper, 1e12))
    solution = optimize_whole(*far, agents=3)[1]
    assert solution.converged
    assert solution.cost == pytest.approx(whole.cost(central(whole)), rel=1e-7)


@pytest.mark.parametrize("seed", [107, 133])
def test_infeasibility_that_no_step_proves_is_found_all_the_same(seed):
    assert optimize_whole(*random_qp("infeasible", seed), 1 + seed % 4)[1].status == "inconsistent"


@pytest.mark.parametrize("kind", ["feasible", "infeasible"])
def test_limits_that_differ_by_rounding_act_as_an_equality(kind):
    whole = random_qp(kind, 1)
    at = central(random_qp("feasible", 1))[0] if kind == "feasible" else 1.5
    pinned = whole.with_rows(np.eye(1, whole.q.size), at, np.nextafter(at, np.inf))
    x, solution = optimize_whole(*pinned, agents=2)
    assert solution.status == KINDS[kind]
    if kind == "feasible":
        assert_allclose(x, central(whole), rtol=0, atol=1e-6)
