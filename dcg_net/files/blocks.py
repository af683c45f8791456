"""Block files, and the folders of them that make a problem."""

import re
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.files import variables as named
from dcg_net.files.contents import Stored, read_stored
from dcg_net.files.folders import UNCONVERGED, agent_name, by_agent
from dcg_net.files.formats.archives import as_triplets, from_triplets
from dcg_net.files.formats.market import parse_header, write_market
from dcg_net.files.formats.qp_names import is_program
from dcg_net.files.matrices import checked_symmetric, rhs_beside
from dcg_net.files.output import all_or_none, atomic_write, check_suffix
from dcg_net.files.solutions import SOLUTION_COMMENT
from dcg_net.files.source import AnyPath, read_utf8, reading, stem_and_suffix, visible_files
from dcg_net.values.arrays import MAX_UNKNOWNS, Indices, Matrix, Vector, as_indices, as_vector

SUFFIXES = (".npz", ".mat", ".mtx")
_KINDS = "NAME.npz, NAME.mat, or NAME.mtx with NAME_b.mtx"
_NEEDS = "A block holds S, s and, unless they have full size, indices."
_LIKE_INDICES = re.compile(r"(global_?)?(ind(ices|icies|exes|ex|s)?|idxs?)|c_?i?", re.IGNORECASE)


class Contents(Protocol):
    """What a block file holds."""

    size: int

    @property
    def indices(self) -> Indices: ...

    @property
    def S(self) -> Matrix: ...

    @property
    def s(self) -> Vector: ...


T = TypeVar("T")
_Found = tuple[Any, Stored, Any, int]  # indices, S, s and size


def read_block(path: AnyPath, make: Callable[..., T]) -> T:
    """`make(indices, S, s, name=, size=)` for the block in a file, named after the file's stem."""
    with reading(path) as file:
        if file.suffix.lower() in named.SUFFIXES:
            return _checked(file, make, *_read_named(file))
        if stem_and_suffix(file)[1] == ".mtx":
            return _checked(file, make, *_read_pair(file))
        file.open("rb").close()  # a wrong path is the likelier mistake
        raise InputError(f"{file}: this is no block file. Give {_KINDS}.")


def block_paths(folder: AnyPath) -> dict[str, Path]:
    """The block files, or the part files, in a folder by agent's name, sorted.

    A file is left out only if it is known to be something else. A damaged one is an error, here
    or when it is read, since the other blocks alone would give a wrong answer.
    """
    files = [path for path in visible_files(folder) if not path.name.endswith(UNCONVERGED)]
    blocks = [
        p for p in files if p.suffix.lower() in named.SUFFIXES and not named.holds_solution(p)
    ]
    for path in files:
        if path.suffix.lower() not in named.SUFFIXES and stem_and_suffix(path)[1] in named.SUFFIXES:
            raise InputError(f"{path}: only Matrix Market blocks may be compressed. Unpack it.")
    blocks += _market_blocks([path for path in files if stem_and_suffix(path)[1] == ".mtx"])
    if not blocks and any(path.suffix.lower() == ".csv" for path in files):
        raise InputError(
            f"{folder}: it holds CSV files but no block files ({_KINDS}). If they are sensors' "
            "measurements, use dcg-net fuse."
        )
    return by_agent(blocks, folder, f"block files ({_KINDS}) and no part files")


def are_parts(paths: Collection[Path]) -> bool:
    """Whether a problem's files are parts of a QP. Blocks among them are an error."""
    names = {p: named.variable_names(p) for p in paths if p.suffix.lower() in named.SUFFIXES}
    parts = [path for path in names if named.is_part(names[path])]
    blocks = [path for path in paths if path not in names or names[path] & {"S", "S_row"}]
    if parts and blocks:
        raise InputError(
            f"{parts[0].parent}: {blocks[0].name} is a block of a linear system, but "
            f"{parts[0].name} is a part of a QP. One job cannot mix them: move one kind away."
        )
    return bool(parts)


def write_block(path: AnyPath, block: Contents) -> None:
    """Write NAME.npz, NAME.mat, or NAME.mtx with NAME_b.mtx, by the ending of `path`."""
    suffix = check_suffix(path, SUFFIXES)
    if not isinstance(block.S, np.ndarray) and not sparse.issparse(block.S):
        raise InputError(f"{path}: an operator cannot be stored. Give S as a matrix.")
    if suffix == ".mtx":
        _write_pair(Path(path), block)
        return
    stored: dict[str, Any] = {"indices": block.indices + named.index_base(Path(path))}
    if suffix == ".npz" and sparse.issparse(block.S):
        stored |= as_triplets("S", block.S)
    else:
        stored["S"] = block.S
    named.write_variables(path, {**stored, "s": block.s, "size": block.size})


def _read_named(path: Path) -> _Found:
    variables, base = named.read_variables(path), named.index_base(path)
    if "s" not in variables and is_program(variables.keys()):
        raise InputError(f"{path}: this is a whole QP. Make parts of it with dcg-net split.")
    if named.is_part(variables.keys()):
        raise InputError(f"{path}: this is a part of a QP, not a block. Read it with QP.load.")
    s = as_vector(named.require(variables, "s", path, _NEEDS), f"{path}: s", base)
    if not any(key in variables for key in ("S_row", "S_col", "S_data")):
        S = named.require(variables, "S", path, _NEEDS)
    elif "S" in variables:
        raise InputError(f"{path}: it holds both S and S_row, S_col, S_data. Keep one of them.")
    else:
        S = from_triplets(variables, "S", (s.size, s.size), path, base, ("s", "s"))
    indices = None
    if "indices" in variables:
        indices = named.require(variables, "indices", path, _NEEDS)
        indices = as_indices(indices, f"{path}: indices", base)
    elif misnamed := [key for key in variables if _LIKE_INDICES.fullmatch(key)]:
        # Read at full size, the block would land on the wrong unknowns.
        raise InputError(
            f"{path}: it holds {misnamed[0]} but no indices. Rename it to indices, or remove it "
            "if S and s have full size."
        )
    size = named.whole_number(variables.get("size", 0), f"{path}: size")
    if size > MAX_UNKNOWNS:
        raise InputError(f"{path}: size is {size}, and the limit is {MAX_UNKNOWNS} unknowns.")
    return indices, Stored(S, f"{path}: S", base), s, size


def _read_pair(path: Path) -> _Found:
    S = read_stored(path, (), vector=False)
    partner = rhs_beside(path)
    if partner is None:
        raise _no_partner(path)
    with reading(partner):
        s = read_stored(partner, (), vector=True).vector()
    return None, S, s, 0


def _checked(path: Path, make: Callable[..., T], indices: Any, S: Stored, s: Any, size: int) -> T:
    name = agent_name(path)
    try:
        return make(indices, S.value, s, name=name, size=size)
    except InputError as error:
        # A block knows neither the file nor where it counts from. Only a bad S is checked twice.
        cause = str(error).removeprefix(f"{name}: ")
    checked_symmetric(S, path)
    raise InputError(f"{path}: {cause}")


def _market_blocks(paths: list[Path]) -> Iterator[Path]:
    stems = {stem_and_suffix(path)[0] for path in paths}
    partners = set()
    for path in sorted(paths, key=lambda path: len(stem_and_suffix(path)[0])):
        stem = stem_and_suffix(path)[0]
        if stem in partners:
            continue
        if f"{stem}_b" in stems:
            partners.add(f"{stem}_b")
            yield path
            continue
        with reading(path):
            data = read_utf8(path)
            header = parse_header(data, path)
        if SOLUTION_COMMENT.encode() in data[: header.end]:
            continue
        if header.shape[0] == header.shape[1] or min(header.shape) > 1:
            raise _no_partner(path)
        if stem.lower().endswith("_b"):
            raise InputError(
                f"{path}: this right-hand side has no matrix. Put {stem[:-2]}.mtx beside it, or "
                "remove it."
            )


def _no_partner(path: Path) -> InputError:
    return InputError(
        f"{path}: this block has no right-hand side. Put {stem_and_suffix(path)[0]}_b.mtx beside "
        "it, or move it out of the problem's folder."
    )


def _write_pair(path: Path, block: Contents) -> None:
    entries, held = sparse.coo_array(block.S), block.indices
    S = sparse.coo_array((entries.data, (held[entries.row], held[entries.col])), (block.size,) * 2)
    s = sparse.coo_array((block.s, (held, np.zeros_like(held))), (block.size, 1))
    with all_or_none():
        for target, matrix in ((path, S), (path.with_name(f"{path.stem}_b.mtx"), s)):
            with atomic_write(target) as file:
                write_market(file, matrix)
