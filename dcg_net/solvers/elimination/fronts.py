"""Which indices an agent eliminates, and which it hands on to its parent in the tree.

An index is eliminated at the top of the smallest subtree that contains all its holders. If they are
connected in the tree, that is one of them, and only holders see the index. Otherwise the agents
between them would have to *relay* it. Without a relay it is left out, and stays 0.
"""

from enum import IntEnum

import numpy as np
from scipy import sparse

from dcg_net.problem.overlap import Overlap
from dcg_net.solvers.collective import Tree
from dcg_net.solvers.digests import fingerprint
from dcg_net.solvers.preconditioners.factor import MAX_DENSE, SMALL
from dcg_net.values.arrays import Indices, Matrix
from dcg_net.values.memory import memory_room

COPIES = 4
"""Of a front, while it is added up, factored and sent."""

MAX_TRIED = 1000
"""The largest dense block on which an elimination that may not be exact is worth a try."""


class Fit(IntEnum):
    """How an elimination suits one agent. The highest holds for all."""

    CHEAP = 0
    """Enough to try it, even if it leaves indices out."""
    PAYS = 1
    """If it is exact."""
    COSTLY = 2
    TOO_LARGE = 3


class Fronts:
    """One agent's front: a dense matrix over the indices that it eliminates, then its parent's.

    A large block's `private` positions are eliminated before, by all agents at the same time.
    """

    def __init__(self, overlap: Overlap, tree: Tree, indices: Indices, relayed: bool) -> None:
        self.overlap, self.relayed = overlap, relayed
        kept = np.ones(indices.size, bool) if relayed else ~np.isin(indices, tree.disconnected)

        def across(k: int | None) -> Indices:
            if k is None:
                return indices[:0]
            where = overlap.positions[k]
            return tree.crossing(k) if relayed else indices[where[kept[where]]]

        up, below = across(tree.parent), [across(k) for k in tree.children]
        apart = overlap.multiplicity == 1 if indices.size > SMALL else np.zeros_like(kept)
        self.private, self.own = np.flatnonzero(apart), np.flatnonzero(kept & ~apart)
        self.left_out = np.flatnonzero(~kept)
        ascending = np.unique(np.concatenate([indices[self.own], *below]))
        handed_on = np.zeros(ascending.size, bool)
        handed_on[np.searchsorted(ascending, up)] = True
        place = np.argsort(np.argsort(handed_on, kind="stable"))
        self.size, self.pivots = ascending.size, ascending.size - up.size
        self.own_places = place[np.searchsorted(ascending, indices[self.own])]
        self.child_places = [place[np.searchsorted(ascending, link)] for link in below]
        self.squares = [_square(at, self.size) for at in (self.own_places, *self.child_places)]
        """Where each term goes in the front, with one more row for the diagonal of S."""
        layout = ascending, handed_on, self.own, *self.child_places
        self.key = fingerprint(*(part.tobytes() for part in layout))
        self._has_private = overlap.shared.size < overlap.length
        self.is_small = max(self.size, overlap.length) <= SMALL

    def fit(self, S: Matrix) -> Fit:
        """Rate the front's size against the block's entries.

        For each entry of its block, a plane grid's front has about 2, and a solid one's over 10.
        """
        if self.is_small:
            # Redundant indices are the mark of multipliers, not of a piece cut out of a mesh.
            return Fit.PAYS if self._has_private and sparse.issparse(S) else Fit.CHEAP
        if self.size > MAX_DENSE or COPIES * 8 * self.size**2 > memory_room():
            return Fit.TOO_LARGE
        if not sparse.issparse(S):
            return Fit.CHEAP if self.overlap.length <= MAX_TRIED else Fit.PAYS
        return Fit.PAYS if self.size**2 <= max(9 * S.nnz, SMALL**2) else Fit.COSTLY


def _square(places: Indices, size: int) -> tuple[Indices, Indices]:
    return np.append(places, size)[:, None], places
