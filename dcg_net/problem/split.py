"""Cut an assembled system into blocks that add up to it exactly.

A partitioner gives each row an owner. An entry between two owners goes half to each, so that both
hold the rows across their border: that overlap is what makes the Schwarz preconditioner strong. A
diagonal entry is shared out in proportion to the row's other entries, which keeps the blocks of a
diagonally dominant matrix semi-definite, as ADMM needs.
"""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.problem.bisection import partition
from dcg_net.problem.block import Block, as_blocks
from dcg_net.values import speedups
from dcg_net.values.arrays import Indices, Matrix, as_symmetric, as_vector
from dcg_net.values.names import numbered

_TRIFLING = 200
"""Up to so many rows, METIS would save no time that is worth a warning."""


def split(S: Any, s: Any, agents: int) -> list[Block]:
    """Split an assembled system S x = s into blocks that add up to it exactly.

    Parameters
    ----------
    S : array_like or sparse array
        The whole symmetric matrix. Its graph is partitioned, by METIS where that is installed.
    s : array_like
        The whole right-hand side.
    agents : int
        The number of blocks, which is at most the number of rows.

    Returns
    -------
    list of Block
        One for each agent.

    Examples
    --------
    >>> len(split([[2, -1, 0], [-1, 2, -1], [0, -1, 2]], [1, 0, 1], agents=2))
    2
    """
    try:
        agents = operator.index(agents)
    except TypeError:
        raise InputError(
            f"split(S, s, agents) takes a whole number of agents, not {agents!r:.40}."
        ) from None
    matrix = sparse.csr_array(as_symmetric(S, "S"))
    rhs = as_vector(s, "s")
    size = matrix.shape[0]
    if rhs.size != size:
        raise InputError(f"s has {rhs.size} entries but S is {size} × {size}. They must agree.")
    if not 1 <= agents <= size:
        raise InputError(
            f"A matrix with {size} rows cannot be split among {agents} agents: "
            f"each needs a row. Use between 1 and {size}."
        )
    owner = owners(matrix, agents)
    holder, row, column, value = _share_entries(matrix, owner)
    entries, owned = _grouped(holder, agents), _grouped(owner, agents)
    shared = np.zeros(size, bool)
    shared[row[holder != owner[row]]] = shared[column[holder != owner[column]]] = True
    blocks = []
    position = np.empty(size, np.int64)
    for name, mine, rows in zip(numbered(agents), entries, owned, strict=True):
        held = np.zeros(size, bool)
        held[rows] = held[row[mine]] = held[column[mine]] = True
        # Shared entries are picked out at every iteration, which is quicker if they are together.
        indices = np.append(np.flatnonzero(held & ~shared), np.flatnonzero(held & shared))
        position[indices] = np.arange(indices.size)
        where = position[row[mine]], position[column[mine]]
        part = sparse.csr_array((value[mine], where), shape=(indices.size, indices.size))
        local = np.zeros(indices.size)
        local[position[rows]] = rhs[rows]
        blocks.append(Block(indices, part, local, name=name, size=size))
    return blocks


def split_rhs(blocks: Sequence[Block], s: Any) -> list[Block]:
    """Return the same blocks for another whole right-hand side.

    Parameters
    ----------
    blocks : sequence of Block
        All agents' blocks.
    s : array_like
        An entry for each unknown. Each goes to the first block that holds its index.

    Returns
    -------
    list of Block
        Blocks that share the given ones' matrices, and whose sᵢ add up to `s`.
    """
    blocks = as_blocks(blocks, "split_rhs")
    rest, unknowns = as_vector(s, "s"), max((block.size for block in blocks), default=0)
    if rest.size != unknowns:
        raise InputError(f"s has {rest.size} entries but the problem has {unknowns} unknowns.")
    loaded = []
    for block in blocks:
        loaded.append(block.with_rhs(rest[block.indices]))
        rest[block.indices] = 0
    if rest.any():
        k = np.flatnonzero(rest)[0]
        raise InputError(f"s[{k}] is {rest[k]}, but no block holds that index. Give it to one.")
    return loaded


def _grouped(labels: Indices, count: int) -> list[Indices]:
    ends = np.cumsum(np.bincount(labels, minlength=count))
    return np.split(np.argsort(labels, kind="stable"), ends[:-1])


def owners(S: Matrix, agents: int) -> Indices:
    if agents == 1:
        return np.zeros(S.shape[0], np.int64)
    upper = sparse.triu(abs(S) + abs(S.T), 1)
    graph = sparse.csr_array(upper + upper.T)
    if not (pymetis := speedups.find("pymetis")):
        if S.shape[0] > _TRIFLING:
            speedups.mention("pymetis")
        return fill_empty(partition(graph, agents), agents)
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    # Recursive bisection stays balanced on tiny graphs, where the k-way method does not.
    owner = np.array(pymetis.part_graph(agents, adjacency, recursive=True)[1], np.int64)
    return fill_empty(owner, agents)


def fill_empty(owner: Indices, agents: int) -> Indices:
    """Give each agent that owns nothing one row of the fullest's."""
    counts = np.bincount(owner, minlength=agents)
    for empty in np.flatnonzero(counts == 0):
        fullest = counts.argmax()
        owner[np.argmax(owner == fullest)] = empty
        counts[fullest] -= 1
    return owner


def _share_entries(S: Matrix, owner: Indices) -> tuple[Any, ...]:
    """Every block's entries, as arrays of (holder, row, column, value)."""
    entries = S.tocoo()
    row, column, value = entries.row, entries.col, entries.data
    cut = owner[row] != owner[column]
    half = value[cut] / 2
    kept = value.copy()
    kept[cut] -= half

    diagonal = S.diagonal()
    weight = np.bincount(row, np.abs(value) * (row != column), S.shape[0])
    border = row[cut]
    share = np.abs(half) * np.minimum(1, np.maximum(diagonal[border], 0) / weight[border])
    # Whole multiples of the diagonal's last digit add up without rounding.
    digit = np.spacing(np.abs(diagonal[border]))
    share = np.floor(share / digit) * digit
    on_diagonal = row == column
    kept[on_diagonal] -= np.bincount(border, share, S.shape[0])[row[on_diagonal]]

    across = owner[column[cut]]
    parts = (
        (owner[row], across, across),
        (row, border, border),
        (column, column[cut], border),
        (kept, half, share),
    )
    return tuple(np.concatenate(arrays) for arrays in parts)
