"""dcg-net solve"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dcg_net.cli import options as o
from dcg_net.cli.render import exit_with, progress_bar, reporting_failure, show_solution
from dcg_net.errors import InputError, SwarmError
from dcg_net.values.names import counted

if TYPE_CHECKING:
    from dcg_net.solvers.result import Result


def command(
    problem: Annotated[
        Path,
        typer.Argument(
            metavar="FOLDER|MATRIX", help="A folder with one block file per agent, or a matrix."
        ),
    ],
    rhs: o.Rhs = None,
    agents: Annotated[
        int | None, typer.Option(metavar="N", help="How many agents to split a matrix among.")
    ] = None,
    out: o.SolutionOut = None,
    json: o.Json = False,
    method: o.Method = None,
    preconditioner: o.Preconditioner = None,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    max_iterations: o.MaxIterations = None,
    reorthogonalize: o.Reorthogonalize = False,
    rho: o.Rho = None,
    relay: o.Relay = None,
    x0: o.X0 = None,
    deadline: o.Deadline = None,
    peer_timeout: o.PeerTimeout = None,
    patience: o.Patience = None,
) -> None:
    """Solve on this machine, with one daemon for each agent.

    Example: dcg-net solve problem --out x.npy

    Example: dcg-net solve stiffness.mtx --rhs ones --agents 8

    Example: dcg-net solve work.mat:K --rhs work.mat:f --agents 4 --out u.mat
    """
    settings = o.solver_options(locals()) | o.timeouts(locals())
    from dcg_net.cli.inputs import split_file, whole_start, with_rhs_files
    from dcg_net.cli.omissions import warn_of_gaps, warn_of_tables
    from dcg_net.files.blocks import are_parts, block_paths
    from dcg_net.files.matrices import rhs_beside
    from dcg_net.files.output import check_writable
    from dcg_net.files.solutions import SOLUTION_SUFFIXES, write_solution
    from dcg_net.files.source import locate
    from dcg_net.problem.block import Block
    from dcg_net.swarm.api import solve

    if not locate(problem)[0].exists():
        raise InputError(f"{problem}: there is no such file or folder.")
    is_folder = problem.is_dir()
    paths = list(block_paths(problem).values()) if is_folder else [problem]
    if is_folder and are_parts(paths):
        raise InputError(f"{problem}: it holds the parts of a QP. Use dcg-net optimize.")
    if is_folder and (rhs is not None or agents not in (None, len(paths))):
        raise InputError(
            f"{problem}: a folder brings its own s and its {len(paths)} agents. "
            "--rhs and --agents are for a matrix."
        )
    if not is_folder and agents is None:
        raise InputError(f"{problem}: say with --agents N how many agents to split it among.")
    if out:
        source = None if is_folder else rhs or rhs_beside(locate(problem)[0])
        check_writable(out, [*with_rhs_files(paths), source, x0], SOLUTION_SUFFIXES)
    blocks = list(map(Block.load, paths)) if is_folder else split_file(problem, rhs, agents or 0)
    unknowns = max(block.size for block in blocks)
    start = whole_start(x0, unknowns) if x0 else None
    if is_folder:
        warn_of_tables(problem, [x0, out])
        warn_of_gaps([block.indices for block in blocks], unknowns)

    with reporting_failure(json), _keeping_last_iterate(out), progress_bar(rtol) as progress:
        result = solve(blocks, x0=start, deadline=deadline, progress=progress, **settings)
    if out:
        write_solution(out, result.x)
    show_solution(result, json, out)
    raise exit_with(result)


@contextmanager
def _keeping_last_iterate(out: Path | None) -> Iterator[None]:
    try:
        yield
    except SwarmError as error:
        if out and error.result:
            print(_rescue(out, error.result), file=sys.stderr)
        raise
    except KeyboardInterrupt as interrupt:
        result = getattr(interrupt, "result", None)
        if not (out and result and result.iterations):
            raise
        after = counted(result.iterations, "iteration")
        print(f"dcg-net: interrupted after {after}. {_rescue(out, result)}", file=sys.stderr)
        raise typer.Exit(130) from None


def _rescue(out: Path, result: "Result") -> str:
    """Save an iterate, and say how that went. An error here must not hide why the solve ended."""
    from dcg_net.files.solutions import write_solution

    # These formats cannot say that x is unconverged, so the name does.
    rescue = out.with_stem(f"{out.stem}.unconverged")
    try:
        write_solution(rescue, result.x)
    except InputError as error:
        return f"The last iterate is lost: {error}"
    return f"The last iterate is in {rescue}, for use as --x0."
