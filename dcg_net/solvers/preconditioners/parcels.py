"""Parts of a matrix, and sending them to a neighbor."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from dcg_net.values.arrays import Indices, Matrix, as_dense

_ENTRY = np.dtype([("row", "<u4"), ("column", "<u4"), ("value", "<f8")])
_DENSE, _SPARSE = b"dense...", b"sparse.."  # eight bytes, to keep what follows aligned


def part(S: Matrix, where: Indices) -> Matrix:
    return S[where][:, where] if sparse.issparse(S) else S[where[:, None], where]


def masked(S: Matrix, keeps: Callable[[Indices, Indices], np.ndarray]) -> Matrix:
    """A copy of S with only the entries whose rows and columns `keeps` is true of."""
    if not sparse.issparse(S):
        every = np.arange(S.shape[0])
        return np.where(keeps(every[:, None], every), S, 0.0)
    entries = S.tocoo()
    kept = keeps(entries.row, entries.col)
    return sparse.csr_array((entries.data[kept], (entries.row[kept], entries.col[kept])), S.shape)


def pack(S: Matrix, where: Indices) -> bytes:
    piece = part(S, where)
    if not sparse.issparse(piece):
        return _DENSE + bytes(piece.tobytes())
    piece = piece.tocoo()
    entries = np.empty(piece.nnz, _ENTRY)
    entries["row"], entries["column"], entries["value"] = piece.row, piece.col, piece.data
    return _SPARSE + entries.tobytes()


def _unpack(parcel: bytes, size: int) -> Matrix:
    if parcel.startswith(_DENSE):
        return np.frombuffer(parcel, offset=len(_DENSE)).reshape(size, size)
    entries = np.frombuffer(parcel, _ENTRY, offset=len(_SPARSE))
    return sparse.coo_array((entries["value"], (entries["row"], entries["column"])), (size, size))


def add_up(S: Matrix, positions: list[Indices], parcels: list[bytes]) -> Matrix:
    """S[Cᵢ, Cᵢ], from Ŝᵢ and the neighbors' overlapping entries."""
    parts = [(p, _unpack(parcel, p.size)) for p, parcel in zip(positions, parcels, strict=True)]
    if not sparse.issparse(S):
        total = S.copy()
        for where, piece in parts:
            total[where[:, None], where] += as_dense(piece)
        return total
    if not parts:
        return S
    entries = [(where, sparse.coo_array(piece)) for where, piece in parts]
    rows = np.concatenate([where[piece.row] for where, piece in entries])
    columns = np.concatenate([where[piece.col] for where, piece in entries])
    values = np.concatenate([piece.data for _, piece in entries])
    return S + sparse.csr_array((values, (rows, columns)), shape=S.shape)
