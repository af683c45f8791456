"""dcg-net collect"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dcg_net.cli import options as o
from dcg_net.cli.logs import warn
from dcg_net.cli.render import exit_with, show_solution
from dcg_net.errors import InputError
from dcg_net.values.names import printable

if TYPE_CHECKING:
    from dcg_net.solvers.result import Result


def command(
    folder: Annotated[
        Path, typer.Argument(metavar="FOLDER", help="Holds what each agent wrote to its --out.")
    ],
    out: o.SolutionOut = None,
    json: o.Json = False,
) -> None:
    """Join the agents' result files into the whole solution. The exit code is the solve's.

    Example: dcg-net collect results --out x.npy
    """
    from dcg_net.agent.results import read_parts
    from dcg_net.cli.omissions import warn_of_gaps
    from dcg_net.files.output import check_writable
    from dcg_net.files.solutions import SOLUTION_SUFFIXES, write_solution
    from dcg_net.solvers.result import FAILURES, join
    from dcg_net.values.names import counted, listing

    if out:
        check_writable(out, suffixes=SOLUTION_SUFFIXES)
    parts = read_parts(folder)
    _check_for_later_failures(folder, parts)
    first, model = next(iter(parts.items()))
    # What a failed swarm leaves is of use as a starting point, however patchy.
    if not any(part.status in FAILURES for part in parts.values()):
        if other := [name for name, part in parts.items() if part.solve_id != model.solve_id]:
            raise InputError(
                f"{folder}: {first} and {listing(other)} come from different solves. "
                "Remove the older results."
            )
        holders = {name for part in parts.values() for name in part.graph}
        if model.agents and not len(parts) == len(holders) == model.agents:
            known = {n for p in parts.values() for at in p.graph.values() for n in at["neighbors"]}
            absent = f"; missing: {listing(sorted(known - holders))}" if known - holders else ""
            raise InputError(
                f"{folder}: it holds {counted(len(parts), 'result')} from {len(holders)} of "
                f"{model.agents} agents. Collect exactly one from each{absent}."
            )
    result = join(list(parts.values()))
    warn_of_gaps(
        [part.indices for part in parts.values() if part.indices is not None], result.x.size
    )
    if out:
        write_solution(out, result.x)
    show_solution(result, json, out)
    raise exit_with(result)


def _check_for_later_failures(folder: Path, parts: dict[str, "Result"]) -> None:
    """A failure never replaces a good result, which must then not pass for the failed job's."""
    from dcg_net.agent.results import later_failure, part_paths
    from dcg_net.agent.serving.submission import INITIAL

    def called(job: str | None, otherwise: str) -> str:
        return f"job {printable(job)}" if job else otherwise

    warning = ""
    for name, path in part_paths(folder).items():
        if found := later_failure(path, parts[name]):
            (beside, failed), good = found, parts[name]
            text = (
                f"{path} holds the result of {called(good.job, 'an earlier solve')}, but "
                f"{called(failed.get('job'), 'a solve')} came later and failed: see {beside.name}."
            )
            # A daemon that was restarted after the others had left fails at the very same solve.
            if failed.get("block_id") != good.block_id or (failed.get("job") or INITIAL) != INITIAL:
                raise InputError(f"{text} Solve again, or remove that file to collect the older.")
            warning = f"{text} Its block and options were the same."
    if warning:
        warn(warning)
