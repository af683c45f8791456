"""Pickles from an earlier release look for `Solution` here."""

from dcg_net.optimize.problems.solution import Solution

__all__ = ["Solution"]
