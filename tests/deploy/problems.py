"""Problems for deployments to solve, and an independent check of their answers."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

ROOT = Path(__file__).resolve().parents[2]
DCG_NET = str(Path(sys.executable).with_name("dcg-net"))
AWKWARD_NAMES = ["-x", "007", 'Zoë\'s "$HOME" [red] 100%', "no", "setup"]


def write_chain(folder, names, length=6, *, ground=1.0, seed=0):
    """A chain of springs, with `length` of them to each agent. Returns the assembled S and s.

    Each mass is also tied to the ground by `ground`: the less, the more iterations CG needs.
    """
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(seed)
    size = len(names) * length + 1
    springs = sparse.eye_array(length, length + 1) - sparse.eye_array(length, length + 1, k=1)
    block = sparse.coo_array(springs.T @ springs + ground * sparse.eye_array(length + 1))
    S, s = sparse.csr_array((size, size)), np.zeros(size)
    for number, name in enumerate(names):
        indices, load = number * length + np.arange(length + 1), rng.normal(size=length + 1)
        entries = {"S_row": block.row, "S_col": block.col, "S_data": block.data}
        np.savez(folder / f"{name}.npz", indices=indices, s=load, **entries)
        S += sparse.coo_array((block.data, (indices[block.row], indices[block.col])), S.shape)
        s[indices] += load
    return S, s


def assert_solves(x, S, s, tolerance=1e-6):
    assert np.linalg.norm(S @ x - s) <= 1.01e-8 * np.linalg.norm(s)
    direct = spsolve(S.tocsc(), s)
    assert np.linalg.norm(x - direct) <= tolerance * np.linalg.norm(direct)


def joined(paths, size):
    """The solution in agents' result files, read without dcg-net. NaN where none has a value."""
    x = np.full(size, np.nan)
    for path in paths:
        with np.load(path) as part:
            x[part["indices"]] = part["x"]
    return x


def run(*command, code=0, timeout=300, **options):
    """Run a command that must exit with `code`."""
    command = [str(word) for word in command]
    done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
    assert done.returncode == code, f"{command}: {done.returncode}\n{done.stdout}\n{done.stderr}"
    return done


def until(condition, seconds=180):
    """Poll for something that sends no event, and return it."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the awaited state never came"
        time.sleep(0.1)
    return value
