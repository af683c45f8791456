"""dcg-net plot"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from dcg_net.errors import InputError


class Kind(StrEnum):
    history = "history"
    graph = "graph"


def command(
    reports: Annotated[
        list[Path],
        typer.Argument(
            metavar="REPORT", help="Saved --json output, agents' results, or their folder."
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The picture: .png, .svg or .pdf.")],
    only: Annotated[Kind | None, typer.Option(help="Draw one of these, and not both.")] = None,
) -> None:
    """Draw solves' residuals and neighbor graph, optimizations' progress, or a swarm's status.

    Example: dcg-net demo --json > cg.json; dcg-net plot cg.json --out cg.png

    Example: dcg-net status 127.0.0.1:7001 --whole --json > s.json; dcg-net plot s.json --out s.png
    """
    from dcg_net.agent.results import part_paths, read_report
    from dcg_net.agent.whole_status import read_whole_status
    from dcg_net.apps.plots import SUFFIXES, plot_reports
    from dcg_net.apps.status_plot import plot_status
    from dcg_net.files.output import check_writable

    reports = [
        f for path in reports for f in (part_paths(path).values() if path.is_dir() else [path])
    ]
    check_writable(out, reports, SUFFIXES)
    for path in reports:
        if status := read_whole_status(path):
            if len(reports) > 1 or only is Kind.history:
                raise InputError(f"{path}: a status has no history. Draw it by itself.")
            plot_status(status, out, bars=only is None)
            print(f"Wrote {out}.")
            return
    distinct = len({path.stem for path in reports}) == len(reports)
    read = {path.stem if distinct else str(path): read_report(path) for path in reports}
    history, graph = (
        only in (None, kind) and any(report.get(kind) for report in read.values()) for kind in Kind
    )
    if not (history or graph):
        raise InputError(
            f"{reports[0]}: it has no {only or 'history or graph'} to draw. "
            "Give the report of a solve or an optimization that ran."
        )
    plot_reports(read, out, history, graph)
    print(f"Wrote {out}.")
