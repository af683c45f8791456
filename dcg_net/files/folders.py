"""What problem, measurement and result folders have in common: one file for each agent."""

from collections.abc import Iterable
from pathlib import Path

from dcg_net.errors import InputError
from dcg_net.files.source import AnyPath, stem_and_suffix
from dcg_net.values.names import check_name

UNCONVERGED = ".unconverged.npz"


def agent_name(path: Path) -> str:
    try:
        return check_name(stem_and_suffix(path)[0])
    except InputError as error:
        raise InputError(f"{path.parent}: {error}. Rename the file.") from None


def by_agent(paths: Iterable[Path], folder: AnyPath, wanted: str) -> dict[str, Path]:
    """The files by agent's name, sorted. `wanted` describes them, in case there are none."""
    found: dict[str, Path] = {}
    for path in paths:
        name = agent_name(path)
        if found.setdefault(name, path) != path:
            raise InputError(
                f"{folder}: {found[name].name} and {path.name} both belong to the agent {name}. "
                "Remove or rename one."
            )
    if not found:
        raise InputError(f"{folder}: it holds no {wanted}. Check that it is the right folder.")
    return dict(sorted(found.items()))
