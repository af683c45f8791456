"""Signs that blocks, though they make a problem, do not make the one that was meant."""

from collections.abc import Sequence

import numpy as np

from dcg_net.problem.block import Block
from dcg_net.values.arrays import Indices


def doubt(blocks: Sequence[Block], names: Sequence[str]) -> str | None:
    unknowns = max(block.size for block in blocks)
    if all(block._stated_size == unknowns for block in blocks):
        return None
    if unknowns > 1 and only_first_unheld([block.indices for block in blocks], unknowns):
        return (
            "No agent holds the first unknown, so it is 0. Indices count from 0 in Python and in "
            f".npz files, and from 1 in .mat files. If it is meant, give each size={unknowns}."
        )
    for block, name in zip(blocks, names, strict=True):
        if not block._had_indices and 0 < block.size < unknowns:
            return (
                f"{name} has no indices, so it is taken for the first {block.size:,} of the "
                f"{unknowns:,} unknowns. If that is not meant, give it indices or its full size."
            )
    return None


def unheld(index_sets: Sequence[Indices], unknowns: int) -> int:
    """How many of the unknowns no agent holds."""
    held = np.zeros(unknowns, np.bool_)
    for indices in index_sets:
        held[indices] = True
    return unknowns - int(np.count_nonzero(held))


def only_first_unheld(index_sets: Sequence[Indices], unknowns: int) -> bool:
    """As with 1-based indices, or a grounded first node."""
    first_held = any((indices == 0).any() for indices in index_sets)
    return not first_held and unheld(index_sets, unknowns) == 1
