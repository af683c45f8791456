"""A program that uses all of a release's optimizer gets the same answers today.

How it gets there is no promise: of steps, messages, residuals and histories, only the types count.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.release.problem import OPTIMUM, PROGRAM
from tests.release.shapes import lost

pytestmark = pytest.mark.slow

ANSWERS = {"x", "cost", "kappa", "lam", "z", "z_box"}


@pytest.mark.parametrize("start", ["cold", "stored"])
def test_the_same_answers(release, today, start):
    """A `Solution` has no file of its own, so its owner stores the fields and makes it again."""
    np.savez("program.npz", **PROGRAM)
    old = release.ask("optimizing.py", release.number)
    Path("stored.json").write_text(json.dumps(old))
    new = today.ask("optimizing.py", release.number, *(["stored.json"] * (start == "stored")))

    assert lost(old, new) == []
    for case, solutions in old["solutions"].items():
        for was, now in zip(solutions, new["solutions"][case], strict=True):
            assert was["status"] == now["status"] == "converged", case
            for key in ("converged", "indices", "arrays"):
                assert now[key] == was[key], f"{case}: {key}"
            for key in ANSWERS & was.keys():
                assert_allclose(
                    now[key], was[key], atol=1e-6, err_msg=f"{case}: {key}", strict=True
                )

    assert new["endings"] == old["endings"]
    assert {case: north[0] for case, (north, _) in old["endings"].items()}.items() >= {
        "infeasible": "inconsistent",
        "unbounded": "stagnated",
        "not convex": "InputError",
        "out of steps": "max_iterations",
    }.items()
    if release.number >= 2:
        assert old["progress"]
        assert_allclose(new["split"], OPTIMUM, atol=1e-6)
