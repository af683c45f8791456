"""Blocks, measurements and topologies that a release wrote open whole today."""

import csv
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dcg_net import Block
from tests.release.problem import (
    BLOCKS,
    S,
    X,
    assemble,
    contents,
    field_estimate,
    s,
    write_problem,
)
from tests.release.versions import INSIDE

pytestmark = pytest.mark.slow


def test_saved_blocks_open_whole_in_every_format(release, cli):
    write_problem()
    release.python(INSIDE / "save_blocks.py")
    for kind in ("dense", "sparse"):
        for ending in ("npz", "mat", "mtx"):
            for name, given in BLOCKS.items():
                file = f"{kind}.{ending}/{name}.{ending}"
                block = Block.load(file)
                assert (block.name, block.size) == (name, 11), file
                # Matrix Market has no indices, and so cannot keep their order.
                order = sorted if ending == "mtx" else list
                assert list(block.indices) == order(given["indices"]), file
                for read, saved in zip(assemble([contents(block)]), assemble([given]), strict=True):
                    assert_array_equal(read, saved, file)
    cli.run("solve", "sparse.mtx", "--out", "x.npy")  # the one format with two files to a block
    assert_allclose(np.load("x.npy"), [*X, 0, 0], atol=1e-6)


def test_the_blocks_from_split_add_up_to_the_system(release):
    np.savez("system.npz", S=S, s=s)
    release.command("split", "system.npz", "--agents", 2, "--out", "parts")
    whole = assemble(contents(Block.load(file)) for file in Path("parts").iterdir())
    assert_array_equal(whole[0], S)
    assert_array_equal(whole[1], s)


def test_generated_sensors_open_whole(release, cli):
    release.command("generate", "sensors", "--topology", "weak", "--sensors", 6, "--out", "field")
    report = cli.report("fuse", "field")
    assert_allclose(report["theta"], field_estimate("field"), atol=1e-6)
    _, *edges = csv.reader(Path("field/measurements/topology.csv").read_text().splitlines())
    links = [(name, other) for name, at in report["graph"].items() for other in at["neighbors"]]
    assert set(map(frozenset, links)) == set(map(frozenset, edges))

    for name in report["graph"]:
        read, saved = contents(Block.load(f"field/{name}.npz")), np.load(f"field/{name}.npz")
        for key, value in read.items():
            assert_array_equal(value, saved[key])
