"""The acceptance rules of Wächter and Biegler's line search, on bare numbers."""

import math

import pytest

from dcg_net.optimize.nlp.filter import Filter, Merit

FAR, NEAR = Merit(theta=1.0, phi=10.0), Merit(theta=1e-9, phi=10.0)


@pytest.mark.parametrize("trial", [Merit(0.5, 99.0), Merit(2.0, 9.0)])
def test_far_from_feasibility_a_gain_in_either_measure_is_enough(trial):
    assert Filter(1.0).rejection_reason(FAR, trial, alpha=1, slope=-1) == ""


@pytest.mark.parametrize("trial", [FAR, Merit(1 - 1e-7, 11.0), Merit(2.0, 10 - 1e-10)])
def test_a_gain_within_the_margins_is_none(trial):
    assert "neither" in Filter(1.0).rejection_reason(FAR, trial, alpha=1, slope=-1)


def test_a_point_that_was_left_cannot_be_returned_to_until_the_filter_is_cleared():
    filter, away = Filter(1.0), Merit(0.5, 20.0)
    assert filter.rejection_reason(FAR, away, alpha=1, slope=1) == ""
    assert "earlier point" in filter.rejection_reason(away, FAR, alpha=1, slope=-1)
    filter.clear()
    assert filter.rejection_reason(away, FAR, alpha=1, slope=-1) == ""


def test_under_the_switching_condition_only_the_armijo_rule_counts():
    filter = Filter(1.0)
    assert "slope promises" in filter.rejection_reason(NEAR, Merit(0.0, 10.0), alpha=1, slope=-1)
    assert filter.rejection_reason(NEAR, Merit(1e-6, 9.5), alpha=1, slope=-1) == ""
    assert filter.admits(NEAR), "an f-type step leaves the filter as it is"


@pytest.mark.parametrize("slope", [-1e-2, -1e-3, -1e-4])
def test_the_switching_condition_is_equation_19(slope):
    boundary, feasible = NEAR.theta ** (9 / 8) / (-slope) ** (9 / 4), Merit(0.0, 10.0)
    assert Filter(1.0).rejection_reason(NEAR, feasible, 0.99 * boundary, slope) == ""
    assert Filter(1.0).rejection_reason(NEAR, feasible, 1.01 * boundary, slope) != ""


@pytest.mark.parametrize("trial", [Merit(math.nan, 0), Merit(0, math.inf), Merit(1e5, -1e9)])
def test_an_undefined_or_wildly_infeasible_point_is_rejected(trial):
    assert Filter(1.0).rejection_reason(FAR, trial, alpha=1, slope=-1) != ""


def test_only_a_long_step_may_hide_in_the_rounding_of_the_cost():
    here, trial = Merit(0.0, 10.0), Merit(0.0, 10.0 + 1e-14)
    assert Filter(1.0).rejection_reason(here, trial, alpha=1, slope=-1e-15, noise=1e-13) == ""
    assert Filter(1.0).rejection_reason(here, trial, alpha=0.1, slope=-1e-15, noise=1e-13) != ""


def test_the_shortest_step_is_equation_23():
    assert Filter(1.0).alpha_min(1.0, slope=1) == pytest.approx(0.05 * 1e-5)
    assert Filter(1.0).alpha_min(1.0, slope=-10) == pytest.approx(0.05 * 1e-9)
