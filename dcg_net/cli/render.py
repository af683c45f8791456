"""Showing a solve: progress on standard error, and the summary or the report on standard output."""

import contextlib
import json
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from dcg_net.cli.rows import describe_traffic, show_rows
from dcg_net.errors import SwarmError
from dcg_net.values.names import counted, printable

if TYPE_CHECKING:
    from dcg_net.apps import Solution
    from dcg_net.solvers.result import Result
    from dcg_net.values.arrays import Vector

_SHOWN = 8
"""An x with up to this many entries is printed."""


def show(result: "Result", as_json: bool, **extra: Any) -> None:
    """Print the summary, or the report with the `extra` keys."""
    if as_json:
        print(json.dumps(result.report() | extra, allow_nan=False), flush=True)
    else:
        _show_summary(result, {})


def _show_summary(result: "Result", more: Mapping[str, str]) -> None:
    seconds, norm = result.seconds, result.residual_norm
    rows = {
        "status": result.status,
        "job": result.job,
        "problem": f"{counted(result.unknowns, 'unknown')} on {counted(result.agents, 'agent')}",
        "method": f"{result.method}, preconditioner {result.preconditioner}",
        "residual": f"{norm:.3g} (absolute)" if math.isfinite(norm) else "",
        "time": ", ".join(f"{phase} {_duration(value)}" for phase, value in seconds.items()),
        "traffic": describe_traffic(result.traffic),
        "faults": f"resumed {counted(result.recoveries, 'time')}" if result.recoveries else "",
    }
    color = typer.colors.GREEN if result.converged else typer.colors.YELLOW
    typer.secho(printable(result.message), fg=color, bold=True)
    show_rows({**rows, **more})


def show_solution(result: "Result", as_json: bool, out: Path | None) -> None:
    """`show`, with x itself if it is short, and what became of it."""
    if as_json:
        show(result, True)
        return
    _show_summary(result, {"x": short_x(result.x), "saved": describe_saving(result.converged, out)})


def short_x(x: "Vector") -> str:
    return " ".join(f"{value:.6g}" for value in x) if x.size <= _SHOWN else ""


def describe_saving(converged: bool, out: Path | None) -> str:
    if out is None:
        return "nowhere; pass --out FILE to keep the solution"
    return str(out) if converged else f"{out}, though it has not converged"


def exit_with(result: "Result | Solution") -> typer.Exit:
    from dcg_net.solvers.result import FAILURES

    return typer.Exit(0 if result.converged else 3 if result.status in FAILURES else 1)


@contextlib.contextmanager
def reporting_failure(as_json: bool) -> Iterator[None]:
    """A failed swarm has a report too. Its message goes on to become the error line."""
    try:
        yield
    except SwarmError as error:
        if as_json and error.result:
            show(error.result, True, missing=error.missing)
        elif as_json:
            report = {"status": error.status, "message": str(error), "missing": error.missing}
            print(json.dumps(report))
        raise
    except KeyboardInterrupt:
        print("dcg-net: interrupted; nothing was saved.", file=sys.stderr)
        raise


@contextlib.contextmanager
def progress_bar(rtol: float | None) -> Iterator[Callable[[dict[str, Any]], None] | None]:
    """On a terminal, a function that takes an agent's status and shows it; else None."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = BarColumn(14), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    rtol = 1e-8 if rtol is None else rtol
    digits_wanted = -math.log10(max(rtol, 1e-16))
    console = Console(stderr=True)
    # Refreshed by hand: a thread of rich's own would compete with the solver.
    with Progress(
        *columns, console=console, transient=True, auto_refresh=False, redirect_stdout=False
    ) as progress:
        bar = progress.add_task("starting", total=None)
        progress.refresh()

        def update(status: dict[str, Any]) -> None:
            norm, first = status["residual_norm"], status["first_residual_norm"]
            if status["phase"] == "solving" and norm and first:
                text = (
                    f"iteration {status['iteration']:,}, residual {norm / first:.1e} of the first"
                )
                text += f", rtol {rtol:g}"
                done = min(math.log10(first / norm) / max(digits_wanted, 1), 0.99)
                progress.update(bar, total=1, completed=max(done, 0), description=text)
            else:
                present = f"{len(status['members'])} of {status['agents']} agents"
                progress.update(bar, description=f"{status['phase']}, {present}")
            progress.refresh()

        yield update


def _duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 0.1 else f"{1000 * seconds:.1f} ms"
