"""Daemons started by hand."""

import json
import os
import shutil

import numpy as np
import pytest

from dcg_net import InputError
from dcg_net.cli.inputs import block_start
from tests.daemons import run
from tests.problems import chain, random_blocks, relative_residual, save


@pytest.mark.slow
def test_ten_daemons_started_in_reverse_each_knowing_only_the_previous(tmp_path, daemon, reserve):
    blocks = random_blocks([[(3 * k + j) % 30 for j in (0, 1, 2, 3, 11)] for k in range(10)])
    paths, addresses = save(blocks, tmp_path / "in"), [reserve() for _ in blocks]
    results, daemons = tmp_path / "out", []
    results.mkdir()
    for k in reversed(range(10)):
        way_in = ["--join", addresses[k - 1]] if k else []
        out = ["--out", results / paths[k].name, "--patience", 200]
        daemons.append(daemon(paths[k], "--agents", 10, "--listen", addresses[k], *way_in, *out))
        assert daemons[-1].address == addresses[k]
    assert [one.exits() for one in daemons] == [0] * 10

    assert run("collect", results, "--out", tmp_path / "x.npy").returncode == 0
    x = np.load(tmp_path / "x.npy")
    assert relative_residual(blocks, x) <= 1e-8
    for block, path in zip(blocks, paths, strict=True):
        part = np.load(results / path.name)
        assert part["indices"].tolist() == block.indices.tolist()
        assert part["x"].tobytes() == x[block.indices].tobytes()

    (results / "a4.npz").unlink()
    lacking = run("collect", results)
    assert (lacking.returncode, "missing: a4" in lacking.stderr) == (2, True)
    assert daemon(paths[4], "--agents", 1, "--out", results / "a4.npz").exits() == 0
    mixed = run("collect", results)
    assert (mixed.returncode, "come from different solves" in mixed.stderr) == (2, True)


def test_a_flag_beats_a_variable_which_beats_the_file(tmp_path):
    (path,) = save(chain(1), tmp_path / "etc")
    shutil.move(path, tmp_path / "etc" / "no.npz")
    settings = 'block = "no.npz"\nagents = 1\nmethod = "ADMM"\npreconditioner = "Block"\n'
    (tmp_path / "etc" / "a.toml").write_text(settings + "max-iterations = 1\njson = true\n")
    variables = {"DCG_NET_METHOD": "cg-classic", "DCG_NET_PRECONDITIONER": "none"}
    environment = {**os.environ, **variables, "DCG_NET_CONFIG": "etc/a.toml"}
    done = run("agent", "--preconditioner", "jacobi", env=environment, cwd=tmp_path)
    report = json.loads(done.stdout)
    assert (report["preconditioner"], report["method"]) == ("jacobi", "cg-classic")
    assert (report["iterations"], list(report["graph"]), done.returncode) == (1, ["no"], 1)
    assert " no: Listening on 127.0.0.1:" in done.stderr


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("agnets = 2", "agnets is not an option"),
        ("agents = 2.5", "agents cannot be 2.5"),
        ("[solver]\nrtol = 1", "solver is not an option"),
    ],
)
def test_a_bad_setting_names_its_file(cli, tmp_path, line, cause):
    (tmp_path / "a.toml").write_text(line)
    assert cli.refusal("agent", "--config", "a.toml").startswith(f"dcg-net: a.toml: {cause}")


def test_a_start_may_be_the_whole_solution_a_part_or_a_result(tmp_path):
    (block,) = random_blocks([[4, 1]])
    np.save(tmp_path / "whole.npy", np.arange(7) * 10)
    np.save(tmp_path / "part.npy", [40, 10])
    np.savez(tmp_path / "result.npz", indices=[1, 2, 4], x=[10, 20, 40])
    for name in ("whole.npy", "part.npy", "result.npz"):
        assert block_start(tmp_path / name, block).tolist() == [40, 10]
    np.savez(tmp_path / "other.npz", indices=[1, 2], x=[10, 20])
    with pytest.raises(InputError, match="lacks index 4"):
        block_start(tmp_path / "other.npz", block)
