"""One agent's share of a problem."""

import hashlib
import os
from collections.abc import Iterable
from operator import is_
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from dcg_net.errors import InputError
from dcg_net.values.arrays import (
    MAX_UNKNOWNS,
    ONLY_REAL,
    Indices,
    Matrix,
    Vector,
    as_indices,
    as_symmetric,
    as_vector,
    as_whole,
)
from dcg_net.values.names import counted


class Block:
    """One agent's terms Sᵢ and sᵢ of the linear system (Σ Sᵢ) x = Σ sᵢ.

    A block is checked once and keeps read-only copies, so later changes to the arrays that it was
    made from do not reach it. To change it, make another.

    Parameters
    ----------
    indices : array_like of int, optional
        The global indices of its rows, from 0 and in any order. Without them, `S` and `s` have full
        size, and the block holds the rows where either is non-zero.
    S : array_like, sparse array or LinearOperator
        The symmetric matrix Sᵢ. Symmetry is judged by the precision that it comes in: a float32
        matrix whose triangles differ by its own rounding is accepted, and the block holds their
        mean. A huge entry in one row does not loosen the test in another. Only an `Agent` takes a
        `LinearOperator`.
    s : array_like
        The right-hand side sᵢ. Both `S` and `s` must be given.
    name : str, optional
        A label for messages and reports. `solve` gives it to the block's daemon.
    size : int, optional
        The number of unknowns in the whole problem, needed only if no agent holds the last ones.
        The attribute `size` is this or the highest index plus one, whichever is greater.

    Examples
    --------
    >>> Block(indices=[0, 1], S=[[2, -1], [-1, 1]], s=[1, 0], name="north")
    <Block north: 2 of 2 unknowns>
    """

    _hashed: tuple[tuple[Any, ...], bytes] = ((), b"")
    """The read-only arrays that were hashed last, and their digest."""
    _stated_size, _had_indices = 0, True
    """The size of the whole problem, if it was given or S had full size, and which of the two."""

    def __init__(
        self,
        indices: Any = None,
        S: Any = None,
        s: Any = None,
        *,
        name: str | None = None,
        size: int = 0,
    ) -> None:
        self.name = name
        label = self._label
        if S is None or s is None:
            raise InputError(
                f"{label}a block needs both S and s. Write Block(indices, S, s), or "
                "Block(S=S, s=s) if they have full size."
            )
        if sum(n > 1 for n in getattr(indices, "shape", ())) > 1:
            raise InputError(
                f"{label}indices must be a vector, but has shape {indices.shape}. "
                "The order is Block(indices, S, s)."
            )
        size = as_whole(size, f"{label}size", 0, MAX_UNKNOWNS)
        matrix = (
            _operator(S, label) if isinstance(S, LinearOperator) else as_symmetric(S, f"{label}S")
        )
        rows = matrix.shape[0]
        rhs = _rhs(s, rows, label)
        if indices is None:
            held = _occupied(matrix, rhs)
            size = max(size, rows)
            if held.size < rows:
                matrix, rhs = matrix[held][:, held], rhs[held]
        else:
            held = as_indices(indices, f"{label}indices")
            if held.size != rows:
                raise InputError(
                    f"{label}there are {held.size} indices but S is {rows} × {rows}. "
                    "Give one index for each row."
                )
        self._indices, self._s = held, rhs
        self._S: Matrix = np.ascontiguousarray(matrix) if isinstance(matrix, np.ndarray) else matrix
        self.size = max(size, int(held.max(initial=-1)) + 1)
        self._stated_size, self._had_indices = size, indices is not None
        self._seal()

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Block":
        """Read a block file. Nothing in it is unpickled or run.

        Parameters
        ----------
        path : str or path
            A file in any format that the command line takes for a block.

        Returns
        -------
        Block
            The file's block.
        """
        from dcg_net.files.blocks import read_block

        return read_block(path, Block)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this block to a file that `Block.load` and the commands read.

        Parameters
        ----------
        path : str or path
            NAME.npz, NAME.mat, or NAME.mtx, which also writes NAME_b.mtx. On the command line, NAME
            will name the block's agent.
        """
        from dcg_net.files.blocks import write_block

        write_block(path, self)

    @property
    def indices(self) -> Indices:
        """The global indices of the block's rows."""
        return self._indices

    @property
    def S(self) -> Matrix:
        """The matrix Sᵢ, with a row and a column for each of `indices`."""
        return self._S

    @property
    def s(self) -> Vector:
        """The right-hand side sᵢ, with an entry for each of `indices`."""
        return self._s

    def with_rhs(self, s: Any) -> "Block":
        """Return the same block with another sᵢ, without checking or copying S again.

        Parameters
        ----------
        s : array_like
            An entry for each of `indices`. The blocks' sᵢ are added up where they overlap, so
            `whole[block.indices]` would count shared entries twice: use `split_rhs` for that.

        Returns
        -------
        Block
            A block that shares this one's matrix.
        """
        matrix_digest(self)  # once, for all the blocks that are made from this one
        return trusted_rhs(self, _rhs(s, self._indices.size, self._label))

    def __repr__(self) -> str:
        return f"<Block {self._label}{self._indices.size} of {counted(self.size, 'unknown')}>"

    @property
    def _label(self) -> str:
        return f"{self.name}: " if self.name else ""

    def _matrix_arrays(self) -> tuple[Any, ...]:
        if isinstance(self._S, np.ndarray):
            return self._indices, self._S
        if isinstance(self._S, LinearOperator):
            return (self._indices,)
        return self._indices, self._S.indptr, self._S.indices, self._S.data

    def _seal(self) -> None:
        for array in (self._s, *self._matrix_arrays()):
            array.flags.writeable = False


def as_blocks(given: Any, taker: str) -> list[Block]:
    listed = isinstance(given, Iterable) and not sparse.issparse(given)
    blocks = list(given) if listed else []
    if not (listed and all(isinstance(block, Block) for block in blocks)):
        raise InputError(
            f"{taker} takes a list of Blocks, one for each agent. "
            "split(S, s, agents) makes them from an assembled system."
        )
    return blocks


def matrix_digest(block: Block) -> bytes:
    """Equal for blocks with the same indices and S. Of an operator it covers only the indices.

    A stale digest would have a swarm solve with an old S. So one is remembered only for read-only
    arrays, which a deep copy's are not, and only while a sparse S still holds those very arrays.
    """
    arrays, (hashed, digest) = block._matrix_arrays(), block._hashed
    sealed = not any(array.flags.writeable for array in arrays)
    if not (sealed and digest and all(map(is_, arrays, hashed))):
        hasher = hashlib.blake2b(digest_size=16)
        for array in arrays:
            hasher.update(np.ascontiguousarray(array).data)
        digest = hasher.digest()
        block._hashed = (arrays, digest) if sealed else Block._hashed
    return digest


def block_state(block: Block) -> dict[str, Any]:
    """All of a block, for a process of one's own."""
    return {**vars(block), "_hashed": matrix_digest(block)}


def restore_block(state: dict[str, Any]) -> Block:
    """The block that `block_state` came from, without checking or hashing it again."""
    block = object.__new__(Block)
    vars(block).update(state)
    block._seal()
    block._hashed = block._matrix_arrays(), state["_hashed"]
    return block


def trusted_block(indices: Indices, S: Matrix) -> Block:
    """With s = 0, from arrays that this package has made and will not change."""
    block = object.__new__(Block)
    vars(block).update(name=None, _indices=indices, _S=S, _s=np.zeros(indices.size))
    block.size = int(indices.max(initial=-1)) + 1
    block._seal()
    matrix_digest(block)
    return block


def trusted_rhs(block: Block, s: Vector) -> Block:
    """`with_rhs`, for a finite vector of the right size that nobody else holds."""
    other = object.__new__(type(block))
    s.flags.writeable = False
    vars(other).update(vars(block), _s=s)
    return other


def _operator(S: Any, label: str) -> Matrix:
    if S.shape[0] != S.shape[1]:
        raise InputError(f"{label}S must be square, but is {S.shape[0]} × {S.shape[1]}.")
    if np.dtype(S.dtype).kind == "c":
        raise InputError(f"{label}S is complex, {ONLY_REAL}")
    return S


def _rhs(s: Any, rows: int, label: str) -> Vector:
    rhs = as_vector(s, f"{label}s")
    if rhs.size != rows:
        raise InputError(
            f"{label}s has {rhs.size} entries but S is {rows} × {rows}. They must agree."
        )
    return rhs


def _occupied(S: Matrix, s: Vector) -> Indices:
    if isinstance(S, LinearOperator):
        return np.arange(s.size)
    used = s != 0
    for positions in S.nonzero():
        used[positions] = True
    return np.flatnonzero(used)
