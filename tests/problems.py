"""Small problems, and checks of answers that do not rest on the code under test."""

import numpy as np
from scipy import sparse

from dcg_net import Block
from dcg_net.files.blocks import block_paths


def whole(blocks):
    """Dense Σ Sᵢ and Σ sᵢ."""
    size = max(block.size for block in blocks)
    S, s = np.zeros((size, size)), np.zeros(size)
    for block in blocks:
        S[np.ix_(block.indices, block.indices)] += sparse.coo_array(block.S).toarray()
        s[block.indices] += block.s
    return S, s


def relative_residual(blocks, x):
    r, s = np.zeros(len(x)), np.zeros(len(x))
    for block in blocks:
        r[block.indices] += block.s - block.S @ x[block.indices]
        s[block.indices] += block.s
    return np.linalg.norm(r) / np.linalg.norm(s)


def random_blocks(index_sets, seed=0):
    """Well-conditioned dense blocks on the given indices."""
    rng, blocks = np.random.default_rng(seed), []
    for indices in index_sets:
        n = len(indices)
        root = rng.normal(size=(n, n))
        blocks.append(
            Block(list(indices), root @ root.T / max(n, 1) + np.eye(n), rng.normal(size=n))
        )
    return blocks


def chain(agents, length=6, seed=0):
    """Well-conditioned blocks in a line, each sharing two indices with the next."""
    step = length - 2
    return random_blocks([range(k * step, k * step + length) for k in range(agents)], seed)


def rod(agents, length, seed=0):
    """A 1-D Laplacian in a line of agents. Plain CG needs an iteration for each unknown."""
    rng, blocks = np.random.default_rng(seed), []
    for k in range(agents):
        diagonal = np.full(length + 1, 2.0)
        diagonal[[0, -1]] = 2.0 if k == 0 else 1.0, 1.0
        S = sparse.diags_array([-1.0, diagonal, -1.0], offsets=[-1, 0, 1], shape=(length + 1,) * 2)
        blocks.append(Block(np.arange(length + 1) + k * length, S, rng.normal(size=length + 1)))
    return blocks


def halves(S, s):
    """S x = s over two agents that each hold half of every entry."""
    indices = np.arange(len(s))
    return [Block(indices, np.asarray(S) / 2, np.asarray(s) / 2) for _ in range(2)]


def save(blocks, folder, names=None):
    """Write block files as a user would, with plain numpy.savez, and return their paths."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for name, block in zip(names or [f"a{k}" for k in range(len(blocks))], blocks, strict=True):
        matrix = {"S": block.S}
        if sparse.issparse(block.S):
            entries = block.S.tocoo()
            matrix = {"S_row": entries.row, "S_col": entries.col, "S_data": entries.data}
        paths.append(folder / f"{name}.npz")
        np.savez(paths[-1], indices=block.indices, s=block.s, **matrix)
    return paths


def read_problem(folder):
    return [Block.load(path) for path in block_paths(folder).values()]


def plate(side, shift):
    """A 2-D Laplacian plus `shift`, of about side² unknowns, on two agents that share a row."""
    rows = side // 2 + 1
    along, across = (
        sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
        for n in (side, rows)
    )
    S = sparse.kronsum(along, across) + shift * sparse.eye_array(rows * side)
    return [
        Block(np.arange(rows * side) + k * (rows - 1) * side, S, np.ones(rows * side))
        for k in range(2)
    ]


def _with_private(index_sets):
    """Each set with one more index of its own, and all of them numbered without gaps."""
    number = {index: k for k, index in enumerate(sorted(set().union(*index_sets)))}
    return [[len(number) + k, *map(number.get, held)] for k, held in enumerate(index_sets)]


WIDE = {
    "all hold the same": [[2, 0, 1]] * 12,
    "a chain with a common index": _with_private([[k, k + 1, 99] for k in range(11)]),
    "a ring with a common index": _with_private([[k, (k + 1) % 11, 99] for k in range(11)]),
    "only some of a chain hold it": _with_private(
        [[k, k + 1, *[98, 99] * (k % 4 != 1)] for k in range(13)]
    ),
    "two overlap": _with_private([[0] * (k < 10) + [1] * (k > 3) for k in range(14)]),
    "three overlap in a cycle": _with_private([[k % 3, (k + 1) % 3] for k in range(15)]),
    "beside another group": _with_private([[0]] * 9 + [[1], [1], []]),
}
"""Index sets in which some index has too many holders to link them in pairs."""
