"""Add blocks up into the whole system, for central checks. No agent ever does this."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dcg_net.problem.block import Block
from dcg_net.values.arrays import Matrix, Vector


def assemble(blocks: Sequence[Block]) -> tuple[Matrix, Vector]:
    """Σ Sᵢ as a CSR array, and Σ sᵢ."""
    size = max(block.size for block in blocks)
    s = np.zeros(size)
    rows, columns, values = [], [], []
    for block in blocks:
        entries = sparse.coo_array(block.S)
        rows.append(block.indices[entries.row])
        columns.append(block.indices[entries.col])
        values.append(entries.data)
        s[block.indices] += block.s
    where = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(values), where), shape=(size, size)), s
