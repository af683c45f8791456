"""Inputs that several commands read alike."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dcg_net.cli.logs import warn
from dcg_net.errors import InputError
from dcg_net.files.matrices import read_start, read_system, rhs_beside
from dcg_net.problem.block import Block
from dcg_net.problem.split import split
from dcg_net.values.arrays import Vector

if TYPE_CHECKING:
    from dcg_net.apps import QP, Solution
    from dcg_net.files.program import Program
    from dcg_net.optimize.problems.split import Origins


class SplitProgram(NamedTuple):
    """A whole QP from a file, and the parts that it was split into."""

    program: "Program"
    parts: dict[str, "QP"]
    origins: dict[str, "Origins"]

    def rows_in_conflict(self, solutions: Mapping[str, "Solution"]) -> list[str]:
        """Name the rows and bounds behind the agents' conflicts, as the file does."""
        rows = {
            int(self.origins[name][argument][position])
            for name, solution in solutions.items()
            for argument, position in solution.conflicts
        }
        return list(map(self.program.row_name, sorted(rows)))


def split_program(file: Path, agents: int | None) -> SplitProgram:
    from dcg_net.files.programs import read_program
    from dcg_net.optimize.problems.split import split_with_origins

    if not file.exists():
        raise InputError(f"{file}: there is no such file or folder. Check the path.")
    P, q, A, lower, upper, _ = program = read_program(file)
    if agents is None:
        raise InputError(f"{file}: say with --agents N how many agents to split it among.")
    for note in program.notes:
        warn(note)
    return SplitProgram(program, *split_with_origins(P, q, A, (lower, upper), agents))


def split_file(matrix: Path, rhs: str | None, agents: int) -> list[Block]:
    S, s = read_system(matrix, rhs)
    try:
        return split(S, s, agents)
    except InputError as error:
        raise InputError(f"{matrix}: {error}") from None


def with_rhs_files(paths: list[Path]) -> list[Path | None]:
    """`paths`, and the right-hand sides that may be read with them."""
    return [*paths, *(rhs_beside(path) for path in paths if path.suffix.lower() != ".npz")]


def whole_start(path: Path, unknowns: int) -> Vector:
    indices, x, passed_over = read_start(path)
    if indices is not None and indices.max(initial=-1) < unknowns:
        whole = np.zeros(unknowns)
        whole[indices] = x
        return whole
    if indices is not None or x.size != unknowns:
        size = x.size if indices is None else indices.max() + 1
        raise InputError(
            f"{path}: it has {size} entries but the problem has {unknowns} unknowns."
            + (passed_over if size < unknowns else "")
        )
    return x


def block_start(path: Path, block: Block) -> Vector:
    """From this agent's result, from the whole solution, or from one value for each index."""
    indices, x, passed_over = read_start(path)
    if indices is None and x.size >= block.size:
        return x[block.indices]
    if indices is None and x.size == block.indices.size:
        return x
    if indices is None:
        raise InputError(
            f"{path}: it has {x.size} entries. Give the whole solution (at least {block.size}), "
            f"or one for each of the block's {block.indices.size} indices.{passed_over}"
        )
    absent = np.setdiff1d(block.indices, indices)
    if absent.size:
        raise InputError(f"{path}: it lacks index {absent[0]}. Is it another agent's result?")
    order = np.argsort(indices)
    return x[order[np.searchsorted(indices, block.indices, sorter=order)]]
