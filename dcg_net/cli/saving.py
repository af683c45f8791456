"""Writing a problem's folder, with one block or part for each agent."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from dcg_net.errors import InputError

if TYPE_CHECKING:
    from dcg_net.apps import QP
    from dcg_net.problem.block import Block


def save_problem(
    pieces: Mapping[str, "Block | QP"], folder: Path, inputs: Sequence[Path | str | None] = ()
) -> str:
    """Write NAME.npz for each, and return the end of a sentence on the files that they replace."""
    from dcg_net.files.blocks import block_paths
    from dcg_net.files.output import all_or_none, check_writable, make_folder

    paths = {folder / f"{name}.npz": piece for name, piece in pieces.items()}
    make_folder(folder)
    for path in paths:
        check_writable(path, inputs)
    try:
        others = sorted(set(block_paths(folder).values()).difference(paths))
    except InputError:  # it holds no problem
        others = []
    if others:
        raise InputError(
            f"{others[0]}: this would be taken for one more agent. Use an empty folder."
        )
    replaced = sum(path.exists() for path in paths)
    with all_or_none():
        for path, piece in paths.items():
            piece.save(path)
    return f", in place of {replaced} that it held" if replaced else ""
