"""A small problem, and answers that owe nothing to dcg-net."""

from pathlib import Path

import numpy as np
from scipy import sparse

UNKNOWNS = 9


def _block(indices, seed):
    random = np.random.default_rng(seed)
    factor = random.normal(size=(len(indices), len(indices)))
    S = factor @ factor.T + np.eye(len(indices))
    return {"indices": np.array(indices), "S": (S + S.T) / 2, "s": random.normal(size=len(indices))}


# Out of order, so that a reader which sorts or ignores the indices gets other numbers.
BLOCKS = {"north": _block([3, 0, 4, 1, 2], 1), "south": _block([8, 4, 6, 3, 7, 5], 2)}


def contents(block):
    return {"indices": block.indices, "S": sparse.csr_array(block.S).toarray(), "s": block.s}


def assemble(blocks, unknowns=UNKNOWNS):
    S, s = np.zeros((unknowns, unknowns)), np.zeros(unknowns)
    for block in blocks:
        S[np.ix_(block["indices"], block["indices"])] += block["S"]
        s[block["indices"]] += block["s"]
    return S, s


S, s = assemble(BLOCKS.values())
X = np.linalg.solve(S, s)
START = np.arange(1, UNKNOWNS + 1) / 7


def write_problem():
    Path("problem").mkdir()
    for name, block in BLOCKS.items():
        np.savez(f"problem/{name}.npz", **block)


def require_solution(file):
    """Of an agent's result file."""
    with np.load(file) as part:
        np.testing.assert_array_equal(part["indices"], BLOCKS[Path(file).stem]["indices"])
        np.testing.assert_allclose(part["x"], X[part["indices"]], atol=1e-6)


# The nearest point to (3, 2, 1, 0) with a sum of 4, no entry below 0, and none above 2.2.
PROGRAM = {
    "P": np.eye(4),
    "q": -np.array([3.0, 2, 1, 0]),
    "r": 7.0,
    "A": np.vstack([np.ones(4), np.eye(4)]),
    "l": np.array([4.0, 0, 0, 0, 0]),
    "u": np.array([4, 2.2, 2.2, 2.2, 1e20]),
}
OPTIMUM, LEAST_COST = [2.2, 1.4, 0.4, 0], 0.68


def field_system(folder):
    """The sum of the blocks that `generate sensors` wrote."""
    blocks = [dict(np.load(file)) for file in Path(folder).glob("*.npz")]
    return assemble(blocks, 1 + max(block["indices"].max() for block in blocks))


def field_estimate(folder):
    """θ by least squares, from the measurements that `generate sensors` wrote."""
    files = Path(folder).glob("measurements/sensor*.csv")
    rows = np.vstack([np.loadtxt(file, delimiter=",", skiprows=1) for file in files])
    return np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
