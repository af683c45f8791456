"""dcg-net submit"""

import asyncio
from pathlib import Path
from typing import Annotated

import typer

from dcg_net.cli import options as o
from dcg_net.cli.render import exit_with, reporting_failure, show_solution
from dcg_net.errors import SwarmError


def command(
    block: Annotated[Path, typer.Argument(metavar="BLOCK", help="This agent's block of the job.")],
    to: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="This machine's daemon, started with --serve.")
    ],
    job: Annotated[str, typer.Option(metavar="ID", help="The same at every agent.")],
    x0: o.X0 = None,
    tls: o.Tls = None,
    timeout: o.Timeout = 30.0,
    out: o.PartOut = None,
    json: o.Json = False,
) -> None:
    """Hand a daemon its block of a job, and wait until the swarm has solved it.

    Example: dcg-net submit north.npz --to 127.0.0.1:7001 --job step-17 --out x-north.npz
    """
    from dcg_net.agent.client import submit
    from dcg_net.agent.results import PART_SUFFIXES, write_part
    from dcg_net.cli.inputs import block_start, with_rhs_files
    from dcg_net.files.output import check_writable
    from dcg_net.problem.block import Block

    held = Block.load(block)
    start = block_start(x0, held) if x0 else None
    if out:
        check_writable(out, [*with_rhs_files([block]), x0], PART_SUFFIXES)
    try:
        with reporting_failure(json):
            result = asyncio.run(submit(to, tls, timeout, job, held, start))
    except SwarmError as error:
        if out and error.result:
            write_part(out, error.result)
        raise
    if out:
        write_part(out, result)
    show_solution(result, json, out)
    raise exit_with(result)
