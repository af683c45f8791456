"""solve, split and collect, as a user runs them."""

import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest
from scipy.io import mmread, mmwrite

from dcg_net import Block, __version__
from tests.daemons import COMMAND, run
from tests.problems import chain, halves, relative_residual, rod, save, whole


def test_a_folder_is_solved_and_reported(tmp_path):
    names = ["[red]no", "007", "Zoë's $HOME"]
    save(chain(3), tmp_path, names)
    (tmp_path / "README.md").write_text("Three agents.")
    done = run("solve", tmp_path, "--json", "--out", tmp_path / "x.mat", "--rtol", 1e-11)
    assert (done.returncode, done.stderr) == (0, "")
    report = json.loads(done.stdout)
    assert (report["status"], report["agents"], report["unknowns"]) == ("converged", 3, 14)
    assert (report["method"], report["preconditioner"]) == ("cg", "schwarz")
    assert report["seconds"].keys() == {"startup", "setup", "iterate"}
    assert report["traffic"].keys() == {"messages", "bytes", "global_sums", "exchanges"}
    assert report["graph"].keys() == set(names)
    assert report["history"][-1] == report["residual_norm"]

    again = run("solve", tmp_path, "--x0", tmp_path / "x.mat", "--out", tmp_path / "y.npy")
    assert "Converged in 0 iterations" in again.stdout
    residual = relative_residual(chain(3), np.load(tmp_path / "y.npy"))
    assert report["relative_residual"] == pytest.approx(residual, abs=1e-15)


@pytest.mark.slow
def test_a_public_matrix_is_split_and_solved(public_data, tmp_path):
    matrix = public_data / "matrices" / "1138_bus.mtx"
    done = run("solve", matrix, "--rhs", "ones", "--agents", 8, "--out", tmp_path / "x.npy")
    assert done.returncode == 0
    assert np.linalg.norm(mmread(matrix) @ np.load(tmp_path / "x.npy") - 1) <= 1e-8 * 1138**0.5


def test_no_convergence_is_exit_1(tmp_path):
    save(halves(np.diag([1.0, 0]), [1, 1]), tmp_path)
    done = run("solve", tmp_path, "--json")
    assert (done.returncode, json.loads(done.stdout)["status"]) == (1, "inconsistent")


@pytest.mark.slow
def test_split_writes_blocks_that_add_up_and_mixes_them_with_no_others(tmp_path):
    S, s = whole(rod(1, 20))
    mmwrite(tmp_path / "K.mtx", S)
    mmwrite(tmp_path / "K_b.mtx", s[:, None])
    assert run("split", "K.mtx", "--agents", 3, "--out", "p", cwd=tmp_path).returncode == 0
    total, rhs = whole([Block.load(path) for path in (tmp_path / "p").iterdir()])
    assert np.array_equal(total, S)
    assert np.array_equal(rhs, s)
    fewer = run("split", "K.mtx", "--agents", 2, "--out", "p", cwd=tmp_path)
    assert fewer.returncode == 2
    assert "agent2.npz: this would be taken for one more agent" in fewer.stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("solve nowhere", "nowhere: there is no such file"),
        ("solve bad", "north.npz: S holds nan"),
        ("solve good --out missing/x.npy", "there is no folder"),
        ("solve good --x0 S.npy", "S.npy: the vector must be a vector"),
        ("solve S.npy --rhs ones", "--agents N"),
        ("solve S.npy --rhs ones --agents 3", "S.npy: A matrix with 2 rows cannot be split"),
        ("solve S.npy --rhs ones --agents 2 --out S.npy", "would overwrite the input"),
        ("agent good/a0.npz --agents 2 --out good/a0.npz", "would overwrite the input"),
        ("agent good/a0.npz --agents 2 --listen 0.0.0.0:0", "--insecure"),
    ],
)
def test_bad_input_is_exit_2_and_one_line(tmp_path, arguments, cause):
    save(chain(2), tmp_path / "good")
    save(chain(2), tmp_path / "bad")
    np.savez(tmp_path / "bad" / "north.npz", indices=[0], S=[[np.nan]], s=[1])
    np.save(tmp_path / "S.npy", np.eye(2))
    done = run(*arguments.split(), "--json", cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert cause in done.stderr


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar(tmp_path):
    save(rod(2, 4000), tmp_path)
    ours, theirs = pty.openpty()
    argv = [*COMMAND, "solve", tmp_path, "--preconditioner", "none", "--json"]
    environment, shown = {**os.environ, "TERM": "xterm", "COLUMNS": "100"}, b""
    with subprocess.Popen(argv, stdout=subprocess.PIPE, stderr=theirs, env=environment) as process:
        while b"residual" not in shown:
            shown += os.read(ours, 4096)
        process.terminate()
    os.close(ours)
    os.close(theirs)
    assert b"iteration" in shown


def test_version():
    assert run("--version").stdout == f"dcg-net {__version__}\n"


def test_a_daemon_imports_nothing_that_only_other_commands_need(tmp_path):
    (path,) = save(chain(1), tmp_path)
    argv = [sys.executable, "-X", "importtime", "-m", "dcg_net", "agent", path, "--agents", "1"]
    done = subprocess.run(argv, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "uvloop" in imported
    assert not imported & {"matplotlib", "pymetis", "networkx", "pyamg", "cryptography", "yaml"}
