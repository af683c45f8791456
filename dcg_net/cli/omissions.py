"""Warnings that a piece of the problem may be missing, which no solver can notice."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from dcg_net.cli.logs import warn
from dcg_net.files.solutions import SOLUTION_CSV
from dcg_net.files.source import visible_files
from dcg_net.problem.doubts import only_first_unheld, unheld
from dcg_net.values.arrays import Indices
from dcg_net.values.names import listing


def warn_of_gaps(index_sets: Sequence[Indices], unknowns: int) -> None:
    """The first unknown alone is no gap: it is grounded, or `solve` suspects 1-based indices."""
    count = unheld(index_sets, unknowns)
    if count and not only_first_unheld(index_sets, unknowns):
        warn(
            f"No agent holds {count:,} of the {unknowns:,} unknowns, and x is 0 there. "
            "Is a block missing?"
        )


def warn_of_tables(folder: Path, known: Sequence[Path | None]) -> None:
    """Of CSV files among a problem's blocks, other than solutions and the `known` ones."""
    passed = {path.resolve() for path in known if path}
    tables = [
        path.name
        for path in visible_files(folder)
        if path.suffix.lower() == ".csv" and path.resolve() not in passed and not _is_solution(path)
    ]
    if tables:
        warn(f"{folder}: passed over {listing(tables)}, since a block is .npz, .mat or .mtx.")


def _is_solution(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return SOLUTION_CSV.fullmatch(file.readline(64)) is not None
    return False
