"""The picture in docs/performance.md."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

_COLORS = {
    "dcg-net": "#1f6fb2",
    "cg": "#1f6fb2",
    "PETSc": "#d9822b",
    "floor": "#999999",
    "cg-classic": "#9cc3e6",
}


def _bars(axes: Any, rows: list[dict[str, Any]], solvers: list[str], title: str) -> None:
    present = [solver for solver in solvers if all(f"{solver} ms" in row for row in rows)]
    width = 0.8 / len(present)
    for k, solver in enumerate(present):
        places = np.arange(len(rows)) + (k - (len(present) - 1) / 2) * width
        heights = [row[f"{solver} ms"] for row in rows]
        axes.bar(places, heights, width, label=solver, color=_COLORS[solver])
    axes.set_xticks(range(len(rows)), [row["graph"] for row in rows])
    axes.set(title=title, ylabel="ms")
    axes.margins(y=0.3)
    axes.legend(frameon=False, ncols=2, loc="upper left")


def draw(figures: dict[str, Any], path: Path) -> None:
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    solve, step, crowd = figure.subplots(1, 3)
    _bars(
        solve,
        figures["Ten sensors: a solve, with set-up"],
        ["dcg-net", "PETSc"],
        "Ten sensors: a solve",
    )
    _bars(
        step,
        figures["Ten sensors: an unpreconditioned iteration"],
        ["floor", "cg", "cg-classic", "PETSc"],
        "Ten sensors: a plain iteration",
    )
    rows = [row for row in figures["Many sensors"] if row["graph"] == "random"]
    agents, times = ([row[key] for row in rows] for key in ("agents", "iteration ms"))
    crowd.loglog(agents, times, "o-", color=_COLORS["cg"], label="measured")
    crowd.loglog(
        agents, times[0] * np.divide(agents, agents[0]), ":", color="#555555", label="linear"
    )
    crowd.set(title="One machine: a default iteration", xlabel="daemons", ylabel="ms")
    crowd.legend(frameon=False)
    for axes in (solve, step, crowd):
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)
