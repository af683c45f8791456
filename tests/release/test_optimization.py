"""A program that uses all of a release's optimizer gets the same answers today.

How it gets there is no promise: of steps, messages, residuals and histories, only the types count.
"""

import contextlib
import dataclasses
import functools
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

from dcg_net.apps import Solution
from tests.release.history import RELEASES, label
from tests.release.problem import OPTIMUM, PROGRAM
from tests.release.shapes import lost

pytestmark = pytest.mark.slow

ANSWERS = {"x", "cost", "kappa", "lam", "z", "z_box"}

with_pickles = pytest.mark.parametrize(
    "release",
    [pytest.param(n, id=label(n)) for n in RELEASES],
    indirect=True,
)


@pytest.fixture(scope="module")
def run_once(tmp_path_factory):
    @functools.cache
    def run(release):
        with contextlib.chdir(tmp_path_factory.mktemp("optimizing")):
            np.savez("program.npz", **PROGRAM)
            printed = release.ask("optimizing.py", release.number)
            return printed, Path("solutions.pickle").read_bytes()

    return run


@pytest.fixture
def old(release, run_once):
    """What the program printed on the release. The working folder gets what it stored."""
    printed, pickled = run_once(release)
    np.savez("program.npz", **PROGRAM)
    Path("stored.json").write_text(json.dumps(printed))
    Path("stored.pickle").write_bytes(pickled)
    return printed


def require_same_answers(old, new):
    assert lost(old, new) == []
    for case, solutions in old["solutions"].items():
        for was, now in zip(solutions, new["solutions"][case], strict=True):
            assert was["status"] == now["status"] == "converged", case
            for key in ("converged", "indices", "arrays"):
                assert now[key] == was[key], f"{case}: {key}"
            for key in ANSWERS & was.keys():
                assert np.shape(now[key]) == np.shape(was[key]), f"{case}: {key}"
                assert_allclose(now[key], was[key], atol=1e-6, err_msg=f"{case}: {key}")


def test_the_optimizer_gives_the_same_answers_and_endings(release, today, old):
    new = today.ask("optimizing.py", release.number)
    require_same_answers(old, new)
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


def test_a_solution_made_again_from_its_fields_serves_as_a_start(release, today, old):
    require_same_answers(old, today.ask("optimizing.py", release.number, "stored.json"))


@with_pickles
def test_a_pickled_solution_opens_whole(release, old):
    opened = pickle.loads(Path("stored.pickle").read_bytes())
    assert opened.keys() == old["solutions"].keys()
    for case, solutions in old["solutions"].items():
        for was, now in zip(solutions, opened[case], strict=True):
            assert isinstance(now, Solution), case
            for key in was.keys() - {"arrays"}:
                assert_equal(getattr(now, key), was[key], f"{case}: {key}")
            assert all(isinstance(getattr(now, key), np.ndarray) for key in was["arrays"]), case
            # Unpickling calls no __init__, so a field that was added since gets no default.
            assert [f.name for f in dataclasses.fields(now) if not hasattr(now, f.name)] == []


@with_pickles
def test_a_pickled_solution_serves_as_a_start(release, today, old):
    assert pickle.loads(Path("stored.pickle").read_bytes())  # here, for a plain error
    require_same_answers(old, today.ask("optimizing.py", release.number, "stored.pickle"))
