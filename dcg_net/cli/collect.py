"""dcg-net collect"""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dcg_net.cli import options as o
from dcg_net.cli.logs import warn
from dcg_net.cli.render import exit_with, reporting_failure, show_solution
from dcg_net.errors import InputError, SwarmError
from dcg_net.values.names import counted, listing, printable

if TYPE_CHECKING:
    from dcg_net.agent.part_results import PartResult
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
    from dcg_net.agent.results import holds_qp_result, part_paths
    from dcg_net.files.output import check_writable
    from dcg_net.files.solutions import SOLUTION_SUFFIXES

    if out:
        check_writable(out, suffixes=SOLUTION_SUFFIXES)
    paths = part_paths(folder)
    of_qp = [name for name, path in paths.items() if holds_qp_result(path)]
    if of_qp and (linear := [name for name in paths if name not in of_qp]):
        raise InputError(
            f"{folder}: {of_qp[0]} has the result of a QP, but {linear[0]} that of a linear "
            "system. Remove the older results."
        )
    raise (_collect_optimum if of_qp else _collect_solution)(folder, paths, out, json)


def _collect_solution(
    folder: Path, paths: dict[str, Path], out: Path | None, json: bool
) -> typer.Exit:
    from dcg_net.agent.results import read_parts
    from dcg_net.cli.omissions import warn_of_gaps
    from dcg_net.files.solutions import write_solution
    from dcg_net.solvers.result import FAILURES, join

    parts = read_parts(folder)
    _check_for_later_failures(paths, parts)
    # What a failed swarm leaves is of use as a starting point, however patchy.
    if not any(part.status in FAILURES for part in parts.values()):
        _check_one_solve(folder, {name: part.solve_id for name, part in parts.items()})
        holders = {name for part in parts.values() for name in part.graph}
        known = {n for p in parts.values() for at in p.graph.values() for n in at["neighbors"]}
        _check_complete(folder, len(parts), holders, next(iter(parts.values())).agents, known)
    result = join(list(parts.values()))
    warn_of_gaps(
        [part.indices for part in parts.values() if part.indices is not None], result.x.size
    )
    if out:
        write_solution(out, result.x)
    show_solution(result, json, out)
    return exit_with(result)


def _collect_optimum(
    folder: Path, paths: dict[str, Path], out: Path | None, json: bool
) -> typer.Exit:
    from dcg_net.agent.part_results import read_part_result, report_of
    from dcg_net.cli.optima import join_results, show_optimum
    from dcg_net.files.solutions import write_solution
    from dcg_net.solvers.result import FAILURES

    parts = {name: read_part_result(path) for name, path in paths.items()}
    _check_for_later_failures(paths, parts)
    with reporting_failure(json):
        for solution in (part.solution for part in parts.values()):
            if solution.status in FAILURES:
                raise SwarmError(f"{folder}: the swarm failed. {solution.message}", solution.status)
    # All agents of one solve also have the same cost, to the last bit.
    solves = {k: (p.solve_id, p.job, report_of(p.solution)["cost"]) for k, p in parts.items()}
    _check_one_solve(folder, solves)
    first = next(iter(parts.values()))
    by_agent = {part.agent or name: part for name, part in parts.items()}
    _check_complete(folder, len(parts), set(by_agent), len(first.members), set(first.members))
    x, report = join_results({name: by_agent[name] for name in sorted(by_agent)})
    if out:
        write_solution(out, x)
    show_optimum(x, report, json, out)
    return exit_with(first.solution)


def _check_one_solve(folder: Path, solves: Mapping[str, object]) -> None:
    first, model = next(iter(solves.items()))
    if other := [name for name, solve in solves.items() if solve != model]:
        raise InputError(
            f"{folder}: {first} and {listing(other)} come from different solves. "
            "Remove the older results."
        )


def _check_complete(
    folder: Path, results: int, holders: set[str], agents: int, known: set[str]
) -> None:
    """`holders` wrote the results. The solve had so many `agents`, with the `known` among them."""
    if agents and not results == len(holders) == agents:
        absent = f"; missing: {listing(sorted(known - holders))}" if known - holders else ""
        raise InputError(
            f"{folder}: it holds {counted(results, 'result')} from {len(holders)} of "
            f"{agents} agents. Collect exactly one from each{absent}."
        )


def _check_for_later_failures(
    paths: dict[str, Path], parts: Mapping[str, "Result | PartResult"]
) -> None:
    """A failure never replaces a good result, which must then not pass for the failed job's."""
    from dcg_net.agent.results import later_failure
    from dcg_net.agent.serving.submission import INITIAL

    def called(job: str | None, otherwise: str) -> str:
        return f"job {printable(job)}" if job else otherwise

    warning = ""
    for name, path in paths.items():
        if found := later_failure(path, parts[name].solve_id):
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
