"""dcg-net: the commands, and errors as exit codes."""

import os
import sys
from typing import Annotated

import typer

from dcg_net import __version__
from dcg_net.cli import (
    agent,
    certs,
    collect,
    demo,
    deploy,
    fuse,
    generate,
    jobs,
    plot,
    rank,
    solve,
    split,
    status,
    submit,
)
from dcg_net.cli.logs import show_warnings
from dcg_net.errors import DcgError, SwarmError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
)

SOLVE, MACHINES = "Solve on this machine", "Run across machines"
app.command("demo", rich_help_panel=SOLVE)(demo.command)
app.command("solve", rich_help_panel=SOLVE)(solve.command)
app.command("split", rich_help_panel=SOLVE)(split.command)
app.command("fuse", rich_help_panel=SOLVE)(fuse.command)
app.command("plot", rich_help_panel=SOLVE)(plot.command)
app.add_typer(generate.app, name="generate", rich_help_panel=SOLVE)
app.command("agent", rich_help_panel=MACHINES, context_settings=agent.CONTEXT)(agent.command)
app.command("collect", rich_help_panel=MACHINES)(collect.command)
app.command("status", rich_help_panel=MACHINES)(status.command)
app.command("submit", rich_help_panel=MACHINES)(submit.command)
app.command("jobs", rich_help_panel=MACHINES)(jobs.command)
app.command("cancel", rich_help_panel=MACHINES)(jobs.cancel)
app.command("fetch", rich_help_panel=MACHINES)(submit.fetch)
app.command("rank", rich_help_panel=MACHINES)(rank.command)
app.command("certs", rich_help_panel=MACHINES)(certs.command)
app.add_typer(deploy.app, name="deploy", rich_help_panel=MACHINES)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"dcg-net {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_show_version, is_eager=True, metavar="", help="Show the version."
        ),
    ] = False,
) -> None:
    """Solve (Σ Sᵢ) x = Σ sᵢ on agents that each hold one piece, with no coordinator.

    Start with: dcg-net demo

    Exit codes: 0 converged, 1 did not converge, 2 bad input, 3 the swarm failed.
    """


def main() -> None:
    # Before NumPy loads. BLAS threads that spin would starve the other daemons of a machine.
    if "OMP_NUM_THREADS" not in os.environ:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    show_warnings()
    try:
        _run()
    except SystemExit as ending:
        # The interpreter cannot end before a factorization has, and nobody wants this one's.
        workers = sys.modules.get("dcg_net.net.workers")
        if workers and workers.is_computing() and isinstance(ending.code, int):
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(ending.code)
        raise


def _run() -> None:
    try:
        app(prog_name="dcg-net")
    except DcgError as error:
        print(f"dcg-net: {error}", file=sys.stderr)
        sys.exit(3 if isinstance(error, SwarmError) else 2)
    except MemoryError as error:
        print(f"dcg-net: the problem does not fit in memory. {error}", file=sys.stderr)
        sys.exit(2)
