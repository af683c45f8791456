"""Showing an optimization: one agent's result, or all of them joined."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import typer

from dcg_net.agent.part_results import PartResult, report_of, whole_x
from dcg_net.cli.logs import warn
from dcg_net.cli.render import describe_saving, short_x
from dcg_net.cli.rows import show_rows
from dcg_net.problem.doubts import unheld
from dcg_net.values.arrays import Vector
from dcg_net.values.names import counted, listing, printable

_SAME_AT_ALL = "status message reason cost steps iterations residuals history conflict_agents"


def join_results(results: Mapping[str, PartResult]) -> tuple[Vector, dict[str, Any]]:
    """Return the whole x and its report, from each agent's result by its name."""
    parts = list(results.values())
    x, first = whole_x(parts), report_of(parts[0].solution)
    places = [part.variables for part in parts if part.variables is not None]
    if 0 < len(places) < len(parts):
        warn("Only some parts have `variables`, so x has the agents' own, one after another.")
    elif places and (count := unheld(places, x.size)):
        warn(f"No agent holds {count:,} of the {x.size:,} variables. Is a part missing?")
    report = {key: first[key] for key in _SAME_AT_ALL.split()}
    report["conflicts"] = [
        f"{name}: {text}" for name, part in results.items() for text in _conflicts(part)
    ]
    return x, report | {"unknowns": x.size, "agents": len(parts)}


def show_part_result(result: PartResult, as_json: bool, out: Path | None) -> None:
    report = result.report()
    if not as_json:
        report["conflicts"] = _conflicts(result)
    show_optimum(result.solution.x, report, as_json, out)


def show_optimum(x: Vector, report: Mapping[str, Any], as_json: bool, out: Path | None) -> None:
    """Print the report, or a summary with x itself if it is short, and what became of it."""
    if as_json:
        print(json.dumps(report, allow_nan=False), flush=True)
        return
    converged, cost = report["status"] == "converged", report["cost"]
    color = typer.colors.GREEN if converged else typer.colors.YELLOW
    typer.secho(printable(report["message"]), fg=color, bold=True)
    residuals = {k: math.nan if v is None else v for k, v in report["residuals"].items()}
    size = counted(x.size, "variable")
    rows = {
        "status": report["status"],
        "problem": f"{size} of {report['agent']}" if report.get("agent") else size,
        "conflict": listing(report["conflicts"]),
        "cost": "" if cost is None else f"{cost:.10g}",
        "residuals": ", ".join(f"{name} {value:.1e}" for name, value in residuals.items()),
        "work": f"{counted(report['steps'], 'step')}, "
        + counted(report["iterations"], "linear iteration"),
    }
    if report["agents"]:
        among = ", among" if report.get("agent") else " on"
        rows["problem"] += f"{among} {counted(report['agents'], 'agent')}"
    show_rows(rows | {"x": short_x(x), "saved": describe_saving(converged, out)})


def _conflicts(result: PartResult) -> list[str]:
    return [f"{name}[{at + result.base}]" for name, at in result.solution.conflicts]
